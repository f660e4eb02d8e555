// What the control commands show of the state sync, whose status is scripted here.

#include <nlohmann/json.hpp>

#include "app/daemon/control/controller.h"
#include "app/daemon/control/rows.h"
#include "app/daemon/control/tables.h"
#include "app/support/socket.h"
#include "tests/app/daemon/bare_box.h"

namespace cuckoowall::test {
namespace {

using namespace std::chrono_literals;
using ::testing::ContainsRegex;
using ::testing::ElementsAre;
using ::testing::HasSubstr;

class ScriptedSync : public SyncControl {
 public:
  SyncStatus status() const override { return shown; }
  void follow(const SyncConfig& config) override {
    peers = config.peers;
    if (has_lost_key) throw Error::bad_input("the key has gone");
  }

  SyncStatus shown{.node = 1};
  std::vector<Endpoint> peers;
  bool has_lost_key = false;
};

class SyncCommands : public ::testing::Test {
 protected:
  std::string rules(const std::string& peers) const {
    folder_.write("key", std::string(32, 'k'));
    std::filesystem::permissions(folder_ / "key", std::filesystem::perms::owner_all);
    return "[sync]\nnode = 1\nlisten = 198.19.0.1:4740\npeers = " + peers +
           "\nkey_file = " + (folder_ / "key").native();
  }

  Outcome ask(const std::string& command) {
    return ask_daemon(folder_ / "control.sock", {command},
                      [&](const std::string& row) { row_ = Json::parse(row); });
  }

  TemporaryFolder folder_;
  BareBox box_{rules("198.19.0.2:4740")};
  ScriptedSync sync_;
  ServiceManager manager_;
  Controller controller_{box_.rules_path(), box_, box_.log(), manager_, &sync_};
  PrivateSocket socket_{folder_ / "control.sock"};
  Server server_{socket_.take_listener(), [this](Connection& peer) { controller_.serve(peer); }};
  Json row_;
};

TEST_F(SyncCommands, ReadyGivesTheReasonEvenWhileAWorkerIsBusy) {
  sync_.shown.not_ready = "node 2 has not answered";
  box_.call(0, [&](const Workers::JobContext&) {
    const Outcome outcome = ask("ready");
    EXPECT_EQ(outcome.status, ExitStatus::failed);
    EXPECT_EQ(outcome.error, "node 2 has not answered");
  });
  sync_.shown.not_ready.clear();
  EXPECT_EQ(ask("ready").status, ExitStatus::done);
}

TEST_F(SyncCommands, StatsShowEachPeerAndKeepItsTextAsText) {
  sync_.shown = {.node = 1,
                 .not_ready = "it waits",
                 .peers = {{2, "198.19.0.2:4740", PeerState::behind, "", 1500ms, {"a\n\xff"}},
                           {.address = "198.19.0.3:4740", .trouble = "no route", .faults = 1234}},
                 .calls_refused = 7,
                 .last_refusal = "192.0.2.1: it has another key"};
  ask("stats");
  EXPECT_EQ(row_.at("ready"), 0);
  EXPECT_EQ(row_.at("sync").at("peers").at(0).at("lag_seconds"), 1.5);
  EXPECT_EQ(row_.at("sync").at("peers").at(1).at("node"), nullptr);
  const std::string text = stats_tables(row_);
  EXPECT_THAT(text, ContainsRegex("\n198.19.0.2:4740 +2 +behind +1.500s "));
  EXPECT_THAT(text, ContainsRegex("\n198.19.0.3:4740 +- +down .* 1,234\n"));
  EXPECT_THAT(text, HasSubstr("\nNode 2 differs in a\\x0a"));
  EXPECT_THAT(text, HasSubstr("\nPeer 198.19.0.3:4740 is down: no route\n"));
  EXPECT_THAT(text, HasSubstr("\nThis box is node 1, and is not ready: it waits\n"));
  EXPECT_THAT(text, HasSubstr("\nCalls refused: 7; the last from 192.0.2.1: it has another key\n"));
}

TEST_F(SyncCommands, RatesFollowEachPeerWhereverItIsListed) {
  sync_.shown.peers = {{.node = 2, .bytes_sent = 1000}};
  const Json before = to_row(controller_.snapshot());
  box_.pass_time(2s);
  sync_.shown.peers = {{.node = 3, .bytes_sent = 50}, {.node = 2, .bytes_sent = 1600}};
  const Json rates = rates_between(before, to_row(controller_.snapshot()));
  EXPECT_EQ(rates.at("sync").at("peers").at(0).at("bytes_sent"), 0);
  EXPECT_EQ(rates.at("sync").at("peers").at(1).at("bytes_sent"), 300);
}

TEST_F(SyncCommands, FlowsNameThePeerThatIsInCharge) {
  box_.outbound(udp("10.0.0.2:5200", "198.51.100.1:53"));
  FlowInfo flow = box_.flows().at(0);
  EXPECT_EQ(to_row(flow, *box_.policy()).at("peer"), nullptr);
  flow.peer = 2;
  const Json row = to_row(flow, *box_.policy());
  EXPECT_EQ(row.at("peer"), 2);
  EXPECT_THAT(flow_line(row), testing::EndsWith(" (copy from node 2)\n"));
}

TEST_F(SyncCommands, AReloadPassesOnThePeersAndWarnsOfAKeyThatHasGone) {
  box_.write_rules(rules("198.19.0.2:4740, 198.19.0.3:4740"));
  sync_.has_lost_key = true;
  const Outcome outcome = ask("reload");
  EXPECT_EQ(outcome.status, ExitStatus::done);
  EXPECT_THAT(outcome.messages, ElementsAre(HasSubstr("the old key stays in use: the key has")));
  EXPECT_EQ(sync_.peers.size(), 2U);
}

}  // namespace
}  // namespace cuckoowall::test
