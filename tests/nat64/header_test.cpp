// How NAT64 translates a header (RFC 7915) and an address (RFC 6052).

#include <set>

#include "tests/nat64/fixture.h"

namespace cuckoowall::test {
namespace {

using Nat64Headers = Nat64Test;
ON_ONE_TO_FIVE_WORKERS(Nat64Headers);
using Nat64Prefixes = Nat64Test;
ON_ONE_TO_FIVE_WORKERS(Nat64Prefixes);

// ---- Headers

TEST_P(Nat64Headers, OfUdpAreTranslatedBothWays) {
  const std::string external = map();
  EXPECT_EQ(address_of(external), kPool);
  for (const size_t size : {0, 1, 2, 33, 1000}) {
    EXPECT_TRUE(
        becomes(outbound(udp(kHost, kServer64).data(size)), udp(external, kServer).data(size)));
    EXPECT_TRUE(
        becomes(inbound(udp(kServer, external).data(size)), udp(kServer64, kHost).data(size)));
  }
}

TEST_P(Nat64Headers, OfTcpAreTranslatedWithTheirOptions) {
  const auto syn = [](const std::string& from, const std::string& to, uint8_t flags) {
    return tcp(from, to, flags)
        .seq(1000)
        .ack(flags == kSyn ? 0 : 1001)
        .scale(7)
        .options({2, 4, 5, 160});
  };
  const Result& first = outbound(syn(kHost, kServer64, kSyn));
  const std::string external = first.source();
  EXPECT_TRUE(becomes(first, syn(external, kServer, kSyn)));
  EXPECT_TRUE(
      becomes(inbound(syn(kServer, external, kSyn | kAck)), syn(kServer64, kHost, kSyn | kAck)));
  for (const uint32_t number : {1001, 1102, 1203}) {
    const auto data = [&](const std::string& from, const std::string& to) {
      return tcp(from, to, kAck).seq(number).ack(1001).data(101);
    };
    EXPECT_TRUE(becomes(outbound(data(kHost, kServer64)), data(external, kServer)));
    EXPECT_TRUE(becomes(inbound(data(kServer, external)), data(kServer64, kHost)));
  }
}

TEST_P(Nat64Headers, OfAnEchoGetTheOtherVersionsTypeAndChecksum) {
  const std::string server = address_of(kServer);
  const std::string external = outbound(ping(kHost, embedded(server))).source();
  for (const size_t size : {0, 1, 56, 1000}) {
    EXPECT_TRUE(becomes(outbound(ping(kHost, embedded(server)).data(size)),
                        ping(external, server).data(size)));
    EXPECT_TRUE(becomes(inbound(pong(server, external).data(size)),
                        pong(embedded(server), kHost).data(size)));
  }
}

TEST_P(Nat64Headers, OfNoOtherIcmpMessagePass) {
  const std::string external = outbound(ping(kHost, kServer64)).source();
  for (unsigned type = 0; type < 256; ++type) {
    if (type != icmpv6_type::kEchoRequest) {
      const Frame message = icmp(kHost, kServer64, type, 5000).data(32).ttl(255);
      EXPECT_TRUE(is_dropped_silently(outbound(message))) << type;
    }
    if (type != icmp_type::kEchoReply) {
      const Frame message = icmp(kServer, external, type, endpoint(external).port).data(32);
      EXPECT_TRUE(is_dropped_silently(inbound(message))) << type;
    }
  }
}

TEST_P(Nat64Headers, OfOneVersionsIcmpInTheOthersPacketAreRefused) {
  const std::string external = outbound(ping(kHost, kServer64)).source();
  const auto request = ping("10.0.0.2:5000", kServer).ip_payload();
  EXPECT_EQ(outbound(ip(kHost, kServer64, Protocol::icmp, request)).verdict, Verdict::drop);
  const auto reply = pong(kServer64, at("[fd00::2]", endpoint(external).port)).ip_payload();
  EXPECT_EQ(inbound(ip(kServer, external, Protocol::icmpv6, reply)).verdict, Verdict::drop);
}

TEST_P(Nat64Headers, KeepTheTrafficClassAndHaveNoFlowLabel) {
  const std::string external = map();
  for (const uint8_t bits : {0x01, 0x03, 0x10, 0xb8, 0xff}) {
    EXPECT_TRUE(becomes(outbound(with_class(udp(kHost, kServer64), bits, 0xfffff)),
                        with_class(udp(external, kServer), bits)));
    EXPECT_TRUE(becomes(inbound(with_class(udp(kServer, external), bits)),
                        with_class(udp(kServer64, kHost), bits)));
  }
}

TEST_P(Nat64Headers, LoseOneHopInARouter) {
  start(router64(), Traffic::live);
  const std::string external = map();
  for (const uint8_t hops : {2, 64, 255}) {
    EXPECT_TRUE(
        becomes(outbound(udp(kHost, kServer64).ttl(hops)), udp(external, kServer).ttl(hops - 1)));
    EXPECT_TRUE(
        becomes(inbound(udp(kServer, external).ttl(hops)), udp(kServer64, kHost).ttl(hops - 1)));
  }
}

TEST_P(Nat64Headers, OnTheirLastHopEarnAnErrorInTheSendersVersion) {
  start(router64(), Traffic::live);
  for (const Frame& frame : {udp(kHost, kServer64), tcp(kHost, kServer64), ping(kHost, kServer64),
                             sized(udp(kHost, kServer64), 1500)}) {
    const Result& result = outbound(frame.ttl(1));
    ASSERT_TRUE(earns(result, frame.ttl(1), kExpired6));
    EXPECT_EQ(result.replies[0].source(), "fd00::1");
  }
  EXPECT_EQ(box().usage().mappings, 0U);
  const Frame answer = udp(kServer, map()).ttl(1);
  EXPECT_TRUE(earns(inbound(answer), answer, kExpired4));
}

TEST_P(Nat64Headers, LoseTheirExtensionsAndOptions) {
  const std::string external = map();
  const Frame plain = udp(kHost, kServer64).data(9);
  std::vector<uint8_t> longest(400);
  longest[1] = longest.size() / 8 - 1;
  const Frame options = plain.extension(Protocol::destination_options, kPadding);
  const Frame routed = options.extension(Protocol::routing, {0, 0, 4, 0, 0, 0, 0, 0});
  for (const Frame& frame : {options, routed, routed.extension(Protocol::hop_by_hop, kPadding),
                             plain.extension(Protocol::destination_options, longest)}) {
    EXPECT_TRUE(becomes(outbound(frame), udp(external, kServer).data(9)));
  }
  for (const auto& bytes :
       {kRecordRoute, std::vector<uint8_t>(20, 1), std::vector<uint8_t>(40, 1)}) {
    EXPECT_TRUE(becomes(inbound(udp(kServer, external).data(9).ip_options(bytes)),
                        udp(kServer64, kHost).data(9)));
  }
}

TEST_P(Nat64Headers, WithASourceRouteAreDropped) {
  const std::string external = map();
  const Frame routed = udp(kHost, kServer64).extension(Protocol::routing, {0, 0, 4, 1, 0, 0, 0, 0});
  EXPECT_TRUE(meets(outbound(routed), "source_route"));
  EXPECT_TRUE(meets(inbound(udp(kServer, external).ip_options({131, 7, 4, 192, 0, 2, 9, 0})),
                    "source_route"));
}

TEST_P(Nat64Headers, KeepTheirVlanTagsInABridge) {
  const std::string external = map();
  const auto tagged = [](Frame frame, int tags) {
    for (int tag = 1; tag <= tags; ++tag) frame = frame.vlan(tag);
    return frame;
  };
  for (const int tags : {1, 2, 4}) {
    EXPECT_TRUE(becomes(outbound(tagged(udp(kHost, kServer64), tags)),
                        tagged(udp(external, kServer), tags)));
    EXPECT_TRUE(becomes(inbound(tagged(udp(kServer, external), tags)),
                        tagged(udp(kServer64, kHost), tags)));
    EXPECT_TRUE(
        becomes(inbound(tagged(error(kFarRouter, udp(external, kServer), kExpired4), tags)),
                tagged(error(embedded(kFarRouter), udp(kHost, kServer64), kExpired6), tags)));
    const Result& cut_up = inbound(tagged(sized(udp(kServer, external), 3000), tags));
    ASSERT_EQ(cut_up.replies.size(), 2U);
    const size_t link_header = sizeof(EthernetHeader) + tags * sizeof(VlanTag);
    for (const Frame& piece : pieces_of(cut_up)) {
      EXPECT_TRUE(
          equals(piece.cut(link_header), tagged(udp(kServer64, kHost), tags).cut(link_header)));
    }
  }
}

TEST_P(Nat64Headers, DoNotTakeEthernetPaddingForData) {
  const std::string external = map();
  std::vector<uint8_t> padded = without_checksum(udp(kServer, external).data(1)).bytes();
  padded.resize(60, 0xee);
  const Result& result = inbound(Frame(padded));
  const Frame expected = udp(kServer64, kHost).data(1);
  ASSERT_TRUE(meets(result, kForward));
  EXPECT_TRUE(equals(result.frame.cut(expected.bytes().size()), expected));
}

TEST_P(Nat64Headers, OfAFrameThatACaptureCutAreTranslated) {
  const std::string external = map();
  const Result& out = outbound(udp(kHost, kServer64).data(900).cut(96));
  const Frame ipv4 = udp(external, kServer).data(900).id(id_of(out.frame));
  EXPECT_EQ(out.frame, ipv4.cut(76));
  EXPECT_EQ(inbound(udp(kServer, external).data(900).cut(96)).frame,
            udp(kServer64, kHost).data(900).cut(116));
}

TEST_P(Nat64Headers, ForbidFragmentingOnlyAbove1260Bytes) {
  const std::string external = map();
  EXPECT_TRUE(
      becomes(outbound(sized(udp(kHost, kServer64), 1280)), sized(udp(external, kServer), 1260)));
  EXPECT_TRUE(becomes(outbound(sized(udp(kHost, kServer64), 1281)),
                      sized(udp(external, kServer), 1261).dont_fragment()));
  const Frame extended = udp(kHost, kServer64).extension(Protocol::destination_options, kPadding);
  EXPECT_TRUE(becomes(outbound(sized(extended, 1288)), sized(udp(external, kServer), 1260)));
}

// A router may fragment these packets, and the server then tells them apart by nothing else.
TEST_P(Nat64Headers, GetIdentifiersThatSeldomRepeat) {
  std::set<uint16_t> seen;
  for (int round = 0; round < 50; ++round) {
    for (const std::string& host : {kHost, kSibling, kNeighbour, kWeb6})
      seen.insert(id_of(outbound(udp(host, kServer64)).frame));
  }
  EXPECT_GE(seen.size(), 198U);
}

TEST_P(Nat64Headers, GetAUdpChecksumWhereIpv4HasNone) {
  const std::string external = map();
  for (const size_t size : {0, 1, 500}) {
    EXPECT_TRUE(becomes(inbound(without_checksum(udp(kServer, external).data(size))),
                        udp(kServer64, kHost).data(size)));
  }
  const Result& large = inbound(without_checksum(udp(kServer, external).data(1400)));
  EXPECT_TRUE(equals(reassemble(pieces_of(large)), udp(kServer64, kHost).data(1400)));
}

// IPv6 allows this to tunnels (RFC 6935).
TEST_P(Nat64Headers, StayWithoutAUdpChecksumWhereIpv6HasNone) {
  const Result& result = outbound(without_checksum(udp(kHost, kServer64)));
  ASSERT_TRUE(meets(result, kForward));
  EXPECT_TRUE(equals(result.frame,
                     without_checksum(udp(result.source(), kServer).id(id_of(result.frame)))));
}

TEST_P(Nat64Headers, NeverTurnAUdpChecksumIntoNone) {
  const std::string external = map();
  // Data that equals the checksum of the datagram without it makes the sum come out as zero.
  const auto balanced = [](const Frame& frame, const Frame& model) {
    const Be16 word = with(model.data(2), [](const View& view) { store(view.payload + 8, Be16{}); })
                          .view()
                          .udp()
                          .checksum;
    return with(frame.data(2), [&](const View& view) { store(view.payload + 8, word); });
  };
  const Frame out4 = udp(external, kServer);
  const Frame in6 = udp(kServer64, kHost);
  ASSERT_EQ(balanced(out4, out4).view().udp().checksum.value(), 0xffff);
  EXPECT_TRUE(becomes(outbound(balanced(udp(kHost, kServer64), out4)), balanced(out4, out4)));
  const Frame in4 = balanced(udp(kServer, external), in6);
  EXPECT_TRUE(becomes(inbound(in4), balanced(in6, in6)));
  EXPECT_TRUE(becomes(inbound(without_checksum(in4)), balanced(in6, in6)));
}

TEST_P(Nat64Headers, LeaveADamagedPacketDetectablyDamaged) {
  const auto damaged = [](const Frame& frame) { return frame.data(9).flip(frame.bytes().size()); };
  const std::string external = map();
  const std::string pinger = outbound(ping(kHost, kServer64)).source();
  for (const Result* result :
       {&outbound(damaged(udp(kHost, kServer64))), &outbound(damaged(tcp(kHost, kServer64))),
        &outbound(damaged(ping(kHost, kServer64))), &inbound(damaged(udp(kServer, external))),
        &inbound(damaged(pong(kServer, pinger)))}) {
    ASSERT_TRUE(meets(*result, kForward));
    EXPECT_FALSE(result->frame.checksums_are_right());
  }
  const Frame error4 = error(kFarRouter, udp(external, kServer), kExpired4);
  EXPECT_TRUE(meets(inbound(damaged(error4)), "bad_checksum"));
  const Frame error6 = error(kHost, udp(kServer64, kHost), kExpired6);
  EXPECT_TRUE(meets(outbound(damaged(error6)), "bad_checksum"));
}

// ---- Prefixes

std::string under(const std::string& prefix) {
  return nat_rules() + "[nat64]\nprefix = " + prefix + "\n";
}

TEST_P(Nat64Prefixes, OfEveryLengthEmbedAsInTheRfcsTable) {
  const std::pair<const char*, const char*> table[] = {
      {"2001:db8::/32", "[2001:db8:c000:221::]:53"},
      {"2001:db8:100::/40", "[2001:db8:1c0:2:21::]:53"},
      {"2001:db8:122::/48", "[2001:db8:122:c000:2:2100::]:53"},
      {"2001:db8:122:300::/56", "[2001:db8:122:3c0:0:221::]:53"},
      {"2001:db8:122:344::/64", "[2001:db8:122:344:c0:2:2100:0]:53"},
      {"2001:db8:122:344::/96", "[2001:db8:122:344::192.0.2.33]:53"}};
  const std::string server4 = "192.0.2.33:53";
  for (const auto& [prefix, server6] : table) {
    SCOPED_TRACE(prefix);
    start(under(prefix));
    const Result& query = outbound(udp(kHost, server6));
    ASSERT_TRUE(becomes(query, udp(query.source(), server4)));
    EXPECT_TRUE(becomes(inbound(udp(server4, query.source())), udp(server6, kHost)));
    EXPECT_TRUE(becomes(inbound(error(server4, query.frame, kExpired4)),
                        error(server6, udp(kHost, server6), kExpired6)));
  }
}

TEST_P(Nat64Prefixes, IgnoreTheSuffix) {
  start(under("2001:db8:122::/48"));
  const Result& result = outbound(udp(kHost, "[2001:db8:122:c000:2:2100:0:7]:53"));
  EXPECT_TRUE(becomes(result, udp(result.source(), "192.0.2.33:53")));
}

TEST_P(Nat64Prefixes, LeaveOtherIpv6Alone) {
  for (const char* server : {"[2001:db8::1]:80", "[2001:db8:64::1:c633:6401]:80",
                             "[2001:db8:65::c633:6401]:80", "[64:ff9b::c633:6401]:80"}) {
    EXPECT_TRUE(becomes(outbound(udp(kHost, server)), udp(kHost, server)));
    EXPECT_TRUE(becomes(inbound(udp(server, kHost)), udp(server, kHost)));
  }
  EXPECT_EQ(box().usage().mappings, 0U);
}

// These frames never leave the test, so global addresses do no harm.
TEST_P(Nat64Prefixes, TheWellKnownOneIsOnlyForGlobalAddresses) {
  start(nat_rules() + kFullCone + "[nat64]\nprefix = 64:ff9b::/96\n");
  const auto well_known = [](const std::string& ipv4) { return "[64:ff9b::" + ipv4 + "]:53"; };
  std::string external;
  for (const std::string global : {"100.63.255.255", "100.128.0.0", "172.32.0.1", "192.0.3.1",
                                   "198.20.0.1", "223.255.255.1"}) {
    external = outbound(udp(kHost, well_known(global))).source();
    EXPECT_TRUE(becomes(inbound(udp(at(global, 53), external)), udp(well_known(global), kHost)));
  }
  for (const std::string local : {"100.64.0.1", "172.31.0.1", "192.168.0.1", "192.0.0.170",
                                  "192.0.2.1", "198.19.0.1", "198.51.100.1", "240.0.0.1"}) {
    EXPECT_EQ(outbound(udp(kHost, well_known(local))).verdict, Verdict::drop) << local;
    EXPECT_EQ(inbound(udp(at(local, 53), external)).verdict, Verdict::drop) << local;
  }
  EXPECT_EQ(box().usage().flows_v4, 6U);
}

// Routers on the way often have private addresses, and path MTU discovery needs their errors.
TEST_P(Nat64Prefixes, TheWellKnownOneStillCarriesAPrivateRoutersError) {
  start(under("64:ff9b::/96"));
  const Frame sent = sized(udp(kHost, "[64:ff9b::100.128.0.1]:53"), 1500);
  const Result& result = inbound(error("192.168.0.1", outbound(sent).frame, too_big4(1400)));
  ASSERT_TRUE(meets(result, kForward));
  EXPECT_NE(result.source(), "64:ff9b::c0a8:1");
  EXPECT_TRUE(becomes(result, error(result.source(), sent, too_big6(1420))));
}

}  // namespace
}  // namespace cuckoowall::test
