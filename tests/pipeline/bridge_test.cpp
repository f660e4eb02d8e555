// A bridge in a LAN: the switches' own protocols, and broadcast and multicast.

#include "tests/pipeline/fixture.h"

namespace cuckoowall::test {
namespace {

ON_EVERY_WORKER_COUNT(Bridge);

constexpr Mac kEveryone{0xff, 0xff, 0xff, 0xff, 0xff, 0xff};
constexpr Mac kStpGroup{0x01, 0x80, 0xc2, 0, 0, 0x00};
constexpr Mac kLacpGroup{0x01, 0x80, 0xc2, 0, 0, 0x02};
constexpr Mac kLldpGroup{0x01, 0x80, 0xc2, 0, 0, 0x0e};
constexpr Mac kPvstGroup{0x01, 0x00, 0x0c, 0xcc, 0xcc, 0xcd};
constexpr const char* kMulticast = "[firewall]\nmulticast = yes\n";

Frame to_mac(const Mac& destination, Frame frame) {
  std::ranges::copy(destination, frame.bytes().begin());
  return frame;
}

// `start` begins with the EtherType or length.
Frame ethernet(const Mac& destination, const std::vector<uint8_t>& start) {
  std::vector<uint8_t> bytes(60);
  std::ranges::copy(kSenderMac, bytes.begin() + sizeof(Mac));
  std::ranges::copy(start, bytes.begin() + 2 * sizeof(Mac));
  return to_mac(destination, Frame(bytes));
}

std::vector<Frame> switch_frames() {
  const Frame pvst = ethernet(kPvstGroup, {0, 46, 0xaa, 0xaa, 3, 0, 0, 0x0c, 0x01, 0x0b});
  return {ethernet(kStpGroup, {0, 38, 0x42, 0x42, 3}), pvst, pvst.vlan(10),
          ethernet(kLldpGroup, {0x88, 0xcc}), ethernet(kLacpGroup, {0x88, 0x09, 1})};
}

// What hosts and routers send to groups, from one IPv4 and one IPv6 address.
std::vector<Frame> group_packets(const std::string& v4, const std::string& v6) {
  return {to_mac(kEveryone, udp("0.0.0.0:68", "255.255.255.255:67")),
          to_mac(kEveryone, udp(v4 + ":137", "10.0.0.255:137")),
          udp(v4 + ":5353", "224.0.0.251:5353"),
          udp("[" + v6 + "]:5353", "[ff02::fb]:5353"),
          udp("[fe80::2]:546", "[ff02::1:2]:547"),
          ip(v4, "224.0.0.18", Protocol::vrrp).ttl(255),
          ip(v4, "224.0.0.5", Protocol::ospf).ttl(1),
          ip("fe80::2", "ff02::5", Protocol::ospf).ttl(1),
          ip(v4, "224.0.0.22", Protocol::igmp).ttl(1).ip_options({0x94, 4, 0, 0})};
}

testing::AssertionResult crosses(Box& box, Side from, const Frame& frame) {
  const Result& result = *box.burst({{from, frame}})[0];
  if (result.verdict != Verdict::forward) return testing::AssertionFailure() << result.fate();
  return testing::AssertionResult(result.egress != from && result.frame == frame);
}

TEST_P(Bridge, PassesSpanningTreeLldpAndLacpButARouterDoesNot) {
  for (const Frame& frame : switch_frames()) {
    for (const Side side : kSides) EXPECT_TRUE(crosses(box(), side, frame));
  }
  start(firewall_rules() + "address = 10.0.0.1/24\n[outside]\naddress = 203.0.113.1/24\n",
        Traffic::live);
  for (const Frame& frame : switch_frames()) {
    for (const Side side : kSides) EXPECT_TRUE(meets(*box().burst({{side, frame}})[0], "not_ip"));
  }
}

TEST_P(Bridge, LetsNothingElseThroughByTheirAddressesOrTypes) {
  start(firewall_rules());
  for (const Frame& frame :
       {ethernet(kReceiverMac, {0, 38, 0x42, 0x42, 3}), ethernet(kEveryone, {0x88, 0xcc}),
        ethernet({0x01, 0x80, 0xc2, 0, 0, 0x10}, {0x88, 0x09}),
        ethernet(kStpGroup, {0, 46, 0xaa, 0xaa, 3, 0, 0, 0, 0x08, 0x00}),  // IP in SNAP
        ethernet(kPvstGroup, {0, 46, 0xaa, 0xaa, 3, 0, 0, 0, 0x08, 0x00}),
        ethernet(kStpGroup, {0x88, 0x47, 0x42, 0x42, 3}),  // MPLS
        ethernet(kPvstGroup, {0x88, 0xcc}), Frame(switch_frames()[0].cut(16).bytes())}) {
    EXPECT_TRUE(meets(inbound(frame), "not_ip"));
  }
  EXPECT_TRUE(meets(inbound(to_mac(kStpGroup, udp(kStranger, kA))), "unsolicited"));
}

TEST_P(Bridge, PutsPacketsForGroupsToTheRulesOfTheirDirection) {
  for (const std::string direction : {"outbound", "inbound"}) {
    const Side side = direction == "outbound" ? Side::inside : Side::outside;
    const auto packets = side == Side::inside ? group_packets("10.0.0.2", "fd00::2")
                                              : group_packets("192.0.2.1", "2001:db8::1");
    const std::string closed = firewall_rules() + kMulticast + "outbound = drop\n";
    const std::string rule =
        "[rule lan]\naction = allow\nprotocol = udp, vrrp, ospf, igmp\ndirection = " + direction;
    start(closed + rule);
    for (const Frame& frame : packets) {
      EXPECT_TRUE(crosses(box(), side, frame)) << frame.destination();
      EXPECT_TRUE(crosses(box(), side, frame)) << frame.destination() << ", on its flow";
    }
    box().reload(closed);
    for (const Frame& frame : packets)
      EXPECT_FALSE(crosses(box(), side, frame)) << frame.destination();
  }
}

TEST_P(Bridge, PassesNoneOfThemWithoutTheKey) {
  const auto packets = group_packets("10.0.0.2", "fd00::2");
  start(firewall_rules() + kMulticast);
  for (const Frame& frame : packets) outbound(frame);
  box().reload(firewall_rules() + "[firewall]\ninbound = allow\n");
  for (const Frame& frame : packets)
    EXPECT_EQ(outbound(frame).verdict, Verdict::drop) << frame.destination();
  EXPECT_TRUE(meets(inbound(udp("192.0.2.1:67", "255.255.255.255:68")), "multicast"));
  EXPECT_TRUE(meets(inbound(udp("[fe80::1]:547", "[fe80::2]:546")), "unroutable"));
  EXPECT_EQ(box().flows().size(), 0U);
}

TEST_P(Bridge, CarriesDhcpInBothVersionsWithOneRuleForTheReplies) {
  start(firewall_rules() + kMulticast +
        "[rule dhcp]\ndirection = inbound\nprotocol = udp\ndestination_port = 68, 546\naction = "
        "allow\n");
  EXPECT_TRUE(crosses(box(), Side::inside, udp("0.0.0.0:68", "255.255.255.255:67")));
  EXPECT_TRUE(crosses(box(), Side::outside, udp("192.0.2.1:67", "255.255.255.255:68")));
  EXPECT_TRUE(crosses(box(), Side::outside, udp("192.0.2.1:67", "10.0.0.2:68")));
  EXPECT_TRUE(crosses(box(), Side::inside, udp("[fe80::2]:546", "[ff02::1:2]:547")));
  EXPECT_TRUE(crosses(box(), Side::outside, udp("[fe80::1]:547", "[fe80::2]:546")));
  EXPECT_TRUE(meets(inbound(udp("192.0.2.1:137", "255.255.255.255:137")), "unsolicited"));
  EXPECT_TRUE(meets(inbound(tcp("[fe80::1]:547", "[fe80::2]:22")), "unsolicited"));
}

TEST_P(Bridge, PassesTheFragmentsOfAnAdmittedMulticastDatagramOnly) {
  start(firewall_rules() + kMulticast);
  for (const Frame& datagram :
       {udp(kA, "224.0.0.251:5353"), udp("[fe80::2]:5353", "[ff02::fb]:5353")}) {
    for (const Frame& piece : datagram.data(100).fragments(48))
      EXPECT_TRUE(crosses(box(), Side::inside, piece));
  }
  for (const Frame& piece : udp(kServer, "224.0.0.251:5353").data(100).fragments(48)) {
    EXPECT_TRUE(meets(inbound(piece), "unsolicited"));
  }
}

TEST_P(Bridge, OpensNoWayBackInForASenderThatPosesAsTheGroup) {
  const std::string rules = firewall_rules() + kMulticast;
  start(rules);
  const auto packets = group_packets("10.0.0.2", "fd00::2");
  for (const Frame& frame : packets) ASSERT_TRUE(crosses(box(), Side::inside, frame));
  for (int round = 0; round < 3; ++round) {
    for (const Frame& frame : packets) {
      const Protocol protocol = frame.view().protocol;
      const Frame forged = protocol == Protocol::udp
                               ? udp(frame.destination(), frame.source())
                               : ip(frame.destination(), frame.source(), protocol);
      EXPECT_EQ(inbound(forged).verdict, Verdict::drop) << forged.source();
    }
    round == 0 ? box().reload(rules) : restart(rules);
  }
}

TEST_P(Bridge, StillChecksTheSourcesOfPacketsForGroups) {
  start(firewall_rules() + kMulticast + "inbound = allow\n");
  EXPECT_TRUE(meets(inbound(udp(kA, "224.0.0.251:5353")), "spoofed"));
  EXPECT_TRUE(meets(outbound(udp(kServer6, "[ff02::fb]:5353")), "spoofed"));
  EXPECT_TRUE(meets(inbound(udp("127.0.0.1:9", "255.255.255.255:9")), "unroutable"));
  EXPECT_TRUE(meets(inbound(tcp(kServer, "224.0.0.1:22")), "multicast"));
}

TEST_P(Bridge, WithNatLetsNoInsideAddressOutToAGroup) {
  start(nat_rules() + kMulticast + "inbound = allow\n");
  EXPECT_TRUE(meets(outbound(udp(kA, "224.0.0.251:5353")), "multicast"));
  EXPECT_TRUE(meets(inbound(to_mac(kEveryone, udp(kServer, "10.0.0.3:137"))), "untranslated"));
  EXPECT_TRUE(crosses(box(), Side::inside, udp(kA6, "[ff02::fb]:5353")));
}

}  // namespace
}  // namespace cuckoowall::test
