#include "app/daemon/log/event_log.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <poll.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include <csignal>

#include "app/daemon/log/json.h"
#include "app/daemon/log/outputs.h"
#include "app/support/socket.h"
#include "tests/app/daemon/expectations.h"
#include "tests/support/temporary_folder.h"

namespace cuckoowall {
namespace {

using ::testing::AllOf;
using namespace std::chrono_literals;
using ::testing::ElementsAre;
using ::testing::EndsWith;
using ::testing::IsEmpty;
using ::testing::StartsWith;

Event mapping_event(uint16_t port, EventKind kind = EventKind::mapping_start) {
  return {.time = Time(std::chrono::milliseconds(0x18b'cfe5687b)),
          .kind = kind,
          .protocol = Protocol::udp,
          .inside = {Ipv4::of(0x0a000005), 5000},
          .external = {Ipv4::of(0xcb007108), port}};
}

std::string next_read(const File& file) {
  std::string bytes(1 << 20, '\0');
  EXPECT_TRUE(poll_until(file, POLLIN, patience()));
  bytes.resize(std::max<ssize_t>(0, read(file.descriptor(), bytes.data(), bytes.size())));
  return bytes;
}

class EventLogTest : public ::testing::Test {
 protected:
  static constexpr uint64_t kFlood = 40'000;  // more than a queue, or a backlog and a pipe, holds

  static void flood(EventLog& log) {
    for (uint64_t i = 0; i < kFlood; ++i) {
      log.wait_for_room(0);
      log.sink(0).record(mapping_event(i));
    }
  }

  TemporaryFolder folder_;
  std::filesystem::path path_ = folder_ / "events.jsonl";
  LossCounter lost_ = 0;
};

TEST_F(EventLogTest, AppendsEveryWorkersEvents) {
  put_file(path_, "earlier\n");
  EventLog log(2, {.file = path_});
  log.sink(0).record(mapping_event(1));
  log.sink(1).record(mapping_event(2));
  log.close();
  const std::string one = to_json_line(mapping_event(1));
  const std::string two = to_json_line(mapping_event(2));
  EXPECT_THAT(contents_of(path_),
              ::testing::AnyOf("earlier\n" + one + two, "earlier\n" + two + one));
}

TEST_F(EventLogTest, LosesNothingOfASenderThatWaitsForRoom) {
  EventLog log(1, {.file = path_});
  flood(log);
  log.close();
  EXPECT_EQ(std::ranges::count(contents_of(path_), '\n'), kFlood);
  EXPECT_EQ(log.counts().lost(), 0);
}

TEST_F(EventLogTest, StartsANewFileWhenReopened) {
  EventLog log(1, {.file = path_});
  log.sink(0).record(mapping_event(1));
  ASSERT_TRUE(eventually([&] { return file_size(path_) != 0; }));
  rename(path_, folder_ / "rotated");
  log.reopen({.file = path_});
  log.sink(0).record(mapping_event(2));
  log.close();
  EXPECT_EQ(contents_of(folder_ / "rotated"), to_json_line(mapping_event(1)));
  EXPECT_EQ(contents_of(path_), to_json_line(mapping_event(2)));
}

TEST_F(EventLogTest, KeepsTheOldFileIfTheNewOneCannotBeOpened) {
  EventLog log(1, {.file = path_});
  EXPECT_THAT([&] { log.reopen({.file = folder_ / "."}); }, fails_saying("Is a directory"));
  log.sink(0).record(mapping_event(1));
  log.close();
  EXPECT_EQ(contents_of(path_), to_json_line(mapping_event(1)));
}

TEST_F(EventLogTest, AccountsForEveryEventThatAnUnreadFifoLoses) {
  ASSERT_EQ(mkfifo(path_.c_str(), 0600), 0);
  EventLog log(1, {.file = path_});
  const File reader(open(path_.c_str(), O_RDONLY | O_NONBLOCK));
  flood(log);
  log.close();
  const std::string delivered = next_read(reader);
  EXPECT_THAT(delivered, EndsWith("}\n"));
  EXPECT_EQ(log.counts().total, kFlood);
  EXPECT_EQ(log.counts().lost_by_log + std::ranges::count(delivered, '\n'), kFlood);
}

TEST_F(EventLogTest, CountsWhatAFullDiskLoses) {
  EventLog log(1, {.file = "/dev/full"});
  log.sink(0).record(mapping_event(1));
  log.close();
  EXPECT_EQ(log.counts().lost_by_log, 1);
}

// The thread hangs as it would on a dead disk: in its complaint, on the lock of standard error.
TEST_F(EventLogTest, ClosesThoughItsThreadHangs) {
  EventLog log(1, {.file = "/dev/full"});
  flockfile(stderr);
  for (size_t i = 0; i < EventRing::kCapacity; ++i) log.sink(0).record(mapping_event(i));
  log.close();
  const EventCounts counts = log.counts();
  funlockfile(stderr);
  EXPECT_GT(counts.lost_in_queue, 0);
  EXPECT_TRUE(eventually([&] { return log.counts().lost_by_log != 0; })) << "it finishes later";
}

TEST_F(EventLogTest, AQueueIsCongestedOnlyWhileWaitingCanHelp) {
  EventRing ring;
  ring.set_intake(EventRing::Intake::queue);
  for (size_t i = 0; i < EventRing::kCapacity / 2; ++i) ring.record({});
  EXPECT_FALSE(ring.is_congested());
  ring.record({});
  ring.record({});
  EXPECT_TRUE(ring.is_congested());
  ring.give_up_waiting();
  EXPECT_FALSE(ring.is_congested());
  std::vector<Event> events;
  ring.take(events, 1);
  EXPECT_TRUE(ring.is_congested());
}

TEST_F(EventLogTest, QueuesNothingWithoutAnOutput) {
  EventLog log(1, {});
  log.sink(0).record(mapping_event(1));
  EXPECT_EQ(log.counts().total, 0);
}

TEST_F(EventLogTest, AFullQueueLosesTheNewestAndThenRecovers) {
  EventRing ring;
  ring.set_intake(EventRing::Intake::queue);
  for (size_t i = 0; i < EventRing::kCapacity + 3; ++i) ring.record(mapping_event(i));
  std::vector<Event> events;
  ring.take(events, 1);
  ring.record(mapping_event(7));
  ring.take(events, EventRing::kCapacity);
  EXPECT_EQ(ring.lost(), 3);
  ASSERT_EQ(events.size(), EventRing::kCapacity + 1);
  EXPECT_EQ(events.front().external.port, 0);
  EXPECT_EQ(events.back().external.port, 7);
}

TEST_F(EventLogTest, ReachesASyslogDaemonThatStartsLateAndRestarts) {
  const SocketAddress address(folder_ / "log");
  const auto syslog = open_syslog(folder_ / "log", lost_);
  for (const uint16_t port : {1, 2}) {
    syslog->add(mapping_event(port));
    EXPECT_FALSE(syslog->flush());
    const File daemon = address.open(SOCK_DGRAM);
    ASSERT_TRUE(address.bind(daemon));
    EXPECT_TRUE(syslog->flush());
    EXPECT_THAT(
        next_read(daemon) + '\n',
        AllOf(StartsWith("<30>cuckoowall["), EndsWith("]: " + to_json_line(mapping_event(port)))));
    remove(folder_ / "log");
  }
}

TEST_F(EventLogTest, EventsFollowTheSystemClock) {
  Event event = mapping_event(1);
  std::atomic<Time> system = event.time;
  EventLog log(1, {.file = path_},
               {[now = event.time] { return now; }, [&] { return system.load(); }});
  system = event.time + 24h;
  log.sink(0).record(event);
  log.close();
  event.time = system;
  EXPECT_EQ(contents_of(path_), to_json_line(event));
}

TEST_F(EventLogTest, CutsOffHalfAnEventThatAnEarlierRunLeft) {
  const std::string one = to_json_line(mapping_event(1));
  for (size_t length = 0; length < one.size() - 1; ++length) {
    for (const size_t zeros : {0, 5000}) {
      put_file(path_, one + one.substr(0, length) + std::string(zeros, '\0'));
      const auto file = open_log_file(path_, lost_);
      file->add(mapping_event(2));
      ::testing::internal::CaptureStderr();
      EXPECT_TRUE(file->flush());
      EXPECT_EQ(::testing::internal::GetCapturedStderr().empty(), length + zeros == 0);
      ASSERT_EQ(contents_of(path_), one + to_json_line(mapping_event(2))) << length;
    }
  }
}

TEST_F(EventLogTest, KeepsAnyOtherLastLineAndEndsIt) {
  const std::string one = to_json_line(mapping_event(1));
  for (const std::string& last : {one.substr(0, one.size() - 1), std::string("a note")}) {
    put_file(path_, last);
    const auto file = open_log_file(path_, lost_);
    file->add(mapping_event(1));
    EXPECT_TRUE(file->flush());
    EXPECT_EQ(contents_of(path_), (last + '\n').append(one));
  }
}

// The limit on a file's size stands in for a disk that fills in the middle of the second line.
class FullDisk : public EventLogTest {
 protected:
  FullDisk() {
    getrlimit(RLIMIT_FSIZE, &usual_);
    const rlimit tight{one_.size() + 50, usual_.rlim_max};
    setrlimit(RLIMIT_FSIZE, &tight);
  }
  ~FullDisk() override {
    make_room();
    std::signal(SIGXFSZ, usual_handler_);
  }

  void fill(EventLog& log) {
    for (const uint16_t port : {1, 2}) log.sink(0).record(mapping_event(port));
    ASSERT_TRUE(eventually([&] { return file_size(path_) > one_.size(); }));
  }
  void make_room() { setrlimit(RLIMIT_FSIZE, &usual_); }

  std::string one_ = to_json_line(mapping_event(1));
  std::string two_ = to_json_line(mapping_event(2));
  rlimit usual_{};
  sighandler_t usual_handler_ = std::signal(SIGXFSZ, SIG_IGN);
};

TEST_F(FullDisk, TheLineIsFinishedOnceThereIsRoom) {
  EventLog log(1, {.file = path_});
  fill(log);
  make_room();
  log.close();
  EXPECT_EQ(contents_of(path_), one_ + two_);
}

TEST_F(FullDisk, AReloadTearsNoLineAndLosesNone) {
  EventLog log(1, {.file = path_});
  fill(log);
  log.reopen({.file = path_});
  log.sink(0).record(mapping_event(1));
  make_room();
  log.close();
  EXPECT_EQ(contents_of(path_), one_ + two_ + one_);
  EXPECT_EQ(log.counts().lost(), 0);
}

TEST_F(FullDisk, ARotationMovesTheTornLineToTheNewFile) {
  EventLog log(1, {.file = path_});
  fill(log);
  rename(path_, folder_ / "rotated");
  log.reopen({.file = path_});
  log.close();
  EXPECT_EQ(contents_of(folder_ / "rotated"), one_);
  EXPECT_EQ(contents_of(path_), two_);
}

TEST_F(FullDisk, AFileThatIsEmptiedStartsWithAWholeLine) {
  const auto file = open_log_file(path_, lost_);
  for (const uint16_t port : {1, 2}) file->add(mapping_event(port));
  EXPECT_FALSE(file->flush());
  resize_file(path_, 0);
  EXPECT_TRUE(file->flush());
  EXPECT_EQ(contents_of(path_), two_);
}

TEST_F(FullDisk, AStopLeavesWholeLinesAndCountsTheRest) {
  EventLog log(1, {.file = path_});
  fill(log);
  log.close();
  EXPECT_EQ(contents_of(path_), one_);
  EXPECT_EQ(log.counts().lost_by_log, 1);
}

TEST(LostEvents, AreReportedAtOnceAndThenOnceAMinuteForEachKind) {
  LossWarnings warnings;
  const Deadline start{1h};
  EXPECT_THAT(warnings.due({.total = 9}, start), IsEmpty());
  EXPECT_THAT(warnings.due({.lost_by_ipfix = 1}, start),
              ElementsAre(StartsWith("IPFIX lost 1 event (1 in all)")));
  const EventCounts later{.lost_in_queue = 2, .lost_by_log = 3, .lost_by_ipfix = 5};
  EXPECT_THAT(warnings.due(later, start + 1s),
              ElementsAre(StartsWith("the event queue lost 2 events"),
                          StartsWith("the log lost 3 events")));
  EXPECT_THAT(warnings.due(later, start + 59s), IsEmpty());
  EXPECT_THAT(warnings.due(later, start + 60s),
              ElementsAre(StartsWith("IPFIX lost 4 events (5 in all)")));
  EXPECT_THAT(warnings.due(later, start + 1h), IsEmpty());
}

class Ipfix : public ::testing::Test {
 protected:
  Ipfix() {
    Endpoint endpoint{Ipv4::of(INADDR_LOOPBACK)};
    collector_ = SocketAddress(endpoint).open(SOCK_DGRAM);
    EXPECT_TRUE(SocketAddress(endpoint).bind(collector_));
    sockaddr_in bound{};
    socklen_t size = sizeof bound;
    getsockname(collector_.descriptor(), reinterpret_cast<sockaddr*>(&bound), &size);
    endpoint.port = ntohs(bound.sin_port);
    exporter_ = open_ipfix(endpoint, lost_);
  }

  static std::string in_hex(std::string_view bytes) {
    std::string hex;
    for (const uint8_t byte : bytes)
      hex += {"0123456789abcdef"[byte / 16], "0123456789abcdef"[byte % 16]};
    return hex;
  }

  File collector_;
  LossCounter lost_ = 0;
  std::unique_ptr<EventOutput> exporter_;
};

TEST_F(Ipfix, SendsMappingsWithTheirTemplate) {
  exporter_->add(mapping_event(6000));
  exporter_->add(mapping_event(1, EventKind::rule_match));
  exporter_->add(mapping_event(6000, EventKind::mapping_end));
  exporter_->flush();
  EXPECT_EQ(in_hex(next_read(collector_).erase(4, 4)),  // but for the export time
            "000a00640000000000000001"
            "0002002401000007"
            "0143000800e6000100040001000800040007000200e1000400e30002"
            "01000030"
            "0000018bcfe5687b08110a0000051388cb0071081770"
            "0000018bcfe5687b09110a0000051388cb0071081770");
}

TEST_F(Ipfix, UsesTheNodeAsItsObservationDomain) {
  exporter_->set_node(3);
  exporter_->add(mapping_event(6000));
  exporter_->flush();
  EXPECT_EQ(in_hex(next_read(collector_).substr(12, 4)), "00000003");
}

TEST_F(Ipfix, SendsEachKindOfRecordAfterItsOwnTemplate) {
  const Address host = *Address::parse("2001:db8:1:2::");
  Event nat64 = mapping_event(6000, EventKind::mapping_end);
  nat64.inside.address = host;
  Event block = mapping_event(1024, EventKind::block_held);
  block.last_port = 1279;
  block.since = block.time - std::chrono::milliseconds(0x7b);
  Event prefix_block = block;
  prefix_block.kind = EventKind::block_end;
  prefix_block.inside.address = host;
  prefix_block.inside_length = 64;
  Event tunnel = mapping_event(0);
  tunnel.protocol = Protocol::gre;
  tunnel.inside.port = 0;
  tunnel.remote.address = Ipv4::of(0xc6336407);
  for (const Event& event : {nat64, block, prefix_block, tunnel, block}) exporter_->add(event);
  exporter_->flush();
  EXPECT_EQ(in_hex(next_read(collector_).substr(16)),
            "0002002401010007"
            "0143000800e6000100040001001b00100007000200e1000400e30002"
            "01010026"
            "0000018bcfe5687b0b1120010db80001000200000000000000001388cb0071081770"
            "0002002001020006"
            "0143000800e600010008000400e1000401690002016a0002"
            "01020019"
            "0000018bcfe56800100a000005cb007108040004ff"
            "0002002401030007"
            "0143000800e60001001b001000e1000401690002016a0002001d0001"
            "01030026"
            "0000018bcfe5687b1120010db8000100020000000000000000cb007108040004ff40"
            "0002002801040008"
            "0143000800e6000100040001000800040007000200e1000400e30002000c0004"
            "0104001e"
            "0000018bcfe5687b042f0a0000050000cb0071080000c6336407"
            "01020019"
            "0000018bcfe56800100a000005cb007108040004ff");
}

TEST_F(Ipfix, NumbersMessagesByTheRecordsBeforeThem) {
  for (uint16_t port = 0; port < 110; ++port) exporter_->add(mapping_event(port));
  exporter_->flush();
  for (const uint32_t sequence : {0, 53, 106}) {
    EXPECT_EQ(load<Be32>(&next_read(collector_).at(8)).value(), sequence);
  }
}

TEST_F(Ipfix, CountsWhatAStoppedCollectorRefuses) {
  collector_ = File();
  exporter_->add(mapping_event(1));
  exporter_->add(mapping_event(2));
  EXPECT_TRUE(eventually([&] { return exporter_->flush() && lost_ == 2; }));
}

}  // namespace
}  // namespace cuckoowall
