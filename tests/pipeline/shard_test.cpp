// How hosts and public ports are shared among the workers.

#include <atomic>
#include <set>
#include <thread>

#include "tests/pipeline/fixture.h"

namespace cuckoowall::test {
namespace {

using Sharing = BoxTest;
INSTANTIATE_TEST_SUITE_P(Workers, Sharing, testing::Values(2, 3, 5, 8, 16));

// The first host that this worker owns.
std::string host_on(const Policy& policy, uint32_t worker) {
  unsigned number = 0;
  while (policy.steering().owner_of(endpoint(host(number)).address.v4()) != worker) ++number;
  return host(number);
}

TEST(Shards, AreEachFilledOnceByHostsAtAnyPowerOfTwoStride) {
  for (const uint32_t first : {0x0a000000U, 0x64000001U}) {
    for (unsigned shift = 0; shift <= 17; ++shift) {
      std::set<uint8_t> shards;
      for (uint32_t n = 0; n < kShards; ++n) shards.insert(shard_of(first ^ n << shift));
      EXPECT_EQ(shards.size(), kShards) << "at a stride of 2^" << shift;
    }
  }
}

TEST_P(Sharing, GivesOneHostItsHomePortsFirstAndThenEveryOther) {
  constexpr unsigned kPorts = 512;
  const Policy& policy = start(nat_rules() + "ports = 2048-2559\n").cluster().policy();
  const std::string address = host_on(policy, 1);
  std::vector<std::string> externals;
  std::vector<bool> at_home;
  for (unsigned n = 0; n < kPorts; ++n) {
    const Result& sent = outbound(udp(at(address, 2048 + n), kServer));
    ASSERT_TRUE(meets(sent, kForward));
    externals.push_back(sent.source());
    at_home.push_back(policy.steering().home_of_port(endpoint(sent.source()).port) == 1);
  }
  EXPECT_TRUE(std::ranges::is_sorted(at_home, std::greater{}));
  EXPECT_TRUE(meets(outbound(udp(at(address, 9), kServer)), "ports_exhausted"));
  for (unsigned n = 0; n < kPorts; ++n) {
    ASSERT_TRUE(goes(inbound(udp(kServer, externals[n])), kServer, at(address, 2048 + n)));
  }
}

TEST_P(Sharing, LetsNoFinishedFlowOnAnotherWorkerBlockAHost) {
  constexpr unsigned kPorts = 32;
  const Policy& policy = start(nat_rules() + "ports = 2000-2031\n").cluster().policy();
  std::vector<Connection> connections;
  for (unsigned n = 0; n < kPorts; ++n) {
    const std::string client = at(host_on(policy, 1 + n % (GetParam() - 1)), 100 + n);
    ASSERT_TRUE(connections.emplace_back(Side::inside, client, kServer).open(box()));
  }
  for (unsigned n = 1; n < kPorts; ++n) connections[n].close(box());
  for (unsigned n = 1; n < kPorts; ++n) connect(at(host_on(policy, 0), n), kServer);
  EXPECT_TRUE(meets(outbound(tcp(at(host_on(policy, 0), 999), kServer)), "ports_exhausted"));
  EXPECT_TRUE(connections[0].talk(box()));
}

TEST_P(Sharing, ChargesAHostsRateOnceForAFlowWhosePortAnotherWorkerFreed) {
  const std::string rules =
      nat_rules() + "ports = 2000-2015\n[firewall]\nmax_new_flows_per_host = 16\n";
  const Policy& policy = start(rules).cluster().policy();
  for (const uint32_t worker : {1, 0}) {
    std::vector<Connection> connections;
    for (unsigned port = 1; port <= 16; ++port) {
      connections.emplace_back(Side::inside, at(host_on(policy, worker), port), kServer);
      ASSERT_TRUE(meets(connections.back().client(box(), kSyn), kForward)) << port;
    }
    for (Connection& connection : connections) connection.server(box(), kRst | kAck);
  }
}

// Counts each port's holders. It orders nothing, so that it hides no race from ThreadSanitizer.
class PortHolders : public EventSink {
 public:
  static constexpr uint16_t kFirst = 2000;
  static constexpr unsigned kCount = 18;

  void record(const Event& event) override {
    const int change = event.kind == EventKind::mapping_start ? 1 : -1;
    const int before =
        holders_.at(event.external.port - kFirst).fetch_add(change, std::memory_order_relaxed);
    EXPECT_EQ(before, change == 1 ? 0 : 1) << "port " << event.external.port;
  }

 private:
  std::array<std::atomic<int>, kCount> holders_{};
};

// Opens up to `wanted` flows, and ends them all. Returns how many there were.
unsigned take_and_free_ports(Pipeline& worker, const std::vector<Frame>& frames, unsigned wanted) {
  unsigned taken = 0;
  for (Frame frame : std::span(frames).first(wanted)) {
    Packet packet{.data = frame.bytes().data(),
                  .length = frame.wire_length(),
                  .wire_length = frame.wire_length()};
    worker.process({&packet, 1}, Time(24h));
    taken += packet.verdict == Verdict::forward;
  }
  worker.scan(*Pipeline::start_scan(), 1024,
              [](const FlowInfo&) { return Pipeline::Visited::kill; });
  return taken;
}

TEST(SharingThreads, NeverGiveOnePortToTwoHoldersAndLoseNone) {
  constexpr uint32_t kWorkers = 3;
  const auto policy =
      compile(firewall_rules("max_flows = 96\n") + "[nat]\npool = 203.0.113.1\nports = 2000-2017\n",
              {kWorkers});
  PortHolders holders;
  Cluster cluster(policy, {.seed = 1, .events = &holders});
  std::array<std::vector<Frame>, kWorkers> frames;
  std::vector<std::jthread> threads;
  for (uint32_t worker = 0; worker < kWorkers; ++worker) {
    for (unsigned n = 0; n < PortHolders::kCount; ++n) {
      frames[worker].push_back(udp(at(host_on(*policy, worker), PortHolders::kFirst + n), kServer));
    }
    threads.emplace_back([&, worker] {
      for (unsigned round = 0; round < 1500; ++round) {
        take_and_free_ports(cluster.workers()[worker], frames[worker],
                            1 + round % PortHolders::kCount);
      }
    });
  }
  threads.clear();
  for (uint32_t worker = 0; worker < kWorkers; ++worker) {
    EXPECT_EQ(take_and_free_ports(cluster.workers()[worker], frames[worker], PortHolders::kCount),
              PortHolders::kCount);
  }
  EXPECT_EQ(cluster.usage().mappings, 0U);
}

}  // namespace
}  // namespace cuckoowall::test
