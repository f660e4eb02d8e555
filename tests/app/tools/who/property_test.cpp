// Holds `who` against the packets that really left the box. The pools are tiny and the hosts come
// and go, so ports and blocks change hands all the time.

#include <fmt/format.h>
#include <gmock/gmock.h>

#include <random>

#include "app/daemon/log/box_events.h"
#include "app/daemon/log/json.h"
#include "app/tools/who/answer.h"
#include "app/tools/who/log_reader.h"
#include "tests/app/tools/capture/memory_file.h"
#include "tests/support/box.h"

namespace cuckoowall::test {
namespace {

using namespace std::chrono_literals;

struct Nat {
  const char* name;
  const char* keys;
  bool has_nat64 = false;
  bool has_blocks = true;
};

constexpr std::array kNats{
    Nat{"mappings", "ports = 2000-2007\n", false, false},
    Nat{"blocks", "ports = 2000-2015\nport_block = 4\nmax_ports_per_host = 8\n"},
    Nat{"ranges",
        "ports = 2000-2019\nport_block = 4\nmax_ports_per_host = 10\n"
        "deterministic = 100.64.0.0/29\ndeterministic_ports = 2\n"},
    Nat{"nat64_mappings", "ports = 2000-2007\n", true, false},
    Nat{"nat64_blocks", "ports = 2000-2015\nport_block = 4\nmax_ports_per_host = 8\n", true},
};

struct Departure {
  Time time;
  Protocol protocol;
  Endpoint external;
  std::string subscriber;
};

class WhoProperty : public ::testing::TestWithParam<std::tuple<Nat, uint32_t>> {
 protected:
  static constexpr int kVisits = 160;
  static constexpr uint32_t kHosts = 12;

  WhoProperty() {
    run_.begin("gw", range_runs_of(config()), box_.now());
    run_.start(FlowState::dropped);
    first_lines_ = run_.take_lines(box_.now());
    for (int visit = 0; visit < kVisits; ++visit) {
      box_.wait(Time::duration(below(4) == 0 ? below(200'000) : below(15'000)));
      const uint32_t host = 1 + below(kHosts);
      for (uint32_t packets = 1 + below(6); packets != 0; --packets) send_from(host);
    }
  }

  const Config& config() { return box_.cluster().policy().config(); }
  uint32_t below(uint32_t limit) { return random_() % limit; }

  void send_from(uint32_t host) {
    const bool is_ipv6 = nat_.has_nat64 && host % 2 == 0;
    const std::string address = is_ipv6 ? fmt::format("2001:db8:1:{}::{}", host, 1 + below(2))
                                        : fmt::format("100.64.0.{}", host);
    const std::string source =
        to_string(Endpoint{*Address::parse(address), static_cast<uint16_t>(2000 + below(8))});
    const char* server = is_ipv6 ? "[2001:db8:64::198.51.100.7]:443" : "198.51.100.7:443";
    const Protocol protocol =
        std::array{Protocol::udp, Protocol::udp, Protocol::tcp, Protocol::icmp}[below(4)];
    box_.wait(Time::duration(1 + below(300)));
    const Result& result = box_.outbound(protocol == Protocol::udp   ? udp(source, server)
                                         : protocol == Protocol::tcp ? tcp(source, server)
                                                                     : ping(source, server));
    if (result.verdict != Verdict::forward) return;
    const bool by_prefix = is_ipv6 && nat_.has_blocks;
    departures_.push_back({box_.now(), protocol, endpoint(result.source()),
                           by_prefix ? fmt::format("2001:db8:1:{}::/64", host) : address});
  }

  // The log, rotated into this many files of equal length.
  std::vector<std::string> log_files(size_t count) {
    const std::vector<Event>& events = box_.events();
    std::vector<std::string> files{first_lines_};
    for (size_t i = 0; i < events.size(); ++i) {
      if (i * count / events.size() == files.size()) {
        const Time last = events[i - 1].time;
        files.push_back(run_.opening_line(to_utc_text(last), last));
        files.back() += run_.take_lines(last);
      }
      files.back() += to_json_line(events[i]);
    }
    return files;
  }

  // The logs of a pair whose first box is killed halfway. The second has copies until then, which
  // it logs by a clock that is `skew` ahead.
  std::vector<std::string> logs_of_a_takeover(Time::duration skew) {
    std::vector<std::string> files;
    for (const Node node : {1, 2}) {
      BoxEvents run;
      run.begin("gw", range_runs_of(config()), began_ - 1min, node);
      run.start(FlowState::dropped);
      files.push_back(run.take_lines(began_ - 1min));
    }
    for (Event event : box_.events()) {
      if (event.time < killed()) {
        files[0] += to_json_line(event, {}, 1);
        event.peer = 1;
      }
      event.time += skew;
      event.since += skew;
      files[1] += to_json_line(event, {}, 2);
    }
    return files;
  }

  Time killed() const { return departures_[departures_.size() / 2].time; }

  Answer ask(const std::vector<std::string>& files, const Question& question) {
    Evidence evidence(question);
    for (size_t i = files.size(); i-- != 0;) {
      read_log(memory_file(files[i]), std::string(1, 'a' + i), evidence);
    }
    return answer_from(evidence, config());
  }

  static Question about(const Departure& packet) {
    return {.external = packet.external,
            .time = {packet.time, packet.time},
            .protocol = packet.protocol};
  }

  static std::string describe(const Departure& packet, const Answer& answer) {
    return fmt::format("{} at {}: {}", to_string(packet.external), to_utc_text(packet.time),
                       ::testing::PrintToString(answer.doubts));
  }

  Nat nat_ = std::get<0>(GetParam());
  Box box_{fmt::format("[inside]\nnetworks = 100.64.0.0/24, 2001:db8:1::/48\n"
                       "[timeouts]\nudp = 30s\nicmp = 10s\ntcp_opening = 20s\n"
                       "[nat]\npool = 203.0.113.8/31\n{}{}",
                       nat_.keys, nat_.has_nat64 ? "[nat64]\nprefix = 2001:db8:64::/96\n" : ""),
           {.workers = std::get<1>(GetParam())}};
  std::mt19937 random_{std::get<1>(GetParam())};
  Time began_ = box_.now();
  BoxEvents run_;
  std::string first_lines_;
  std::vector<Departure> departures_;
};

TEST_P(WhoProperty, NamesTheSenderOfEveryPacket) {
  const std::vector<std::string> files = log_files(3);
  std::map<std::pair<Endpoint, Protocol>, std::string> last_sender;
  std::map<Basis, int> bases;
  int changes = 0, from_ipv6 = 0;
  for (const Departure& packet : departures_) {
    const Answer answer = ask(files, about(packet));
    ASSERT_EQ(answer.subscriber, packet.subscriber) << describe(packet, answer);
    ++bases[answer.candidates.front().holder.basis];
    from_ipv6 += packet.subscriber.starts_with("2001:");
    const std::string before =
        std::exchange(last_sender[{packet.external, packet.protocol}], packet.subscriber);
    changes += !before.empty() && before != packet.subscriber;
  }
  EXPECT_GT(changes, 20);
  EXPECT_EQ(bases[Basis::block] > 20, nat_.has_blocks);
  EXPECT_EQ(bases[Basis::deterministic] > 20, !range_runs_of(config()).empty());
  EXPECT_EQ(from_ipv6 > 20, nat_.has_nat64);
}

TEST_P(WhoProperty, ListsTheSenderAndNamesNoOtherGivenOnlyTheHour) {
  const std::vector<std::string> files = log_files(1);
  int unnamed = 0;
  for (size_t i = 0; i < departures_.size(); i += 8) {
    const Departure& packet = departures_[i];
    const Time hour = std::chrono::floor<std::chrono::hours>(packet.time);
    const Answer answer = ask(files, {packet.external, {hour, hour + 1h - kMoment}});
    ASSERT_EQ(answer.subscriber.value_or(packet.subscriber), packet.subscriber)
        << describe(packet, answer);
    ASSERT_TRUE(std::ranges::any_of(answer.candidates, [&](const Candidate& candidate) {
      return candidate.holder.subscriber == packet.subscriber;
    })) << describe(packet, answer);
    unnamed += !answer.subscriber;
  }
  EXPECT_GT(unnamed, 0);
}

TEST_P(WhoProperty, NamesNoWrongHostWhenAFileIsMissing) {
  std::vector<std::string> files = log_files(5);
  files.erase(files.begin() + 2);
  int unnamed = 0;
  for (size_t i = 0; i < departures_.size(); i += 3) {
    const Departure& packet = departures_[i];
    const Answer answer = ask(files, about(packet));
    if (answer.subscriber) {
      ASSERT_EQ(answer.subscriber, packet.subscriber) << describe(packet, answer);
    } else {
      ASSERT_THAT(answer.doubts, ::testing::Contains(::testing::HasSubstr("is missing")))
          << describe(packet, answer);
      ++unnamed;
    }
  }
  EXPECT_GT(unnamed, 0);
}

TEST_P(WhoProperty, NamesTheSenderBeforeAndAfterATakeover) {
  const std::vector<std::string> alone = log_files(1);
  const std::vector<std::string> pair = logs_of_a_takeover(0ms);
  const Time::duration skew = std::get<1>(GetParam()) == 1 ? 2s : -2s;
  const std::vector<std::string> skewed = logs_of_a_takeover(skew);
  for (size_t i = 0; i < departures_.size(); i += 12) {
    Departure packet = departures_[i];
    Answer answer = ask(pair, about(packet));
    ASSERT_EQ(answer.subscriber, packet.subscriber) << describe(packet, answer);
    ASSERT_LE(answer.doubts.size(), ask(alone, about(packet)).doubts.size())
        << describe(packet, answer);
    if (packet.time >= killed()) packet.time += skew;
    answer = ask(skewed, about(packet));
    ASSERT_EQ(answer.subscriber, packet.subscriber) << describe(packet, answer);
  }
}

// The number of workers is also the seed. A sanitizer slows these tests thirtyfold.
#ifdef CUCKOOWALL_SANITIZED
constexpr std::array kWorkers{3U};
#else
constexpr std::array kWorkers{1U, 3U};
#endif

INSTANTIATE_TEST_SUITE_P(Nats, WhoProperty,
                         ::testing::Combine(::testing::ValuesIn(kNats),
                                            ::testing::ValuesIn(kWorkers)),
                         [](const auto& each) {
                           return fmt::format("{}_on_{}", std::get<0>(each.param).name,
                                              std::get<1>(each.param));
                         });

}  // namespace
}  // namespace cuckoowall::test
