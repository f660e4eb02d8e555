// NAT64 in hairpins, and in a box with routes.

#include "tests/nat64/fixture.h"

namespace cuckoowall::test {
namespace {

using Nat64Hairpins = Nat64Test;
ON_ONE_TO_FIVE_WORKERS(Nat64Hairpins);
using Nat64Routing = Nat64Test;
ON_ONE_TO_FIVE_WORKERS(Nat64Routing);

// ---- Hairpins

const std::string kBothForwards =
    kWebForward6 +
    "[forward web]\nprotocol = tcp, udp\nexternal = 203.0.113.1:443\ninternal = " + kWeb + "\n";

struct Hairpin {
  std::string client;
  std::string server;
  std::string external;  // the server's

  std::string dialled() const { return for_host(client, external); }
};

const Hairpin kHairpins[] = {{kHost, kWeb6, kPublicWeb6},
                             {kHost, kWeb, kPublicWeb},
                             {kA, kWeb6, kPublicWeb6},
                             {kA, kWeb, kPublicWeb}};

TEST_P(Nat64Hairpins, ReachAForwardFromThePublicEndpointInAnyMixOfVersions) {
  for (const Hairpin& one : kHairpins) {
    SCOPED_TRACE(one.client + " to " + one.server);
    start(router64(kBothForwards), Traffic::live);
    const std::string external = outbound(tcp(one.client, for_host(one.client, kServer))).source();
    const std::string seen = for_host(one.server, external);
    for (const auto& [flags, number] :
         {std::pair<uint8_t, uint32_t>{kSyn, 0}, {kAck, 1}, {kAck, 1}}) {
      const auto segment = [&](const std::string& from, const std::string& to, uint8_t more) {
        return tcp(from, to, flags | more).seq(number).ack(((flags | more) & kAck) != 0);
      };
      const Result& there = outbound(segment(one.client, one.dialled(), 0));
      EXPECT_TRUE(becomes(there, segment(seen, one.server, 0).ttl(63)));
      EXPECT_EQ(there.egress, Side::inside);
      EXPECT_TRUE(becomes(outbound(segment(one.server, seen, kAck)),
                          segment(one.dialled(), one.client, kAck).ttl(63)));
    }
    expect_nothing_left(box());
  }
}

TEST_P(Nat64Hairpins, JoinTwoMappingsOnceBothHavePunchedAHole) {
  for (const std::string& peer : {kSibling, kNeighbour, kB}) {
    start(bridge64());
    const std::string own = map();
    const std::string other = outbound(udp(peer, for_host(peer, kServer))).source();
    EXPECT_TRUE(meets(outbound(udp(kHost, embedded(other))), "unsolicited"));
    EXPECT_TRUE(goes(outbound(udp(peer, for_host(peer, own))), embedded(other), kHost));
    EXPECT_TRUE(goes(outbound(udp(kHost, embedded(other))), for_host(peer, own), peer));
  }
}

TEST_P(Nat64Hairpins, CarryErrorsAndFragments) {
  for (const Hairpin& one : kHairpins) {
    SCOPED_TRACE(one.client + " to " + one.server);
    start(bridge64(kBothForwards));
    const Frame sent = udp(one.client, one.dialled()).data(30);
    const Frame arrived = outbound(sent).frame;
    const auto closed = [](const std::string& host) {
      return is_ipv6(host) ? kPortUnreachable6 : Message{3, 3};
    };
    const Result& back = outbound(error(one.server, arrived, closed(one.server)));
    ASSERT_TRUE(goes(back, address_of(one.dialled()), address_of(one.client)));
    EXPECT_EQ(message_of(back.frame), closed(one.client));
    EXPECT_EQ(back.frame.quote().ip_payload(), sent.ip_payload());

    const auto fragments = sent.data(2000).fragments(1448);
    const Result& last = outbound(fragments[1]);
    std::vector<Frame> pieces = pieces_of(outbound(fragments[0]));
    pieces.push_back(checked(last).frame);
    EXPECT_TRUE(equals(reassemble(pieces), udp(arrived.source(), one.server).data(30).data(2000)));
  }
}

TEST_P(Nat64Hairpins, AreRefusedInTheSendersVersion) {
  for (const Hairpin& one : kHairpins) {
    SCOPED_TRACE(one.client + " to " + one.server);
    start(router64(kBothForwards + rule("no", "inbound", "", "reject")), Traffic::live);
    const Frame sent = udp(one.client, one.dialled());
    const Result& refused = outbound(sent);
    ASSERT_EQ(refused.replies.size(), 1U);
    EXPECT_EQ(message_of(refused.replies[0]),
              (is_ipv6(one.client) ? kPortUnreachable6 : Message{3, 3}));
    EXPECT_EQ(refused.replies[0].destination(), address_of(one.client));
    EXPECT_EQ(refused.replies[0].quote().ip_payload(), sent.ip_payload());
    EXPECT_TRUE(refused.replies[0].checksums_are_right());
    const Result& reset = outbound(tcp(one.client, one.dialled()));
    ASSERT_EQ(reset.replies.size(), 1U);
    EXPECT_EQ(reset.replies[0].source(), one.dialled());
    EXPECT_EQ(reset.replies[0].destination(), one.client);
    EXPECT_TRUE(reset.replies[0].checksums_are_right());
  }
}

TEST_P(Nat64Hairpins, FitTheLinkOrEarnAnError) {
  start(router64(kBothForwards, 1500, 1300), Traffic::live);
  const Result& full = outbound(sized(udp(kHost, embedded(kPublicWeb6)), 1500));
  EXPECT_TRUE(becomes(full, sized(udp(full.source(), kWeb6), 1500).ttl(63)));
  const Frame grows = sized(udp(kA, kPublicWeb6), 1500).dont_fragment();
  const Result& refused = outbound(grows);
  ASSERT_EQ(refused.replies.size(), 1U);
  EXPECT_EQ(message_of(refused.replies[0]), (Message{3, 4, 1480}));
  EXPECT_EQ(refused.replies[0].quote().source(), kA);
}

TEST_P(Nat64Hairpins, CarryAPingToAStatic) {
  start(bridge64(kMailStatic + rule("ping", "inbound", "protocol = icmp\n")));
  const Result& request = outbound(ping(kHost, embedded("203.0.113.30")));
  ASSERT_TRUE(goes(request, request.source(), "10.0.0.25"));
  EXPECT_EQ(address_of(request.source()), kPool);
  EXPECT_TRUE(goes(outbound(pong("10.0.0.25", request.source())), embedded("203.0.113.30"), kHost));
}

// ---- A box with routes

const std::string kDmzHost = "[fd00:1::5]:8443";
const std::string kRouted = kOffice + kGateway + kNat64 + "[nat]\n";

TEST_P(Nat64Routing, FollowsTheIpv4RoutesOutAndTheIpv6RoutesIn) {
  start(kRouted +
            "[route far]\ndestination = 198.51.100.64/26\ngateway = 203.0.113.253\n"
            "[route branch]\ndestination = fd00:8::/32\ngateway = fd00:1::fe\n"
            "[route hole]\ndestination = 192.0.2.0/24\ngateway = blackhole\n",
        Traffic::live);
  EXPECT_TRUE(converses(box(), "inside", kHost, "outside", kServer64));
  EXPECT_TRUE(converses(box(), "dmz", kDmzHost, "outside", kServer64));
  const Result& out = checked(box().from("dmz", udp("[fd00:8::9]:5000", embedded(kStranger))));
  EXPECT_TRUE(leaves(out, "outside", "203.0.113.253"));
  EXPECT_TRUE(leaves(inbound(udp(kStranger, out.source())), "dmz", "fd00:1::fe"));
  EXPECT_TRUE(leaves(inbound(error(kFarRouter, out.frame, {11, 0})), "dmz", "fd00:1::fe"));
  EXPECT_TRUE(meets(outbound(udp(kHost, embedded("192.0.2.7:80"))), "blackhole"));
}

TEST_P(Nat64Routing, ChecksTheSourceAgainstItsInterfaceAndTheSizeAgainstItsMtu) {
  start(kRouted, Traffic::live);
  const std::string external = box().from("dmz", udp(kDmzHost, kServer64)).source();
  EXPECT_TRUE(meets(checked(box().from("inside", udp(kDmzHost, kServer64))), "spoofed"));
  EXPECT_TRUE(meets(checked(box().from("guests", udp(kHost, kServer64))), "spoofed"));
  const Frame answer = udp(kServer, external).dont_fragment();
  EXPECT_TRUE(leaves(inbound(sized(answer, 1380)), "dmz"));
  EXPECT_TRUE(earns(inbound(sized(answer, 1381)), sized(answer, 1381), {3, 4, 1380}));
}

TEST_P(Nat64Routing, MatchesRulesByInterface) {
  start(kRouted + "[forward dmz]\nprotocol = tcp\nexternal = :443\ninternal = " + kDmzHost + "\n" +
            rule("out", "outbound", "from = dmz\n", "drop") +
            rule("in", "inbound", "to = dmz\nsource = 198.51.100.99\n", "drop"),
        Traffic::live);
  EXPECT_EQ(box().from("dmz", udp(kDmzHost, kServer64)).rule, "out");
  EXPECT_TRUE(leaves(outbound(udp(kHost, kServer64)), "outside", "203.0.113.254"));
  EXPECT_EQ(inbound(tcp(kStranger, "203.0.113.2:443")).rule, "in");
  EXPECT_TRUE(converses(box(), "outside", kServer, "dmz", "203.0.113.2:443"));
  EXPECT_TRUE(converses(box(), "inside", kHost, "dmz", embedded("203.0.113.2:443")));
  EXPECT_TRUE(converses(box(), "guests", kGuest, "dmz", "203.0.113.2:443"));
}

TEST_P(Nat64Routing, LeavesByTheUplinkOfTheHostsPool) {
  start(kRouted +
            "[interface wan2]\nside = outside\naddress = 192.0.2.2/24\ngateway = 192.0.2.1\nmetric "
            "= 5\n"
            "[pool dmz]\naddresses = 192.0.2.8\nhosts = fd00:1::/64\ninterface = wan2\n",
        Traffic::live);
  const Result& result = box().from("dmz", udp(kDmzHost, kServer64));
  EXPECT_TRUE(leaves(result, "wan2", "192.0.2.1"));
  EXPECT_EQ(address_of(result.source()), "192.0.2.8");
  EXPECT_TRUE(converses(box(), "dmz", kDmzHost, "wan2", kServer64));
  EXPECT_TRUE(converses(box(), "inside", kHost, "outside", kServer64));
}

TEST_P(Nat64Routing, AnswersInIpv6WhenThereIsNoIpv4Route) {
  start(kOffice + "gateway = 2001:db8:f::1\n" + kNat64 + "[nat]\n", Traffic::live);
  EXPECT_TRUE(earns(outbound(udp(kHost, kServer64)), udp(kHost, kServer64), {1, 0}));
}

TEST_P(Nat64Routing, GivesLinuxNothingThatWasTranslated) {
  start(kOffice + kGateway + "kernel = wan0\n" + kNat64 + "[nat]\n[firewall]\nlocal = allow\n",
        Traffic::live);
  EXPECT_EQ(inbound(tcp(kServer, "203.0.113.2:22")).interface, "linux");
  for (const Frame& frame :
       {tcp(kHost, embedded("203.0.113.2:22")), ping(kHost, embedded("203.0.113.2")),
        udp(kHost, embedded("10.0.0.1:53"))}) {
    EXPECT_EQ(outbound(frame).verdict, Verdict::drop) << hex(frame);
  }
}

}  // namespace
}  // namespace cuckoowall::test
