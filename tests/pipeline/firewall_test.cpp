#include "pipeline/explain.h"
#include "tests/pipeline/fixture.h"

namespace cuckoowall::test {
namespace {

ON_EVERY_WORKER_COUNT(Firewall);

constexpr const char* kRejectOutbound = "[rule no]\ndirection = outbound\naction = reject\n";

TEST_P(Firewall, IsStatefulAndChangesNothingWithoutNat) {
  start(firewall_rules());
  for (const auto& [client, server] : {std::pair(kA, kServer), std::pair(kA6, kServer6)}) {
    const Frame reply = udp(server, client).data(5);
    EXPECT_TRUE(meets(inbound(reply), "unsolicited"));
    EXPECT_EQ(outbound(udp(client, server)).frame, udp(client, server));
    EXPECT_TRUE(goes(inbound(reply), server, client));
    EXPECT_EQ(connect(client, server), client);
    outbound(ping(client, address_of(server)));
    EXPECT_TRUE(meets(inbound(pong(address_of(server), client)), kForward));
  }
}

TEST_P(Firewall, DecidesByTheFirstMatchAndCountsFlowsNotPackets) {
  start(nat_rules() + kWebForward +
        "[set bad]\naddresses = 198.51.100.64/26, 2001:db8:bad::/48\n"
        "[rule admin]\ndirection = outbound\nsource = 10.0.0.3\naction = allow\n"
        "[rule out]\ndirection = outbound\ndestination = @bad\naction = drop\nlog = yes\n"
        "[rule in]\ndirection = inbound\nsource = @bad\ndestination = 10.0.0.5\naction = drop\n");
  EXPECT_EQ(outbound(udp(kB, kStranger)).rule, "admin");
  EXPECT_TRUE(meets(outbound(udp(kB, kStranger)), kForward));
  EXPECT_TRUE(meets(outbound(udp(kA, kStranger)), "rule"));
  EXPECT_EQ(outbound(udp(kA6, "[2001:db8:bad::1]:9")).rule, "out");
  EXPECT_EQ(inbound(tcp(kStranger, "203.0.113.1:443")).rule, "in");
  EXPECT_TRUE(meets(inbound(tcp(kServer, "203.0.113.1:443")), kForward));
  EXPECT_EQ(box().counters().rule_hits, (std::vector<uint64_t>{1, 2, 1, 1}));
  ASSERT_EQ(box().events().size(), 3U);
  EXPECT_STREQ(box().events()[1].rule.data(), "out");
  EXPECT_EQ(to_string(box().events()[1].remote), kStranger);
}

TEST_P(Firewall, MatchesIcmpTypesOfBothFamilies) {
  start(firewall_rules() +
        "[firewall]\noutbound = drop\n"
        "[rule ping]\ndirection = outbound\nprotocol = icmp\nicmp_type = echo-request\naction = "
        "allow\n");
  EXPECT_TRUE(meets(outbound(ping(kA, "198.51.100.1")), kForward));
  EXPECT_TRUE(meets(outbound(ping(kA6, "2001:db8::1")), kForward));
  EXPECT_TRUE(meets(outbound(icmp("10.0.0.2", "198.51.100.1", icmp_type::kTimestampRequest, 5000)),
                    "default_policy"));
  EXPECT_EQ(box().usage().hosts, 2U);
}

TEST_P(Firewall, RejectsTcpWithAResetTheSenderAccepts) {
  start(nat_rules() + kRejectOutbound);
  for (const auto& [client, server] : {std::pair(kA, kServer), std::pair(kA6, kServer6)}) {
    const Result& result = outbound(tcp(client, server).seq(99).vlan(7));
    ASSERT_EQ(result.replies.size(), 1U);
    const Frame& reset = result.replies[0];
    EXPECT_EQ(reset.ip_payload(), tcp(server, client, kRst | kAck).ack(100).window(0).ip_payload());
    EXPECT_TRUE(reset.checksums_are_right());
    EXPECT_EQ(header_at<EthernetHeader>(reset.bytes().data()).destination, kSenderMac);
    EXPECT_EQ(header_at<VlanTag>(&reset.bytes()[14]).control.value(), 7);
  }
  EXPECT_EQ(box().usage().mappings, 0U);
}

TEST_P(Firewall, RejectsOtherProtocolsWithAnErrorOfBoundedSize) {
  start(nat_rules() + kRejectOutbound);
  const Frame v4 = outbound(udp(kA, kServer).data(1400)).replies.at(0);
  EXPECT_EQ(v4.source(), "203.0.113.1");
  EXPECT_EQ(v4.ip_payload(),
            icmp_error("203.0.113.1", udp(kA, kServer).data(1400), {3, 3, 0, 528}).ip_payload());
  const Frame v6 = outbound(ping(kA6, "2001:db8::1").data(1400)).replies.at(0);
  EXPECT_EQ(v6.view().ip_length(), 1280U);
  EXPECT_EQ(v6.view().icmp().code, 1);
  EXPECT_TRUE(v6.checksums_are_right());
}

TEST_P(Firewall, RejectsWithoutShowingAnInsideAddressAlsoInAHairpin) {
  start(nat_rules() + kWebForward + kMailStatic +
        "[rule no]\ndirection = inbound\naction = reject\n");
  EXPECT_EQ(inbound(tcp(kStranger, "203.0.113.1:443")).replies.at(0).source(), "203.0.113.1:443");
  EXPECT_EQ(inbound(udp(kStranger, "203.0.113.30:9")).replies.at(0).quote().destination(),
            "203.0.113.30:9");
  const Frame reset = outbound(tcp(kA, "203.0.113.1:443")).replies.at(0);
  EXPECT_EQ(reset.source(), "203.0.113.1:443");
  EXPECT_EQ(reset.destination(), kA);
}

TEST_P(Firewall, DoesNotAnswerALiveFrameFromOrToAGroupMacAddress) {
  start(nat_rules() + kRejectOutbound, Traffic::live);
  EXPECT_EQ(outbound(udp(kA, kServer)).replies.size(), 1U);
  for (const size_t mac : {0, 6}) {
    const Result& result = outbound(udp(kA, kServer).flip(mac, 1));
    EXPECT_TRUE(meets(result, "rule"));
    EXPECT_TRUE(result.replies.empty());
  }
}

TEST_P(Firewall, LimitsTheRateOfRejections) {
  start(nat_rules() + kRejectOutbound);
  for (unsigned n = 0; n < 1000; ++n) {
    outbound(udp(kA, kServer));
    box().wait(1ms);
  }
  EXPECT_EQ(box().counters().replies_sent, 50U + 99U);
  EXPECT_EQ(box().counters()[DropReason::rule], 1000U);
}

TEST_P(Firewall, DropsAddressesThatDoNotBelong) {
  const std::tuple<Side, std::string, std::string, const char*> cases[] = {
      {Side::inside, "192.168.1.1:1", kServer, "spoofed"},
      {Side::inside, "203.0.113.1:1", kServer, "spoofed"},
      {Side::inside, "[2001:db8::9]:1", kServer6, "spoofed"},
      {Side::outside, kB, "203.0.113.1:5000", "spoofed"},
      {Side::outside, "[fd00::3]:1", kA6, "spoofed"},
      {Side::outside, "203.0.113.1:1", "203.0.113.1:5000", "spoofed"},
      {Side::outside, kServer, "203.0.113.2:5000", "not_for_inside"},
      {Side::inside, kA, kB, "not_for_outside"},
      {Side::inside, kA, "224.0.0.251:5353", "multicast"},
      {Side::inside, "0.0.0.0:68", "255.255.255.255:67", "multicast"},
      {Side::inside, kA6, "[ff02::fb]:5353", "multicast"},
      {Side::inside, kA, "127.0.0.1:53", "unroutable"},
      {Side::inside, kA, "198.51.100.1:0", "unroutable"},
      {Side::outside, "224.0.0.1:1", "203.0.113.1:5000", "unroutable"},
      {Side::outside, "[fe80::1]:1", kA6, "unroutable"},
      {Side::outside, "[::ffff:10.0.0.1]:1", kA6, "unroutable"}};
  for (const auto& [side, source, destination, fate] : cases) {
    EXPECT_TRUE(meets(*box().burst({{side, udp(source, destination)}})[0], fate))
        << source << destination;
  }
  EXPECT_EQ(box().counters().flows_created, 0U);
}

TEST_P(Firewall, KeepsTagsOptionsAndPaddingButDropsSourceRoutes) {
  const std::string external = outbound(udp(kA, kServer)).source();
  const auto dress = [](const Frame& frame, int how) {
    if (how == 0) return frame.vlan(5);
    if (how == 1) return frame.vlan(5).vlan(6, ether_type::kQinQ);
    if (how == 2) return frame.ip_options({148, 4, 0, 0});
    std::vector<uint8_t> padded = frame.bytes();
    padded.resize(60, 0xee);
    return Frame(padded);
  };
  for (int how = 0; how < 4; ++how) {
    EXPECT_EQ(outbound(dress(udp(kA, kServer), how)).frame, dress(udp(external, kServer), how));
  }
  EXPECT_TRUE(
      meets(outbound(udp(kA, kServer).ip_options({1, 131, 7, 4, 192, 0, 2, 1})), "source_route"));
  EXPECT_TRUE(
      meets(outbound(udp(kA6, kServer6).extension(Protocol::routing, {0, 0, 0, 1, 0, 0, 0, 0})),
            "source_route"));
  EXPECT_TRUE(meets(outbound(udp(kA, kServer).flip(24)), "bad_checksum"));
  EXPECT_TRUE(meets(outbound(udp(kA, kServer).flip(12)), "not_ip"));
  EXPECT_TRUE(meets(outbound(arp_request("10.0.0.2", "10.0.0.1")), kForward));
}

TEST_P(Firewall, NeverExpiresAFlowEarlyNorMoreThanATickLate) {
  for (const auto& [text, timeout] : {std::pair("1s", 1s), {"300s", 300s}, {"24h", 86'400s}}) {
    for (const auto phase : {0ms, 1ms, 999ms, 1999ms}) {
      start(firewall_rules() + "[timeouts]\nudp = " + text + "\n").wait(phase);
      outbound(udp(kA, kServer));
      outbound(udp(kB, kServer));
      box().wait(timeout);
      EXPECT_TRUE(meets(inbound(udp(kServer, kA)), kForward));
      box().wait(2s);
      EXPECT_TRUE(meets(inbound(udp(kServer, kB)), "unsolicited"));
    }
  }
}

TEST_P(Firewall, RevivesNothingWhenTheClockJumpsByWholeWraps) {
  for (const auto jump : {Ticks(0x10000), Ticks(0x10000 * 1500)}) {
    const std::string external = outbound(udp(kA, kServer)).source();
    box().wait(jump);
    EXPECT_TRUE(meets(inbound(udp(kServer, external)), "unsolicited"));
    EXPECT_EQ(box().usage().mappings, 0U);
  }
}

TEST_P(Firewall, ExplainsWhatANewFlowWouldGet) {
  const auto policy = compile(nat_rules() + kWebForward + kRejectOutbound, {GetParam()});
  const Explanation in =
      explain(policy, Protocol::tcp, endpoint(kStranger), endpoint("203.0.113.1:443"));
  EXPECT_EQ(to_string(in.destination), "10.0.0.5:8443");
  EXPECT_EQ(policy->rule_name(in.rule), "web");
  const Explanation out = explain(policy, Protocol::icmp, endpoint(kA6), endpoint(kServer6));
  EXPECT_EQ(out.reason, DropReason::rule);
  EXPECT_TRUE(out.rejected);
}

}  // namespace
}  // namespace cuckoowall::test
