// Path MTU and fragments through NAT64.

#include <set>

#include "tests/nat64/fixture.h"

namespace cuckoowall::test {
namespace {

using Nat64Sizes = Nat64Test;
ON_ONE_TO_FIVE_WORKERS(Nat64Sizes);
using Nat64Fragments = Nat64Test;
ON_ONE_TO_FIVE_WORKERS(Nat64Fragments);

// ---- Sizes

TEST_P(Nat64Sizes, AnIpv4PathsMtuGrowsBy20AndIsNeverBelow1280) {
  start(router64("", 9000, 9000), Traffic::live);
  const Frame left = outbound(sized(udp(kHost, kServer64), 9000)).frame;
  const std::pair<uint32_t, uint32_t> table[] = {{68, 1280},   {576, 1280},  {1260, 1280},
                                                 {1261, 1281}, {1492, 1512}, {8000, 8020}};
  for (const auto& [reported, expected] : table) {
    EXPECT_EQ(message_of(inbound(error(kFarRouter, left, too_big4(reported))).frame),
              too_big6(expected));
  }
}

TEST_P(Nat64Sizes, AnOldRoutersMissingMtuIsGuessedFromThePlateaus) {
  start(router64("", 9000, 9000), Traffic::live);
  const std::string external = map();
  // RFC 1191's plateaus are 1006, 1492, 2002, 4352 and 8166. The IPv6 packet may be 20 longer.
  const std::pair<size_t, uint32_t> table[] = {{1300, 1280}, {1492, 1280}, {1493, 1512},
                                               {2002, 1512}, {4000, 2022}, {8980, 8186}};
  for (const auto& [length, expected] : table) {
    const Frame left = sized(udp(external, kServer), length).dont_fragment();
    EXPECT_EQ(message_of(inbound(error(kFarRouter, left, too_big4(0))).frame), too_big6(expected))
        << length;
  }
}

TEST_P(Nat64Sizes, AnIpv6PathsMtuShrinksBy20OrWithAFragmentHeaderBy28) {
  start(router64("", 9000, 9000), Traffic::live);
  map();
  const Frame arrived = sized(udp(kServer64, kHost), 9000);
  for (const uint32_t mtu : {1280, 1500, 8000}) {
    EXPECT_EQ(message_of(outbound(error("fd00::fe", arrived, too_big6(mtu))).frame),
              too_big4(mtu - 20));
    EXPECT_EQ(
        message_of(outbound(error("fd00::fe", arrived.fragment(0, 8800), too_big6(mtu))).frame),
        too_big4(mtu - 28));
  }
}

TEST_P(Nat64Sizes, AReportedMtuIsNoMoreThanTheBoxsOwnLinksCarry) {
  for (const auto& [inside, outside, most] :
       {std::tuple{1400U, 1500U, 1400U}, {1500U, 1400U, 1420U}}) {
    start(router64("", inside, outside), Traffic::live);
    const Frame left = udp(map(), kServer);
    EXPECT_EQ(message_of(inbound(error(kFarRouter, left, too_big4(65535))).frame), too_big6(most));
    for (const uint32_t mtu : {1500U, 0x10000U + 600, ~0U}) {
      EXPECT_EQ(message_of(outbound(error(kHost, udp(kServer64, kHost), too_big6(mtu))).frame),
                too_big4(most - 20));
    }
  }
}

TEST_P(Nat64Sizes, AnIpv4PacketThatOutgrowsTheLinkEarnsAnError) {
  for (const std::string& rules : {router64(), bridge64()}) {
    start(rules, Traffic::live);
    const Frame answer = udp(kServer, map()).dont_fragment();
    const Result& fits = inbound(sized(answer, 1480));
    EXPECT_TRUE(goes(fits, kServer64, kHost));
    EXPECT_EQ(fits.frame.view().ip_length(), 1500U);
    EXPECT_TRUE(earns(inbound(sized(answer, 1481)), sized(answer, 1481), too_big4(1480)));
  }
}

TEST_P(Nat64Sizes, AnIpv6PacketMayBe20LongerThanTheIpv4Link) {
  start(router64("", 1500, 1400), Traffic::live);
  const Frame frame = udp(kHost, kServer64);
  for (int has_flow = 0; has_flow < 2; ++has_flow) {
    EXPECT_TRUE(earns(outbound(sized(frame, 1421)), sized(frame, 1421), too_big6(1420)));
    EXPECT_EQ(outbound(sized(frame, 1420)).frame.view().ip_length(), 1400U);
  }
}

// The link layer fragments what the pipeline forwards without DF.
TEST_P(Nat64Sizes, AnIpv4LinkBelow1280GetsPacketsThatItMayFragment) {
  start(router64("", 1500, 576), Traffic::live);
  const std::string external = map();
  const Frame frame = udp(kHost, kServer64);
  EXPECT_TRUE(earns(outbound(sized(frame, 1281)), sized(frame, 1281), too_big6(1280)));
  EXPECT_TRUE(becomes(outbound(sized(frame, 1280)), sized(udp(external, kServer), 1260).ttl(63)));
}

TEST_P(Nat64Sizes, AFragmentablePacketIsCutToTheLowestMtu) {
  for (const unsigned lowest : {1280, 1400, 1500}) {
    start(nat_rules() + kNat64 +
          (lowest == 1280 ? "" : "lowest_mtu = " + std::to_string(lowest) + "\n"));
    const std::string external = map();
    EXPECT_TRUE(becomes(inbound(sized(udp(kServer, external), lowest - 20)),
                        sized(udp(kServer64, kHost), lowest)));
    for (const size_t length : {lowest - 19, 1500U, 2484U, 2485U, 9000U}) {
      const auto pieces = pieces_of(inbound(sized(udp(kServer, external), length).id(0xabcd)));
      EXPECT_TRUE(equals(reassemble(pieces), sized(udp(kServer64, kHost), length + 20))) << length;
      for (const Frame& piece : pieces) {
        EXPECT_LE(piece.view().ip_length(), lowest);
        EXPECT_EQ(piece.view().fragment_id, 0xabcdU);
        EXPECT_EQ(piece.view().more_fragments, &piece != &pieces.back());
      }
    }
  }
}

TEST_P(Nat64Sizes, TheInsideLinkCountsIfItIsBelowTheLowestMtu) {
  std::string rules = router64("", 1300);
  rules.insert(rules.find("[nat]"), "lowest_mtu = 1500\n");
  start(rules, Traffic::live);
  const auto pieces = pieces_of(inbound(sized(udp(kServer, map()), 1400)));
  ASSERT_EQ(pieces.size(), 2U);
  for (const Frame& piece : pieces) {
    EXPECT_LE(piece.view().ip_length(), 1300U);
    EXPECT_EQ(hops_of(piece), 63U);
  }
}

TEST_P(Nat64Sizes, TcpAndEchoesAreCutLikeUdp) {
  const std::string pinger = outbound(ping(kHost, kServer64)).source();
  EXPECT_TRUE(equals(reassemble(pieces_of(inbound(pong(kServer, pinger).data(1400)))),
                     pong(kServer64, kHost).data(1400)));
  const std::string external = outbound(tcp(kHost, kServer64)).source();
  const auto answer = [](const std::string& from, const std::string& to) {
    return tcp(from, to, kSyn | kAck).ack(1).data(1400);
  };
  EXPECT_TRUE(
      equals(reassemble(pieces_of(inbound(answer(kServer, external)))), answer(kServer64, kHost)));
}

TEST_P(Nat64Sizes, EveryPacketOfAFullBurstCanBeCut) {
  const Frame answer = udp(kServer, map()).data(2900);
  for (const Result* result : box().burst({kMaxPackets, {Side::outside, answer}})) {
    ASSERT_TRUE(meets(*result, kForward));
    EXPECT_TRUE(equals(reassemble(pieces_of(*result)), udp(kServer64, kHost).data(2900)));
  }
}

Frame offering(const Frame& syn, unsigned mss) {
  return syn.options({2, 4, static_cast<uint8_t>(mss >> 8), static_cast<uint8_t>(mss)});
}

unsigned mss_of(const Frame& syn) {
  return load<Be16>(syn.view().payload + sizeof(TcpHeader) + 2).value();
}

const std::string kProxied =
    kWebForward6 + "syn_proxy = yes\n" + tcp_rule("outbound", 80, "allow") + "syn_proxy = yes\n";

TEST_P(Nat64Sizes, TheSynProxyOffersAnMssForTheLongerHeader) {
  start(router64(kProxied), Traffic::live);
  EXPECT_EQ(mss_of(inbound(tcp(kStranger, kPublicWeb6)).replies.at(0)), 1440U);
  start(router64(kProxied + "[firewall]\ntcp_mtu = 1400\n"), Traffic::live);
  for (const auto& [side, client, server] :
       {std::tuple{Side::inside, kHost, kServer64}, {Side::outside, kStranger, kPublicWeb6}}) {
    const Frame cookie =
        box().burst({{side, offering(tcp(client, server), 1440)}})[0]->replies.at(0);
    EXPECT_EQ(mss_of(cookie), 1340U);
    const Frame ack = tcp(client, server, kAck).seq(1).ack(sequence_of(cookie) + 1);
    EXPECT_EQ(mss_of(box().burst({{side, ack}})[0]->replies.at(0)), 1340U);
  }
}

// A sender ignores an error that quotes other sequence numbers than its own.
TEST_P(Nat64Sizes, AProxiedSegmentThatOutgrowsTheLinkIsQuotedAsItWasSent) {
  for (const std::string& rules : {router64(kProxied), bridge64(kProxied)}) {
    start(rules, Traffic::live);
    Connection connection(Side::inside, kHost, kServer64);
    ASSERT_TRUE(connection.open(box()) && connection.is_proxied());
    const Frame segment = sized(connection.from_server(kAck).frame, 1500).dont_fragment();
    EXPECT_TRUE(earns(inbound(segment), segment, too_big4(1480)));
  }
}

TEST_P(Nat64Sizes, TheMssIsClampedForTheLongerHeader) {
  for (const auto& [key, mss] : {std::pair{"tcp_mss = 1200", 1200}, {"tcp_mtu = 1400", 1340}}) {
    start(bridge64(std::string("[firewall]\n") + key + "\n"));
    const Result& syn = outbound(offering(tcp(kHost, kServer64), 1440));
    EXPECT_TRUE(becomes(syn, offering(tcp(syn.source(), kServer), mss)));
    EXPECT_TRUE(becomes(inbound(offering(tcp(kServer, syn.source(), kSyn | kAck).ack(1), 1460)),
                        offering(tcp(kServer64, kHost, kSyn | kAck).ack(1), mss)));
  }
}

// ---- Fragments

// Sends fragments one by one, and returns all that have left once the last is in.
std::vector<Frame> pass(Box& box, Side side, const std::vector<Frame>& fragments) {
  std::vector<const Result*> results;
  results.reserve(fragments.size());
  for (const Frame& fragment : fragments) results.push_back(box.burst({{side, fragment}})[0]);
  std::vector<Frame> left;
  for (const Result* result : results) {
    EXPECT_TRUE(meets(*result, kForward));
    for (const Frame& piece : pieces_of(*result)) left.push_back(piece);
  }
  return left;
}

TEST_P(Nat64Fragments, PassInEveryOrderBothWays) {
  std::array order{0, 1, 2};
  const auto shuffled = [&](const std::vector<Frame>& pieces) {
    return std::vector{pieces[order[0]], pieces[order[1]], pieces[order[2]]};
  };
  do {
    for (const std::string& host : {kHost, kNeighbour, kWeb6}) {
      const Frame query = udp(host, kServer64).data(4000);
      const auto left = pass(box(), Side::inside, shuffled(query.fragments(1448)));
      const std::string external = reassemble(left).source();
      EXPECT_TRUE(equals(reassemble(left), udp(external, kServer).data(4000)));
      for (const Frame& piece : left) EXPECT_TRUE(piece.view().ip<Ipv4>().may_fragment());

      const Frame answer = udp(kServer, external).data(4000).id(endpoint(external).port);
      const auto arrived = pass(box(), Side::outside, shuffled(answer.fragments(1480)));
      EXPECT_TRUE(equals(reassemble(arrived), udp(kServer64, host).data(4000)));
      for (const Frame& piece : arrived) EXPECT_LE(piece.view().ip_length(), 1280U);
    }
    box().wait(20s);
  } while (std::ranges::next_permutation(order).found);
}

TEST_P(Nat64Fragments, OfTcpPass) {
  const auto left = pass(box(), Side::inside, tcp(kHost, kServer64).data(99).fragments(24));
  EXPECT_TRUE(equals(reassemble(left), tcp(reassemble(left).source(), kServer).data(99)));
}

TEST_P(Nat64Fragments, MayComeSecondsApart) {
  const auto pieces = udp(kHost, kServer64).data(99).fragments(40);
  const Result& early = outbound(pieces[2]);
  box().wait(3s);
  const Result& first = outbound(pieces[0]);
  box().wait(3s);
  EXPECT_TRUE(equals(reassemble({early.frame, first.frame, outbound(pieces[1]).frame}),
                     udp(first.source(), kServer).data(99)));
}

// Every IPv6 fragment of these tests has the identifier 77.
TEST_P(Nat64Fragments, OfTwoHostsDoNotMix) {
  std::vector<std::vector<Frame>> datagrams;
  for (const std::string& host : {kHost, kSibling, kNeighbour})
    datagrams.push_back(udp(host, kServer64).data(99).fragments(64));
  std::vector<Frame> firsts;
  firsts.reserve(datagrams.size());
  for (const auto& pieces : datagrams) firsts.push_back(outbound(pieces[0]).frame);
  std::set<uint16_t> identifiers;
  for (size_t i = 0; i < datagrams.size(); ++i) {
    EXPECT_TRUE(equals(reassemble({firsts[i], outbound(datagrams[i][1]).frame}),
                       udp(firsts[i].source(), kServer).data(99)));
    identifiers.insert(id_of(firsts[i]));
  }
  EXPECT_EQ(identifiers.size(), datagrams.size());
}

TEST_P(Nat64Fragments, AnAtomicOneBecomesAPacketThatMayBeFragmented) {
  const std::string external = map();
  EXPECT_TRUE(becomes(outbound(udp(kHost, kServer64).data(1400).fragment(0, 2000)),
                      udp(external, kServer).data(1400)));
}

TEST_P(Nat64Fragments, ShareTheFateOfTheFirst) {
  start(bridge64(rule("no", "outbound", "protocol = udp\ndestination_port = 80\n", "drop")));
  const auto pieces = udp(kHost, kServer64).data(99).fragments(40);
  const Result& early = outbound(pieces[1]);
  EXPECT_TRUE(meets(outbound(pieces[0]), "rule"));
  EXPECT_TRUE(meets(checked(early), "rule"));
  EXPECT_TRUE(meets(outbound(pieces[2]), "rule"));
}

TEST_P(Nat64Fragments, ThatOverlapOrLackTheirHeaderAreDropped) {
  const Frame whole = udp(kHost, kServer64).data(99);
  EXPECT_TRUE(meets(outbound(whole.fragment(0, 48)), kForward));
  EXPECT_TRUE(meets(outbound(whole.fragment(40, 48)), "fragment_overlap"));
  EXPECT_TRUE(meets(outbound(tcp(kNeighbour, kServer64).data(99).fragment(0, 8)), "fragment_tiny"));
}

// The offsets would count a header that IPv4 does not have (RFC 7915 section 5.1.1).
TEST_P(Nat64Fragments, WithAnExtensionHeaderInsideAreDropped) {
  const Frame whole =
      udp(kHost, kServer64).data(99).extension(Protocol::destination_options, kPadding);
  std::vector<const Result*> results;
  for (const Frame& piece : whole.fragments(64)) results.push_back(&outbound(piece));
  box().finish();
  for (const Result* result : results) EXPECT_EQ(checked(*result).verdict, Verdict::drop);
}

// Either checksum needs the whole datagram: ICMPv6's its length, and UDP's its data.
TEST_P(Nat64Fragments, OfAnEchoOrOfUdpWithoutAChecksumPassInEveryOrder) {
  start(bridge64(kWebForward6));
  std::array order{0, 1, 2};
  const auto through = [&](Side side, const Frame& whole) {
    const auto pieces = whole.fragments(1448);
    return reassemble(pass(box(), side, {pieces[order[0]], pieces[order[1]], pieces[order[2]]}));
  };
  do {
    for (const std::string& host : {kHost, kNeighbour, kA}) {
      const std::string server = host == kA ? kServer : kServer64;
      const Frame request = through(Side::inside, ping(host, server).data(4001));
      EXPECT_TRUE(equals(request, ping(request.source(), kServer).data(4001)));
      EXPECT_TRUE(equals(through(Side::outside, pong(kServer, request.source()).data(4001)),
                         pong(server, host).data(4001)));

      const std::string external = outbound(udp(host, server)).source();
      const Frame expected = udp(server, host).data(4001);
      EXPECT_TRUE(
          equals(through(Side::outside, without_checksum(udp(kServer, external).data(4001))),
                 host == kA ? without_checksum(expected) : expected));
    }
    EXPECT_TRUE(
        equals(through(Side::outside, without_checksum(udp(kServer, kPublicWeb6).data(4001))),
               udp(kServer64, kWeb6).data(4001)));
  } while (std::ranges::next_permutation(order).found);
  EXPECT_EQ(box().usage().held_fragments, 0U);
}

TEST_P(Nat64Fragments, OfAnEchoWaitForEachOtherAndMayBeRepeated) {
  const auto pieces = ping(kHost, kServer64).data(99).fragments(40);
  const Result& first = outbound(pieces[0]);
  const Result& second = outbound(pieces[1]);
  outbound(pieces[1]);
  outbound(pieces[0]);
  EXPECT_TRUE(meets(first, "held"));
  const Result& last = outbound(pieces[2]);
  EXPECT_TRUE(equals(reassemble({first.frame, second.frame, last.frame}),
                     ping(first.source(), kServer).data(99)));

  const Result& lone = outbound(ping(kNeighbour, kServer64).data(99).fragment(0, 40));
  box().wait(11s);
  EXPECT_TRUE(meets(lone, "fragment_timeout"));
  EXPECT_EQ(box().usage().held_fragments, 0U);
}

TEST_P(Nat64Fragments, OfAnEchoMakeAHairpin) {
  start(bridge64(kMailStatic + rule("ping", "inbound", "protocol = icmp\n")));
  const std::string mail = embedded("203.0.113.30");
  const Frame request =
      reassemble(pass(box(), Side::inside, ping(kHost, mail).data(2000).fragments(1448)));
  EXPECT_TRUE(equals(request, ping(request.source(), "10.0.0.25").data(2000)));
  const Frame reply = pong("10.0.0.25", request.source()).data(2000);
  EXPECT_TRUE(equals(reassemble(pass(box(), Side::inside, reply.fragments(1480))),
                     pong(mail, kHost).data(2000)));
}

TEST_P(Nat64Fragments, ThatIpv4CouldNotReassembleAreDropped) {
  const Frame whole = sized(udp(kHost, kServer64), 40 + 65535);
  EXPECT_EQ(outbound(whole).verdict, Verdict::drop);
  outbound(whole.fragment(0, 1232));
  EXPECT_EQ(outbound(whole.fragment(65000, 1232)).verdict, Verdict::drop);
}

TEST_P(Nat64Fragments, AFloodStaysInItsSmallStore) {
  const std::string external = map();
  for (unsigned host = 0; host < 2000; ++host) {
    const std::string source = "[fd00:0:0:" + std::to_string(host) + "::9]:5000";
    box().outbound(udp(source, kServer64).data(99).fragment(64, 64));
  }
  EXPECT_LE(box().usage().held_fragments, Pipeline::kMaxHeld * GetParam());
  EXPECT_TRUE(
      equals(reassemble(pass(box(), Side::inside, udp(kHost, kServer64).data(99).fragments(64))),
             udp(external, kServer).data(99)));
  box().wait(20s);
  EXPECT_EQ(box().usage().held_fragments, 0U);
  EXPECT_EQ(box().usage().hosts, 1U);
}

}  // namespace
}  // namespace cuckoowall::test
