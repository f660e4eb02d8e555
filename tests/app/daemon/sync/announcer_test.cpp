#include "app/daemon/sync/announcer.h"

#include <gmock/gmock.h>

namespace cuckoowall {
namespace {

using namespace std::chrono_literals;
using testing::ElementsAre;
using testing::IsEmpty;

class SyncAnnouncements : public testing::Test {
 protected:
  // What it prints, without the words that start each line.
  std::vector<std::string> news() {
    announcer_.announce(status_, now_ += 10ms);
    return std::exchange(lines_, {});
  }

  SyncStatus status_{.node = 1, .not_ready = "waiting", .peers = {{.address = "198.19.0.2:4740"}}};
  PeerStatus& peer_ = status_.peers.front();
  Time now_;

 private:
  std::vector<std::string> lines_;
  SyncAnnouncer announcer_{[this](std::string_view line) {
    lines_.emplace_back(line.substr(std::size("cuckoowall: sync:")));
  }};
};

TEST_F(SyncAnnouncements, TellsOfEachChangeOnce) {
  EXPECT_THAT(news(), IsEmpty());
  peer_.trouble = "Connection refused";
  EXPECT_THAT(news(), ElementsAre("peer 198.19.0.2:4740 is down: Connection refused"));
  EXPECT_THAT(news(), IsEmpty());
  peer_ = {.node = 2, .address = peer_.address, .state = PeerState::copying, .sessions = 1};
  EXPECT_THAT(news(), ElementsAre("node 2 at 198.19.0.2:4740 has connected"));
  peer_.state = PeerState::in_sync;
  status_.not_ready.clear();
  EXPECT_THAT(news(), ElementsAre("node 2 at 198.19.0.2:4740 is in sync", "this box is ready"));
  EXPECT_THAT(news(), IsEmpty());
  peer_.state = PeerState::down;
  peer_.trouble = "it has stopped";
  EXPECT_THAT(news(), ElementsAre("node 2 at 198.19.0.2:4740 is down: it has stopped"));
}

TEST_F(SyncAnnouncements, KeepsAPeersTextOnOneLine) {
  peer_ = {.node = 2, .state = PeerState::copying, .differences = {"the rules", "a\nb\x1b"}};
  EXPECT_THAT(news(),
              ElementsAre(R"(node 2 has a rule file that differs in the rules, a\x0ab\x1b)"));
  peer_.differences.clear();
  EXPECT_THAT(news(), ElementsAre("node 2 no longer differs in its rule file"));
}

TEST_F(SyncAnnouncements, PrintsAFewLinesAMinuteForStrangersAndForAFlappingPeer) {
  for (int minute = 0; minute < 2; ++minute) {
    size_t lines = 0;
    for (int i = 0; i < 1000; ++i) {
      status_.last_refusal = std::to_string(++status_.calls_refused);
      peer_ = {.node = 2, .trouble = "it is silent", .sessions = peer_.sessions + 1};
      lines += news().size();
    }
    EXPECT_EQ(lines, 5U + 2 * 5);
    peer_.state = PeerState::in_sync;
    EXPECT_THAT(news(), ElementsAre("node 2 is in sync"));
    now_ += 1min;
  }
}

}  // namespace
}  // namespace cuckoowall
