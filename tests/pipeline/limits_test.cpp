#include <functional>

#include "tests/pipeline/fixture.h"

namespace cuckoowall::test {
namespace {

ON_EVERY_WORKER_COUNT(Limits);

constexpr unsigned kTableSize = 240;

std::string small_table() {
  return firewall_rules("max_flows = " + std::to_string(kTableSize) + "\n") +
         "[nat]\npool = 203.0.113.1\n";
}

TEST_P(Limits, HoldAHostToItsFlowsAndPorts) {
  start(nat_rules() + "max_ports_per_host = 2\n[firewall]\nmax_flows_per_host = 3\n");
  outbound(udp("10.0.0.2:1001", kServer));
  outbound(tcp("10.0.0.2:1002", kServer));
  EXPECT_TRUE(meets(outbound(udp("10.0.0.2:1003", kServer)), "host_port_limit"));
  EXPECT_TRUE(meets(outbound(udp("10.0.0.2:1001", kStranger)), kForward));
  EXPECT_TRUE(meets(outbound(udp("10.0.0.2:1001", "192.0.2.1:9")), "host_flow_limit"));
  EXPECT_TRUE(meets(outbound(udp(kB, kServer)), kForward));
  for (unsigned port = 1; port <= 4; ++port) {
    EXPECT_EQ(outbound(udp(kA6, at("[2001:db8::1]", port))).fate(),
              port <= 3 ? kForward : "host_flow_limit");
  }
  box().wait(304s);
  EXPECT_EQ(box().usage().hosts, 0U);
  EXPECT_TRUE(meets(outbound(udp("10.0.0.2:1003", kServer)), kForward));
}

TEST_P(Limits, LetEachWorkerHoldItsShareAndNeverEvictAnAnsweredFlow) {
  start(small_table());
  for (unsigned n = 0; n < 2 * kTableSize; ++n) {
    const Result& query = outbound(udp(at(host(n), 80), kServer));
    if (query.verdict == Verdict::forward) inbound(udp(kServer, query.source()));
  }
  EXPECT_EQ(box().usage().flows_v4, kTableSize);
  EXPECT_EQ(box().usage().mappings, kTableSize);
  EXPECT_EQ(box().counters()[DropReason::table_full], kTableSize);
  EXPECT_EQ(box().counters().flows_evicted, 0U);
}

TEST_P(Limits, GiveAllTheRoomBackBesideAnIdleConnection) {
  start(small_table());
  const std::string external = connect(kA, kServer);
  for (int round = 0; round < 3; ++round) {
    for (unsigned n = 0; n < 2 * kTableSize; ++n) outbound(udp(at(host(n), 80), kServer));
    EXPECT_EQ(box().usage().flows_v4, kTableSize);
    for (int second = 0; second < 304; ++second) box().wait(1s);
    EXPECT_EQ(box().usage().flows_v4, 1U);
    EXPECT_EQ(box().usage().mappings, 1U);
  }
  EXPECT_TRUE(meets(inbound(tcp(kServer, external, kAck).seq(5001).ack(1001)), kForward));
}

// Ten times the table's size in packets, among which established flows keep talking.
class Flood : public BoxTest {
 protected:
  void run(const std::function<Arrival(unsigned)>& packet) {
    start(small_table() + kWebForward);
    std::vector<std::string> connections;
    std::vector<std::string> exchanges;
    for (unsigned n = 0; n < kClients; ++n) {
      connections.push_back(connect(at(host(n), 80), kServer));
      exchanges.push_back(outbound(udp(at(host(n), 80), kServer)).source());
      inbound(udp(kServer, exchanges.back()));
    }
    const auto slow = udp(kServer, exchanges[0]).data(100).id(9999).fragments(64);
    inbound(slow[0]);
    for (unsigned n = 0; n < 10 * kTableSize; ++n) {
      const unsigned client = n % kClients;
      const auto results =
          box().burst({packet(n),
                       {Side::outside, tcp(kServer, connections[client], kAck).seq(5001).ack(1001)},
                       {Side::inside, udp(at(host(client), 80), kServer)}});
      ASSERT_TRUE(goes(*results[1], kServer, at(host(client), 80)));
      ASSERT_TRUE(goes(*results[2], exchanges[client], kServer));
    }
    EXPECT_TRUE(meets(inbound(slow[1]), kForward));
    connect("10.0.0.2:9", kServer);
    EXPECT_EQ(box().counters()[DropReason::table_full], 0U);
  }

  static constexpr unsigned kClients = 20;
};
INSTANTIATE_TEST_SUITE_P(Workers, Flood, testing::Values(1, 3));

TEST_P(Flood, OfSynsToAForwardEvictsOnlyItself) {
  run([](unsigned n) {
    return Arrival{Side::outside, tcp(at("192.0.2.1", 1 + n), "203.0.113.1:443")};
  });
  EXPECT_GT(box().counters().flows_evicted, 9 * kTableSize);
}

TEST_P(Flood, OfUdpFromOneHostEvictsOnlyItself) {
  run([](unsigned n) { return Arrival{Side::inside, udp(at("10.0.0.66", 1 + n), kStranger)}; });
  EXPECT_GT(box().counters().flows_evicted, 9 * kTableSize);
  EXPECT_LE(box().usage().mappings, kTableSize);
}

TEST_P(Flood, OfProbesCreatesNothing) {
  run([](unsigned n) {
    return Arrival{Side::outside, tcp(kStranger, at("203.0.113.1", 1000 + n * 26))};
  });
  EXPECT_EQ(box().counters()[DropReason::unsolicited], 10 * kTableSize);
  EXPECT_EQ(box().counters().flows_created, 2 * kClients + 1);
}

TEST_P(Flood, OfFragmentsStaysInItsSmallStore) {
  run([](unsigned n) {
    return Arrival{Side::outside,
                   udp(kStranger, "203.0.113.1:7").data(99).id(n).fragment(n % 2 * 64, 64)};
  });
  EXPECT_EQ(box().usage().held_fragments, GetParam() * Pipeline::kMaxHeld);
  EXPECT_EQ(box().counters()[DropReason::fragment_limit] + box().usage().held_fragments,
            5 * kTableSize);
}

}  // namespace
}  // namespace cuckoowall::test
