#include "tests/pipeline/fixture.h"

namespace cuckoowall::test {
namespace {

ON_EVERY_WORKER_COUNT(Icmp);

constexpr ErrorShape kNeedsFragmenting{.type = 3, .code = 4, .mtu = 1400};
constexpr ErrorShape kPortUnreachable{.type = 3, .code = 3};

TEST_P(Icmp, DeliversFragmentationNeededWithItsMtu) {
  connect(kA, kServer);
  const Frame big = tcp(kA, kServer, kAck).seq(1001).ack(5001).data(1460).dont_fragment();
  const Result& error = inbound(icmp_error("192.0.2.9", outbound(big).frame, kNeedsFragmenting));
  EXPECT_TRUE(goes(error, "192.0.2.9", "10.0.0.2"));
  EXPECT_EQ(error.frame, icmp_error("192.0.2.9", big, kNeedsFragmenting));
}

TEST_P(Icmp, RestoresTheIdentifierOfAQuotedEcho) {
  const Frame probe = ping("10.0.0.2:7", "198.51.100.1").data(20).ttl(3);
  const Result& sent = outbound(probe);
  ASSERT_NE(endpoint(sent.source()).port, 7);
  EXPECT_EQ(inbound(icmp_error("192.0.2.9", sent.frame)).frame, icmp_error("192.0.2.9", probe));
}

TEST_P(Icmp, TranslatesHoweverLittleIsQuoted) {
  for (const Frame& probe : {tcp(kA, kServer).data(7), udp(kA, kServer).data(19),
                             udp(kA, kServer).ip_options({7, 7, 4, 0, 0, 0, 0, 0}).data(19)}) {
    const Frame sent = outbound(probe).frame;
    for (const size_t quoted : {4, 5, 8, 9, 16, 18, 20, 27}) {
      const Result& error = inbound(icmp_error("192.0.2.9", sent, {.quoted = quoted}));
      EXPECT_EQ(error.frame, icmp_error("192.0.2.9", probe, {.quoted = quoted})) << quoted;
    }
    EXPECT_TRUE(meets(inbound(icmp_error("192.0.2.9", sent, {.quoted = 3})), "malformed"));
  }
}

TEST_P(Icmp, HidesInsideAddressesInAnOutboundError) {
  const Frame reply = udp(kServer, outbound(udp(kA, kServer)).source()).data(4);
  const Frame delivered = inbound(reply).frame;
  for (const char* sender : {"10.0.0.2", "10.9.9.1"}) {
    EXPECT_EQ(outbound(icmp_error(sender, delivered, kPortUnreachable)).frame,
              icmp_error("203.0.113.1", reply, kPortUnreachable));
  }
}

TEST_P(Icmp, HairpinsAnError) {
  start(nat_rules() + "filtering = endpoint-independent\n");
  const Frame sent = udp(kA, outbound(udp(kB, kServer)).source());
  const Result& error = outbound(icmp_error("10.0.0.3", outbound(sent).frame, kPortUnreachable));
  EXPECT_TRUE(goes(error, "203.0.113.1", "10.0.0.2"));
  EXPECT_EQ(error.frame.quote().source(), kA);
  EXPECT_EQ(error.frame.quote().destination(), sent.destination());
}

TEST_P(Icmp, HairpinsAPingToAStatic) {
  start(nat_rules() + kMailStatic + "[firewall]\ninbound = allow\n");
  const Result& request = outbound(ping(kA, "203.0.113.30"));
  EXPECT_EQ(address_of(request.source()), "203.0.113.1");
  EXPECT_TRUE(goes(request, request.source(), "10.0.0.25"));
  EXPECT_TRUE(goes(outbound(pong("10.0.0.25", request.source())), "203.0.113.30", kA));
}

TEST_P(Icmp, RelaysAnErrorFromARouterWithOnlyALinkLocalAddress) {
  const Frame sent = outbound(udp(kA, kServer)).frame;
  EXPECT_TRUE(
      goes(inbound(icmp_error("169.254.0.1", sent, kNeedsFragmenting)), "169.254.0.1", "10.0.0.2"));
  EXPECT_TRUE(meets(inbound(icmp_error("127.0.0.1", sent)), "unroutable"));
  EXPECT_TRUE(meets(inbound(udp("169.254.0.1:80", sent.source())), "unroutable"));
  EXPECT_TRUE(meets(outbound(icmp_error("169.254.0.1", udp(kServer, kA))), "unroutable"));
}

TEST_P(Icmp, KeepsExtensionsAndDoesNotVerifyTheQuotedTransportChecksum) {
  const auto extended_error = [](const Frame& offender) {
    const Frame damaged = offender.flip(offender.bytes().size() - 1);
    std::vector<uint8_t> message = icmp_error("192.0.2.9", damaged).ip_payload();
    message[5] = 128 / 4;
    message.resize(sizeof(IcmpHeader) + 128);
    for (const uint8_t byte : {0x20, 0, 0xde, 0xfa, 0, 4, 1, 1}) message.push_back(byte);
    return ip("192.0.2.9", offender.source(), Protocol::icmp, message);
  };
  const Frame probe = udp(kA, kServer).data(20);
  EXPECT_EQ(inbound(extended_error(outbound(probe).frame)).frame, extended_error(probe));
}

TEST_P(Icmp, RelaysErrorsOfUntranslatedFlowsFromAnyRouter) {
  start(nat_rules() + "exempt = 192.0.2.0/24\n");
  EXPECT_TRUE(
      meets(inbound(icmp_error("198.51.100.9", outbound(udp(kA, "192.0.2.1:9")).frame)), kForward));
  const Frame sent = outbound(udp(kA6, kServer6)).frame;
  for (const char* router : {"2001:db8:9::9", "fe80::1"}) {
    const Frame error = icmp_error(router, sent, {.type = icmpv6_type::kPacketTooBig, .mtu = 1280});
    EXPECT_TRUE(goes(inbound(error), router, "fd00::2"));
  }
}

TEST_P(Icmp, DropsErrorsThatAreDamagedOrAboutNoFlow) {
  const Frame sent = outbound(udp(kA, kServer)).frame;
  const Frame error = icmp_error("192.0.2.9", sent);
  EXPECT_TRUE(meets(inbound(error.flip(36)), "bad_checksum"));
  EXPECT_TRUE(meets(inbound(icmp_error("192.0.2.9", sent.flip(24))), "bad_checksum"));
  EXPECT_TRUE(
      meets(inbound(icmp_error("192.0.2.9", udp(sent.source(), kStranger))), "icmp_no_flow"));
  EXPECT_TRUE(meets(inbound(icmp_error("192.0.2.9", udp(kA, kServer))), "icmp_no_flow"));
  EXPECT_TRUE(meets(outbound(icmp_error("10.0.0.2", udp(kStranger, kA))), "icmp_no_flow"));
  EXPECT_TRUE(meets(outbound(icmp_error("10.0.0.2", error)), "icmp_no_flow"));
  const Frame to_a_bystander = ip("10.0.0.2", "192.0.2.200", Protocol::icmp,
                                  icmp_error("10.0.0.2", udp(kServer, kA)).ip_payload());
  EXPECT_TRUE(meets(outbound(to_a_bystander), "icmp_no_flow"));
}

TEST_P(Icmp, NeitherEndsNorRefreshesAFlowByAnError) {
  for (const auto& [first, timeout] : {std::pair(udp(kA, kServer), 300s),
                                       {tcp(kA, kServer), 240s},
                                       {ping(kA, "198.51.100.1"), 60s}}) {
    const Frame error = icmp_error("198.51.100.1", outbound(first).frame, kPortUnreachable);
    box().wait(timeout);
    EXPECT_TRUE(meets(inbound(error), kForward));
    EXPECT_TRUE(meets(inbound(error), kForward));
    box().wait(2s);
    EXPECT_TRUE(meets(inbound(error), "icmp_no_flow"));
  }
}

TEST_P(Icmp, KeepsQueriesApartByDirectionAndType) {
  start(firewall_rules());
  for (const char* asker : {"10.0.0.2:0", "10.0.0.2:9"}) {
    const uint16_t id = endpoint(asker).port;
    EXPECT_TRUE(meets(outbound(ping(asker, "198.51.100.1")), kForward));
    EXPECT_TRUE(meets(inbound(ping(at("198.51.100.1", id), "10.0.0.2")), "unsolicited"));
    EXPECT_TRUE(meets(outbound(pong("10.0.0.2", at("198.51.100.1", id))), "icmp_no_flow"));
    const Frame time = icmp("198.51.100.1", "10.0.0.2", icmp_type::kTimestampReply, id);
    EXPECT_TRUE(meets(inbound(time), "unsolicited"));
    outbound(icmp("10.0.0.2", "198.51.100.1", icmp_type::kTimestampRequest, id));
    EXPECT_TRUE(meets(inbound(time), kForward));
    EXPECT_TRUE(meets(inbound(pong("198.51.100.1", asker)), kForward));
  }
}

TEST_P(Icmp, GivesAnAllZeroReplyItsOnlyRightChecksum) {
  const std::string external = outbound(ping("10.0.0.2:0", "198.51.100.1")).source();
  EXPECT_TRUE(goes(inbound(pong("198.51.100.1", external)), "198.51.100.1", "10.0.0.2"));
}

TEST_P(Icmp, DropsRedirectsAndOtherTypes) {
  for (const uint8_t type : {4, 5, 9, 10, 17, 200}) {
    EXPECT_TRUE(meets(inbound(icmp("198.51.100.1", "203.0.113.1", type)), "icmp_type"));
    EXPECT_TRUE(meets(outbound(icmp("10.0.0.2", "198.51.100.1", type)), "icmp_type"));
  }
}

TEST_P(Icmp, BridgesOnlyTheNeighbourDiscoveryThatIsFromTheLink) {
  const Frame solicitation = icmp("fe80::1", "ff02::1:ff00:2", icmpv6_type::kNeighbourSolicitation);
  EXPECT_TRUE(meets(inbound(solicitation.ttl(255)), kForward));
  EXPECT_TRUE(meets(inbound(solicitation.ttl(254)), "icmp_type"));
  EXPECT_TRUE(meets(inbound(solicitation.data(64).ttl(255).fragment(0, 16)), "icmp_type"));
  const Frame report = icmp("fe80::2", "ff02::16", icmpv6_type::kListenerReportV2).ttl(1);
  EXPECT_TRUE(
      meets(outbound(report.extension(Protocol::hop_by_hop, {0, 0, 5, 2, 0, 0, 1, 0})), kForward));
}

}  // namespace
}  // namespace cuckoowall::test
