// Who gets room when a new flow meets a limit, as docs/floods.md gives it.

#include <functional>
#include <set>

#include "tests/pipeline/fixture.h"

namespace cuckoowall::test {
namespace {

constexpr unsigned kRoom = 8;

// Rules under which one host has room for kRoom flows, and what becomes of one more.
struct Limit {
  std::string rules;
  std::string_view refusal;
};

class Eviction : public BoxTest {
 protected:
  static Limit table() {
    const std::string flows = std::to_string(kRoom * GetParam());
    return {"[system]\nmax_flows = " + flows + "\nmax_flows_v6 = " + flows +
                "\n[inside]\nnetworks = 10.0.0.0/8, fd00::/8\n[nat]\npool = 203.0.113.1\n" +
                kFullCone,
            "table_full"};
  }
  static Limit address_ports() { return {cone() + "ports = 2000-2007\n", "ports_exhausted"}; }
  static Limit host_ports() { return {cone() + "max_ports_per_host = 8\n", "host_port_limit"}; }
  static Limit host_flows() {
    return {cone() + "[firewall]\nmax_flows_per_host = 8\n", "host_flow_limit"};
  }
  static std::string cone() { return nat_rules() + kFullCone; }

  // Runs `check` on a new box for each of the four limits.
  void at_every_limit(const std::function<void(std::string_view refusal)>& check) {
    for (const Limit& limit : {table(), address_ports(), host_ports(), host_flows()}) {
      SCOPED_TRACE(limit.refusal);
      start(limit.rules);
      check(limit.refusal);
    }
  }

  // The same at the two limits that IPv6 can meet.
  void at_ipv6_limits(const std::function<void(std::string_view refusal)>& check) {
    near_ = "[fd00::5]";
    far_ = "[2001:db8::1]";
    for (const Limit& limit : {table(), host_flows()}) {
      SCOPED_TRACE("IPv6, " + std::string(limit.refusal));
      start(limit.rules);
      check(limit.refusal);
    }
  }

  std::string near(unsigned port) const { return at(near_, port); }
  std::string far(unsigned port = 80) const { return at(far_, port); }

  std::set<unsigned> ports_at(Endpoint Tuple::* end) {
    std::set<unsigned> ports;
    for (const FlowInfo& flow : box().flows()) ports.insert((flow.tuple.*end).port);
    return ports;
  }

 private:
  std::string near_ = "10.0.0.5";
  std::string far_ = "198.51.100.1";
};
INSTANTIATE_TEST_SUITE_P(Workers, Eviction, worker_counts({1, 2, 3, 5}));

TEST_P(Eviction, TakesTheConnectionThatEndedFirstAndNeverALiveOne) {
  const auto check = [&](std::string_view refusal) {
    std::vector<Connection> connections;
    for (unsigned n = 0; n < kRoom; ++n) {
      ASSERT_TRUE(connections.emplace_back(Side::inside, near(100 + n), far()).open(box()));
    }
    connections[1].client(box(), kFin | kAck);  // the server may go on sending
    connections[5].close(box());
    connections[2].server(box(), kRst);
    connections[7].close(box());
    connections[0].client(box(), kRst);
    std::set<unsigned> expected = ports_at(&Tuple::inside);
    for (const unsigned ended : {5, 2, 7, 0}) {
      connect(near(200 + ended), far());
      expected.erase(100 + ended);
      expected.insert(200 + ended);
      EXPECT_EQ(ports_at(&Tuple::inside), expected);
    }
    EXPECT_TRUE(meets(outbound(tcp(near(300), far())), refusal));
    EXPECT_EQ(box().counters().flows_recycled, 4U);
    EXPECT_TRUE(meets(connections[1].server(box(), kAck, 10), kForward));
  };
  at_every_limit(check);
  at_ipv6_limits(check);
}

TEST_P(Eviction, TakesFlowsThatWereRefusedByAResetOrAnError) {
  const auto check = [&](std::string_view /*refusal*/) {
    const ErrorShape unreachable{static_cast<uint8_t>(far().starts_with('[') ? 1 : 3), 3};
    for (unsigned port = 1; port <= 9 * kRoom; ++port) {
      const Result& sent =
          outbound(port % 3 == 0 ? udp(near(port), far()) : tcp(near(port), far()));
      ASSERT_TRUE(meets(sent, kForward));
      const Frame refusal = port % 3 == 1 ? tcp(far(), sent.source(), kRst | kAck).ack(1)
                                          : icmp_error(far(), sent.frame, unreachable);
      ASSERT_TRUE(meets(inbound(refusal), kForward));
    }
    EXPECT_EQ(box().counters().flows_evicted, 0U);
  };
  at_every_limit(check);
  at_ipv6_limits(check);
}

TEST_P(Eviction, DoesNotMistakeOtherErrorsOrAWrongResetForARefusal) {
  start(host_flows().rules);
  for (unsigned port = 1; port <= kRoom; ++port) {
    const Result& syn = outbound(tcp(near(port), far()));
    inbound(icmp_error(far(), syn.frame));
    inbound(icmp_error(far(), syn.frame, {3, 4, 1400}));
    inbound(tcp(far(), syn.source(), kRst | kAck).ack(99));
    inbound(tcp(far(), syn.source(), kSyn | kAck).ack(port % 2));  // every other one is answered
    if (port % 2 == 1) inbound(icmp_error(far(), syn.frame, {3, 3}));
  }
  EXPECT_TRUE(meets(outbound(tcp(near(300), far())), "host_flow_limit"));
}

TEST_P(Eviction, TakesAnsweredDnsQueriesButNotASocketThatHasAskedAgain) {
  const auto check = [&](std::string_view refusal) {
    for (unsigned port = 1; port <= 4 * kRoom; ++port) {
      const Result& query = outbound(udp(near(port), far(53)));
      ASSERT_TRUE(meets(query, kForward));
      ASSERT_TRUE(goes(inbound(udp(far(53), query.source())), far(53), near(port)));
      if (port > 3 * kRoom) outbound(udp(near(port), far(53)));
    }
    EXPECT_EQ(box().counters().flows_recycled, 3 * kRoom);
    EXPECT_TRUE(meets(outbound(udp(near(300), far(53))), refusal));
  };
  at_every_limit(check);
  at_ipv6_limits(check);
}

TEST_P(Eviction, TakesFinishedFlowsBeforeUnprovenOnesAndThoseOldestFirst) {
  for (const Limit& limit : {table(), host_flows()}) {
    start(limit.rules);
    const std::string external = connect(near(1), far());
    for (unsigned port = 101; port <= 106; ++port) {
      Connection visit(Side::outside, far(port), external);
      visit.client(box(), kSyn);
      if (port % 2 == 1) visit.server(box(), kSyn | kAck);
    }
    Connection closed(Side::inside, near(2), far(81));
    ASSERT_TRUE(closed.open(box()) && closed.close(box()));
    connect(near(3), far());
    EXPECT_EQ(ports_at(&Tuple::remote), (std::set<unsigned>{80, 101, 102, 103, 104, 105, 106}));
    connect(near(4), far());
    inbound(tcp(far(107), external));
    EXPECT_EQ(ports_at(&Tuple::remote), (std::set<unsigned>{80, 103, 104, 105, 106, 107}));
  }
}

TEST_P(Eviction, FreesAPortThatOnlyHalfOpenVisitorsHold) {
  for (const Limit& limit : {address_ports(), host_ports()}) {
    start(limit.rules);
    std::vector<Connection> connections;
    for (unsigned n = 0; n < kRoom; ++n) {
      ASSERT_TRUE(connections.emplace_back(Side::inside, near(100 + n), far()).open(box()));
      inbound(tcp(far(100 + n), connections.back().client_as_seen()));
    }
    connections[3].close(box());
    connect(near(200), far());
    EXPECT_EQ(ports_at(&Tuple::remote),
              (std::set<unsigned>{80, 100, 101, 102, 104, 105, 106, 107}));
  }
}

TEST_P(Eviction, NeverLetsAVisitorPushOutAFlowThatWaitsForItsAnswer) {
  start(table().rules + kWebForward);
  std::vector<std::string> waiting;
  for (unsigned port = 1; port < kRoom; ++port) {
    waiting.push_back(outbound(udp(near(port), far())).source());
  }
  for (unsigned port = 1; port <= 10 * kRoom; ++port) {
    Connection visit(Side::outside, far(port), kPublicWeb);
    ASSERT_TRUE(meets(visit.client(box(), kSyn), kForward));
    visit.server(box(), (port % 2 == 0 ? kSyn : kRst) | kAck);
  }
  waiting.push_back(outbound(udp(near(kRoom), far())).source());
  EXPECT_TRUE(meets(inbound(tcp(kStranger, kPublicWeb)), "table_full"));
  for (const std::string& external : waiting)
    EXPECT_TRUE(meets(inbound(udp(far(), external)), kForward));
}

TEST_P(Eviction, LetsAnUnansweredFlowGiveWayToTheInsideOnlyInAFullTable) {
  at_every_limit([&](std::string_view refusal) {
    for (unsigned port = 1; port <= kRoom; ++port) outbound(tcp(near(port), far()));
    const bool gives_way = refusal == "table_full";
    EXPECT_TRUE(meets(outbound(tcp(near(300), far())), gives_way ? kForward : refusal));
    EXPECT_EQ(*ports_at(&Tuple::inside).begin(), gives_way ? 2U : 1U);
  });
}

TEST_P(Eviction, KeepsTheVisitorsOfAUdpServiceThroughASynFlood) {
  start(table().rules + kWebForward +
        "[forward game]\nprotocol = udp\nexternal = 203.0.113.1:777\ninternal = 10.0.0.5:777\n");
  inbound(udp(kStranger, "203.0.113.1:777"));
  outbound(udp(near(777), kStranger));
  for (unsigned port = 1; port <= 10 * kRoom; ++port) inbound(tcp(far(port), kPublicWeb));
  EXPECT_TRUE(ports_at(&Tuple::inside).contains(777));
}

TEST_P(Eviction, CountsStrangersTowardsTheirHostsLimitButNotTheVisitorsOfAForward) {
  start(host_flows().rules + kWebForward);
  const std::string external = connect(near(1), far());
  for (unsigned n = 1; n < 3 * kRoom; ++n) {
    EXPECT_EQ(Connection(Side::outside, far(100 + n), external).open(box()), n < kRoom);
    EXPECT_TRUE(Connection(Side::outside, far(100 + n), kPublicWeb).open(box()));
  }
  EXPECT_EQ(box().counters()[DropReason::host_flow_limit], 2 * kRoom);
  connect(kB, kServer);
}

TEST_P(Eviction, ClosesAMappingToStrangersOnceItsHostHasFallenSilent) {
  start(cone());
  const std::string external = outbound(udp(near(1), far())).source();
  box().wait(200s);
  EXPECT_TRUE(meets(inbound(udp(far(1), external)), kForward));
  box().wait(200s);
  EXPECT_TRUE(meets(inbound(udp(far(1), external)), kForward));
  EXPECT_TRUE(meets(inbound(udp(far(2), external)), "unsolicited"));
  EXPECT_TRUE(goes(outbound(udp(near(1), far(1))), external, far(1)));
  EXPECT_TRUE(meets(inbound(udp(far(2), external)), kForward));
}

TEST_P(Eviction, HoldsAHostToItsRateOfNewFlows) {
  start(cone() + "[firewall]\nmax_new_flows_per_host = 10\n");
  for (const auto& [address, server] : {std::pair("10.0.0.2", kServer), {"[fd00::2]", kServer6}}) {
    unsigned port = 0;
    const auto opened_of_twenty = [&, from = address, to = server] {
      unsigned opened = 0;
      for (int n = 0; n < 20; ++n)
        opened += outbound(udp(at(from, ++port), to)).verdict == Verdict::forward;
      return opened;
    };
    EXPECT_EQ(opened_of_twenty(), 10U);
    EXPECT_TRUE(meets(outbound(udp(at(address, 999), server)), "host_rate_limit"));
    EXPECT_TRUE(meets(outbound(udp(at(address, 1), server)), kForward));
    box().wait(300ms);
    EXPECT_EQ(opened_of_twenty(), 3U);
    box().wait(60s);
    EXPECT_EQ(opened_of_twenty(), 10U);
  }
}

TEST_P(Eviction, ChargesNeitherStrangersNorOtherHostsToAHostsRate) {
  start(cone() + "[firewall]\nmax_new_flows_per_host = 2\n");
  const std::string external = outbound(udp(kA, kServer)).source();
  for (unsigned n = 1; n <= 20; ++n) {
    EXPECT_TRUE(meets(inbound(udp(far(100 + n), external)), kForward));
    outbound(udp(kB, far(n)));
  }
  EXPECT_TRUE(meets(outbound(udp(kA, kStranger)), kForward));
}

}  // namespace
}  // namespace cuckoowall::test
