#include "app/daemon/log/box_events.h"

#include <fcntl.h>
#include <sys/stat.h>

#include <nlohmann/json.hpp>

#include "app/daemon/log/event_log.h"
#include "app/daemon/log/json.h"
#include "config/load.h"
#include "config/port_plan.h"
#include "tests/app/daemon/expectations.h"
#include "tests/support/temporary_folder.h"

namespace cuckoowall {
namespace {

using namespace std::chrono_literals;
using ::testing::ElementsAre;
using Json = nlohmann::json;

constexpr Time kNoon = std::chrono::sys_days(std::chrono::year(2026) / 12 / 20) + 12h;

Config config_with(const std::string& nat) {
  const Loaded loaded = parse_config("[inside]\nnetworks = 100.64.0.0/10\n[nat]\n" + nat,
                                     "rules.ini", Purpose::replay);
  if (!loaded.config) throw std::runtime_error(loaded.errors.front());
  return *loaded.config;
}

std::vector<Json> parse_lines(const std::string& text) {
  std::vector<Json> lines;
  std::istringstream stream(text);
  for (std::string line; std::getline(stream, line);) lines.push_back(Json::parse(line));
  return lines;
}

std::vector<std::string> events_in(const std::filesystem::path& file) {
  std::vector<std::string> events;
  for (const Json& line : parse_lines(contents_of(file))) events.push_back(line["event"]);
  return events;
}

// A log whose clocks the test moves.
class RunningLog : public ::testing::Test {
 protected:
  void record(Time time, EventKind kind = EventKind::mapping_start) {
    log_.sink(0).record({.time = time, .kind = kind, .protocol = Protocol::udp, .since = kNoon});
  }

  void start(const std::string& nat = "pool = 203.0.113.8") {
    log_.begin_run("gw \"1\"", config_with(nat));
    log_.log_start(FlowState::dropped);
  }

  void await_lines(long count) {
    ASSERT_TRUE(eventually([&] { return std::ranges::count(contents_of(path_), '\n') == count; }));
  }

  std::vector<Json> closed_log() {
    log_.close();
    return parse_lines(contents_of(path_));
  }

  const std::string ranges_ = "pool = 203.0.113.8\ndeterministic = 100.64.0.0/28";
  TemporaryFolder folder_;
  std::filesystem::path path_ = folder_ / "events.jsonl";
  std::atomic<Time> now_ = kNoon;
  std::atomic<Time::duration> offset_ = 0ms;
  EventLog log_{1,
                {.file = path_},
                {[this] { return now_.load(); }, [this] { return now_.load() + offset_.load(); }}};
};

TEST_F(RunningLog, BeginsWithTheStartAndEndsWithTheStop) {
  start();
  record(kNoon + 1s);
  now_ = kNoon + 2s;
  log_.log_stop(FlowState::kept);
  const std::vector<Json> lines = closed_log();
  ASSERT_EQ(lines.size(), 3);
  EXPECT_EQ(lines[0], Json::parse(R"({"time":"2026-12-20T12:00:00.000Z","event":"box_start",
      "box":"gw \"1\"","restored":false,"deterministic":false})"));
  EXPECT_EQ(lines[2], Json::parse(R"({"time":"2026-12-20T12:00:02.000Z","event":"box_stop",
      "box":"gw \"1\"","saved":true})"));
}

TEST_F(RunningLog, GivesEveryLineItsNodeAndACopyItsPeer) {
  start(ranges_ + "\n[sync]\nnode = 2\nlisten = 198.19.0.2:1\npeers = 198.19.0.1:1\nkey_file = k");
  log_.sink(0).record({.time = kNoon, .kind = EventKind::block_start, .peer = 1});
  record(kNoon + 1s);
  log_.log_stop(FlowState::kept);
  const std::vector<Json> lines = closed_log();
  ASSERT_EQ(lines.size(), 5);
  for (const Json& line : lines) {
    EXPECT_EQ(line.at("node"), 2);
    EXPECT_EQ(line.value("peer", 0), line["event"] == "block_start" ? 1 : 0);
  }
}

TEST_F(RunningLog, PutsTheStartBeforeTheEventsOfARestore) {
  log_.begin_run("gw", config_with("pool = 203.0.113.8"));
  record(kNoon, EventKind::mapping_end);
  await_lines(2);
  log_.log_start(FlowState::kept);
  EXPECT_EQ(closed_log().front()["restored"], true);
  EXPECT_THAT(events_in(path_), ElementsAre("box_start", "mapping_end"));
}

TEST_F(RunningLog, SaysNothingOfARunThatFailsBeforeItsRestore) {
  log_.begin_run("gw", config_with(ranges_));
  EXPECT_TRUE(closed_log().empty());
}

TEST_F(RunningLog, ANewFileNamesTheLastLineBeforeItAndStatesTheRanges) {
  start(ranges_);
  record(kNoon + 1s);
  await_lines(3);
  rename(path_, folder_ / "rotated");
  log_.reopen({.file = path_});
  EXPECT_EQ(closed_log().front()["previous"], "2026-12-20T12:00:01.000Z");
  EXPECT_THAT(events_in(path_), ElementsAre("log_opened", "deterministic"));
}

TEST_F(RunningLog, SoDoesAFileThatWasEmptied) {
  start();
  await_lines(1);
  resize_file(path_, 0);
  await_lines(1);
  EXPECT_EQ(closed_log().front()["previous"], "2026-12-20T12:00:00.000Z");
}

TEST_F(RunningLog, AReloadAddsNothingToTheSameFile) {
  start(ranges_);
  await_lines(2);
  log_.reopen({.file = path_});
  log_.follow_ranges(config_with(ranges_));
  EXPECT_EQ(closed_log().size(), 2);
}

TEST_F(RunningLog, SaysThatItWasOff) {
  start();
  await_lines(1);
  log_.reopen({});
  log_.reopen({.file = path_});
  const Json last = closed_log().back();
  EXPECT_EQ(last["event"], "log_opened");
  EXPECT_EQ(last["previous"], nullptr);
}

TEST_F(RunningLog, TellsOfAStepOfTheClockAndDatesABlocksStartAsBefore) {
  start();
  now_ = kNoon + 1min;
  log_.report_trouble();
  offset_ = -1h;
  log_.report_trouble();
  record(kNoon + 1min, EventKind::block_end);
  const std::vector<Json> lines = closed_log();
  ASSERT_THAT(events_in(path_), ElementsAre("box_start", "clock_step", "block_end"));
  EXPECT_EQ(lines[1]["from"], "2026-12-20T12:01:00.000Z");
  EXPECT_EQ(lines[2]["time"], "2026-12-20T11:01:00.000Z");
  EXPECT_EQ(lines[2]["since"], "2026-12-20T12:00:00.000Z");
}

TEST_F(RunningLog, DatesABlocksStartByTheSystemClock) {
  offset_ = 1h;
  record(kNoon, EventKind::block_held);
  EXPECT_EQ(closed_log().back()["since"], "2026-12-20T13:00:00.000Z");
}

// Nobody reads the FIFO while the events are made, so the queue or the backlog overflows.
TEST_F(RunningLog, EveryEventIsWrittenOrLiesInAGapThatCountsIt) {
  constexpr uint64_t kEvents = 80'000;
  ASSERT_EQ(mkfifo((folder_ / "fifo").c_str(), 0600), 0);
  log_.reopen({.file = folder_ / "fifo"});
  const File reader(open((folder_ / "fifo").c_str(), O_RDONLY | O_NONBLOCK));
  start();
  for (uint64_t i = 0; i < kEvents; ++i) {
    if (i < kEvents / 2) log_.wait_for_room(0);
    record(kNoon + Time::duration(i));
  }

  std::string text;
  std::set<std::string> written;
  std::vector<Json> gaps;
  uint64_t lost = 0;
  ASSERT_TRUE(eventually([&] {
    std::array<char, 64 << 10> bytes{};
    text.append(bytes.data(), std::max(0L, read(reader.descriptor(), bytes.data(), bytes.size())));
    std::istringstream lines(std::exchange(text, {}));  // a pipe gives whole lines
    for (std::string line; std::getline(lines, line);) {
      if (!is_box_event(line)) written.emplace(time_text_of(line));
      if (line.find("events_lost") == line.npos) continue;
      lost += gaps.emplace_back(Json::parse(line))["count"].get<uint64_t>();
    }
    return written.size() + lost == kEvents;
  }));
  EXPECT_GT(lost, 0);
  EXPECT_EQ(lost, log_.counts().lost());
  for (uint64_t i = 0; i < kEvents; i += 97) {
    const std::string time = to_utc_text(kNoon + Time::duration(i));
    const auto covers = [&](const Json& gap) {
      return gap["first"] <= time && gap["last"] >= time;
    };
    ASSERT_TRUE(written.contains(time) || std::ranges::any_of(gaps, covers)) << time;
  }
}

TEST(QueueLoss, IsGivenOnceWithItsSpan) {
  EventRing ring;
  ring.set_intake(EventRing::Intake::queue);
  for (size_t i = 0; i < EventRing::kCapacity; ++i) ring.record({.time = kNoon});
  for (const Time from : {kNoon + 1s, kNoon + 1min}) {
    EXPECT_EQ(ring.take_loss().count, 0);
    for (const auto later : {0s, 1s, 2s}) ring.record({.time = from + later});
    const Loss loss = ring.take_loss();
    EXPECT_EQ(std::tuple(loss.count, loss.first, loss.last), std::tuple(3, from, from + 2s));
  }
}

TEST(StatedRanges, ComeAtTheStartDailyAndAtEachChange) {
  BoxEvents box;
  const auto ranges = range_runs_of(
      config_with("pool = 192.0.2.1\ndeterministic = 100.64.0.0/28\ndeterministic_ports = 4032"));
  box.begin("gw", ranges, kNoon);
  box.start(FlowState::dropped);
  EXPECT_EQ(parse_lines(box.take_lines(kNoon)).at(1), Json::parse(R"(
      {"time":"2026-12-20T12:00:00.000Z","event":"deterministic","box":"gw",
       "since":"2026-12-20T12:00:00.000Z","parts":1,"part":1,"prefix":"100.64.0.0/28",
       "first_host":"100.64.0.1","last_host":"100.64.0.14","external_address":"192.0.2.1",
       "first_port":1024,"ports_per_host":4032,"hosts_per_address":16,"skip":0})"));

  box.follow_ranges(ranges, kNoon + 23h);
  EXPECT_EQ(box.take_lines(kNoon + 23h), "");
  EXPECT_EQ(parse_lines(box.take_lines(kNoon + 24h)).at(0)["since"], "2026-12-20T12:00:00.000Z");

  box.follow_ranges(ranges, kNoon + 25h);
  box.follow_ranges({}, kNoon + 25h + 100ms);
  EXPECT_THAT(parse_lines(box.take_lines(kNoon + 26h)), ElementsAre(Json::parse(R"(
      {"time":"2026-12-21T13:00:00.100Z","event":"deterministic","box":"gw",
       "since":"2026-12-21T13:00:00.001Z","parts":0})")));
  EXPECT_EQ(box.take_lines(kNoon + 100h), "");
}

TEST(StatedRanges, GiveEachPortTheHostThatThePlanDoes) {
  const Config config = config_with(
      "pool = 203.0.113.9, 203.0.113.4/30, 192.0.2.1, 192.0.2.2\nports = 2000-2107\n"
      "port_block = 8\ndeterministic = 100.64.1.0/28, 100.64.0.0/27, 100.64.2.0/30\n"
      "deterministic_ports = 13");
  const std::vector<RangeRun> runs = range_runs_of(config);
  EXPECT_EQ(runs.size(), 5);
  const PortPlan plan(config.nat->pools.front());
  for (uint32_t index = 0; index < config.nat->pool.size(); ++index) {
    for (uint16_t port = 1990; port < 2120; ++port) {
      std::vector<Ipv4> stated;
      for (const RangeRun& run : runs) {
        const auto owner = run.owner_of(config.nat->pool[index], port);
        if (!owner) continue;
        stated.push_back(owner->host);
        EXPECT_EQ(owner->ports, plan.shape().range(plan.shape().range_at(port)));
      }
      const auto host = plan.host_at(index, port);
      EXPECT_EQ(stated, host ? std::vector{*host} : std::vector<Ipv4>()) << index << ':' << port;
    }
  }
}

}  // namespace
}  // namespace cuckoowall
