#include <set>

#include "tests/pipeline/fixture.h"

namespace cuckoowall::test {
namespace {

ON_EVERY_WORKER_COUNT(Nat);
ON_ONE_WORKER(Ports);

TEST_P(Nat, TranslatesBothWaysForEveryHost) {
  for (unsigned n = 0; n < 12; ++n) {
    const std::string client = at(host(n), 40000);
    const std::string external = connect(client, kServer);
    EXPECT_EQ(address_of(external), "203.0.113.1");
    EXPECT_TRUE(
        goes(inbound(tcp(kServer, external, kAck).seq(5001).ack(1001).data(9)), kServer, client));
    const std::string mapped = outbound(udp(client, kServer).data(3)).source();
    EXPECT_TRUE(goes(outbound(udp(client, kServer).data(3)), mapped, kServer));
    EXPECT_TRUE(goes(inbound(udp(kServer, mapped)), kServer, client));
    const std::string identifier = outbound(ping(client, "198.51.100.1")).source();
    EXPECT_TRUE(goes(inbound(pong("198.51.100.1", identifier)), "198.51.100.1", client));
  }
  EXPECT_EQ(box().usage().mappings, 36U);
}

TEST_P(Nat, KeepsOneMappingForEveryDestination) {
  const std::string external = outbound(udp(kA, "198.51.100.1:53")).source();
  EXPECT_EQ(outbound(udp(kA, "198.51.100.2:123")).source(), external);
  EXPECT_EQ(connect(kA, "198.51.100.1:80"), connect(kA, "192.0.2.77:443"));
  EXPECT_EQ(outbound(ping(kA, "198.51.100.1")).source(), outbound(ping(kA, "192.0.2.77")).source());
}

TEST_P(Nat, NeverGivesTwoEndpointsOnePort) {
  std::set<std::string> externals;
  for (unsigned n = 0; n < 200; ++n) {
    externals.insert(outbound(udp(at(host(n), 5000), at("198.51.100.1", 1 + n))).source());
  }
  EXPECT_EQ(externals.size(), 200U);
}

TEST_P(Nat, KeepsAHostOnOneAddressAndSpreadsHosts) {
  start(nat_rules("203.0.113.4/30"));
  std::set<std::string> used;
  for (unsigned n = 0; n < 20; ++n) {
    std::set<std::string> own;
    for (unsigned port = 2000; port < 2034; ++port) {
      for (const Frame& frame : {udp(at(host(n), port), kServer), tcp(at(host(n), port), kServer),
                                 ping(at(host(n), port), "198.51.100.1")}) {
        own.insert(address_of(outbound(frame).source()));
      }
    }
    EXPECT_EQ(own.size(), 1U);
    used.merge(own);
  }
  EXPECT_EQ(used.size(), 4U);
}

// Each wave comes at once, while the one before still has its ports. One busy host unbalances the
// first, and that must not grow.
TEST(NatPool, StaysEvenAsWavesOfHostsComeAndGo) {
  constexpr unsigned kHosts = 20;
  Box box(nat_rules("203.0.113.4/31"));
  for (unsigned port = 2000; port < 2256; ++port) box.outbound(udp(at("10.0.0.2", port), kServer));
  unsigned before = 0;
  for (unsigned wave = 0; wave < 4; ++wave) {
    unsigned on_first = 0;
    for (unsigned port = 2000; port < 2064; ++port) {
      for (unsigned n = 0; n < kHosts; ++n) {
        const Result& result = box.outbound(udp(at(host(wave * kHosts + n), port), kServer));
        on_first += port == 2000 && address_of(result.source()) == "203.0.113.4";
      }
    }
    if (wave >= 2) {
      EXPECT_EQ(before + on_first, kHosts) << "in wave " << wave;
    }
    before = on_first;
    box.wait(200s);
  }
}

TEST_P(Nat, MakesOneFlowOfTwoFirstPacketsInABurst) {
  const Arrival query{Side::inside, udp(kA, kServer)};
  const auto results = box().burst({query, query});
  EXPECT_TRUE(goes(*results[1], results[0]->source(), kServer));
  EXPECT_EQ(box().counters().flows_created, 1U);
  EXPECT_EQ(box().usage().mappings, 1U);
}

TEST_P(Nat, CountsDropsAtTheEdgesOfThePortRange) {
  for (const unsigned port : {0, 1023, 1024, 65535}) {
    EXPECT_TRUE(meets(inbound(udp(kServer, at("203.0.113.1", port))), "unsolicited"));
    EXPECT_TRUE(meets(inbound(tcp(kServer, at("203.0.113.1", port))), "unsolicited"));
  }
  EXPECT_EQ(box().counters()[DropReason::unsolicited], 8U);
}

TEST_P(Nat, FiltersAsConfigured) {
  for (const auto& [mode, same_address, other_address] :
       {std::tuple("address-and-port", "unsolicited", "unsolicited"),
        std::tuple("address", "forward", "unsolicited"),
        std::tuple("endpoint-independent", "forward", "forward")}) {
    start(nat_rules() + "filtering = " + mode + "\n");
    const std::string external = outbound(udp(kA, kServer)).source();
    EXPECT_TRUE(meets(inbound(udp("198.51.100.1:81", external)), same_address)) << mode;
    EXPECT_TRUE(meets(inbound(udp(kStranger, external)), other_address)) << mode;
    EXPECT_TRUE(meets(inbound(tcp(kStranger, external)), "unsolicited")) << "TCP has its own ports";
    EXPECT_TRUE(meets(inbound(tcp(kStranger, connect(kB, kServer))), other_address)) << mode;
    box().wait(304s);
    EXPECT_TRUE(meets(inbound(udp("198.51.100.1:82", external)), "unsolicited")) << mode;
  }
}

TEST_P(Nat, KeepsAMappingWhileAnyOfItsFlowsLives) {
  const std::string external = outbound(udp(kA, kServer)).source();
  box().wait(200s);
  outbound(udp(kA, kStranger));
  box().wait(200s);
  EXPECT_TRUE(meets(inbound(udp(kServer, external)), "unsolicited"));
  EXPECT_TRUE(goes(inbound(udp(kStranger, external)), kStranger, kA));
  box().wait(304s);
  ASSERT_EQ(box().events().size(), 2U);
  EXPECT_EQ(box().events()[1].kind, EventKind::mapping_end);
  EXPECT_EQ(to_string(box().events()[1].external), external);
}

TEST_P(Nat, KeepsAnIdleFlowForTheDefaultTimeoutAfterItsLastPacket) {
  for (const auto& [frame, timeout] : {std::pair(udp(kA, kServer), 300s),
                                       {tcp(kA, kServer), 240s},
                                       {ping(kA, "198.51.100.1"), 60s}}) {
    for (int packet = 0; packet < 3; ++packet) {
      outbound(frame);
      box().wait(timeout);
      EXPECT_EQ(box().flows().size(), 1U);
    }
    box().wait(4s);
    EXPECT_EQ(box().usage().mappings, 0U);
  }
  EXPECT_EQ(box().counters().mappings_created, 3U);
}

TEST_P(Nat, IsNotRefreshedByInboundPacketsThatARuleRefuses) {
  start(nat_rules() +
        "filtering = endpoint-independent\n[rule no]\ndirection = inbound\naction = drop\n");
  const std::string external = outbound(udp(kA, kServer)).source();
  box().wait(299s);
  EXPECT_TRUE(meets(inbound(udp(kStranger, external)), "rule"));
  box().wait(5s);
  EXPECT_EQ(box().usage().mappings, 0U);
}

TEST_P(Nat, LeavesAddressesInThePayloadAlone) {
  const auto announcing = [](Frame frame) {
    const std::string_view text = "PORT 10,0,0,2,19,136\r\nc=IN IP4 10.0.0.2\r\n";
    frame = frame.data(text.size());
    std::ranges::copy(text, frame.bytes().end() - std::ssize(text));
    return frame.ttl(64);
  };
  const std::string sip = "198.51.100.1:5060";
  const Result& invite = outbound(announcing(udp(kA, sip)));
  EXPECT_EQ(invite.frame, announcing(udp(invite.source(), sip)));
  const std::string ftp = "198.51.100.1:21";
  const std::string external = connect(kA, ftp);
  EXPECT_EQ(outbound(announcing(tcp(kA, ftp, kAck).seq(1001).ack(5001))).frame,
            announcing(tcp(external, ftp, kAck).seq(1001).ack(5001)));
}

TEST_P(Nat, ForwardsAPortAndAnswersFromIt) {
  start(nat_rules() + kWebForward +
        "[forward media]\nprotocol = udp\nexternal = 203.0.113.9:7000-7009\n"
        "internal = 10.0.0.6:8000-8009\n");
  const Result& syn = inbound(tcp(kStranger, "203.0.113.1:443").seq(7));
  EXPECT_TRUE(goes(syn, kStranger, "10.0.0.5:8443"));
  EXPECT_EQ(syn.rule, "web");
  EXPECT_TRUE(goes(outbound(tcp("10.0.0.5:8443", kStranger, kSyn | kAck).ack(8)), "203.0.113.1:443",
                   kStranger));
  EXPECT_TRUE(meets(inbound(udp(kStranger, "203.0.113.1:443")), "unsolicited"));
  EXPECT_TRUE(goes(inbound(udp(kStranger, "203.0.113.9:7009")), kStranger, "10.0.0.6:8009"));
  EXPECT_TRUE(meets(inbound(udp(kStranger, "203.0.113.9:7010")), "unsolicited"));
  EXPECT_TRUE(goes(outbound(udp("10.0.0.6:8003", kServer)), "203.0.113.9:7003", kServer));
}

TEST_P(Nat, AnswersFromWhicheverOfTwoForwardsWasUsed) {
  start(nat_rules() + kWebForward +
        "[forward alt]\nprotocol = tcp\nexternal = 203.0.113.1:8443\ninternal = 10.0.0.5:8443\n");
  EXPECT_TRUE(meets(inbound(tcp(kStranger, "203.0.113.1:8443")), kForward));
  EXPECT_TRUE(meets(inbound(tcp(kStranger, "203.0.113.1:443")), "flow_conflict"));
  EXPECT_EQ(outbound(tcp("10.0.0.5:8443", kStranger, kSyn | kAck).ack(1)).source(),
            "203.0.113.1:8443");
}

TEST_P(Nat, TranslatesAStaticOneToOneAndAdmitsNothingByIt) {
  start(nat_rules() + kMailStatic +
        "[rule smtp]\ndirection = inbound\nprotocol = tcp\ndestination = 10.0.0.25\n"
        "destination_port = 25\naction = allow\n");
  EXPECT_TRUE(goes(outbound(udp("10.0.0.25:53", kServer)), "203.0.113.30:53", kServer));
  EXPECT_TRUE(goes(inbound(tcp(kStranger, "203.0.113.30:25")), kStranger, "10.0.0.25:25"));
  EXPECT_TRUE(meets(inbound(tcp(kStranger, "203.0.113.30:22")), "unsolicited"));
  EXPECT_TRUE(meets(inbound(ping(kStranger, "203.0.113.30")), "unsolicited"));
  EXPECT_EQ(box().usage().mappings, 0U);
}

TEST_P(Nat, TracksProtocolsWithoutPortsOnlyWhereNoPortIsTranslated) {
  start(nat_rules() + "exempt = 192.0.2.0/24\n" + kMailStatic);
  for (const Protocol protocol : {Protocol::gre, Protocol::esp, Protocol::sctp}) {
    EXPECT_TRUE(meets(outbound(ip("10.0.0.2", "198.51.100.1", protocol)), "no_ports"));
    EXPECT_TRUE(meets(inbound(ip("198.51.100.1", "203.0.113.30", protocol)), "unsolicited"));
    EXPECT_TRUE(
        goes(outbound(ip("10.0.0.25", "198.51.100.1", protocol)), "203.0.113.30", "198.51.100.1"));
    EXPECT_TRUE(
        goes(inbound(ip("198.51.100.1", "203.0.113.30", protocol)), "198.51.100.1", "10.0.0.25"));
    EXPECT_TRUE(goes(outbound(ip("10.0.0.2", "192.0.2.1", protocol)), "10.0.0.2", "192.0.2.1"));
    EXPECT_TRUE(meets(inbound(ip("192.0.2.1", "10.0.0.2", protocol)), kForward));
  }
}

TEST_P(Nat, LetsOnlyExemptHostsUseAnInsideAddress) {
  start(nat_rules() + "exempt = 192.0.2.0/24\n[firewall]\ninbound = allow\n");
  const std::string external = outbound(udp(kA, kServer)).source();
  EXPECT_TRUE(meets(inbound(udp(kServer, kA)), "untranslated"));
  EXPECT_TRUE(meets(inbound(udp(kStranger, external)), "unsolicited")) << "filtering still holds";
  EXPECT_TRUE(goes(inbound(udp("192.0.2.1:53", kA)), "192.0.2.1:53", kA));
  EXPECT_TRUE(goes(outbound(udp(kA, "192.0.2.1:53")), kA, "192.0.2.1:53"));
}

TEST_P(Nat, HairpinsToAForwardWithTheSendersPublicAddress) {
  start(nat_rules() + kWebForward);
  const Result& syn = outbound(tcp(kA, "203.0.113.1:443").seq(7));
  EXPECT_EQ(syn.egress, Side::inside);
  EXPECT_EQ(address_of(syn.source()), "203.0.113.1");
  EXPECT_TRUE(goes(syn, syn.source(), "10.0.0.5:8443"));
  EXPECT_EQ(header_at<EthernetHeader>(syn.frame.bytes().data()).destination, kSenderMac);
  const Result& answer = outbound(tcp("10.0.0.5:8443", syn.source(), kSyn | kAck).seq(1).ack(8));
  EXPECT_TRUE(goes(answer, "203.0.113.1:443", kA));
  const Result& data = outbound(tcp(kA, "203.0.113.1:443", kAck).seq(8).ack(2).data(5));
  EXPECT_TRUE(goes(data, syn.source(), "10.0.0.5:8443"));
  EXPECT_EQ(data.egress, Side::inside);
  EXPECT_TRUE(meets(inbound(tcp(syn.source(), "203.0.113.1:443", kAck).seq(13).ack(2)), "spoofed"));
}

TEST_P(Nat, HairpinsBetweenMappingsOnceBothHavePunchedAHole) {
  const std::string a = outbound(udp(kA, kServer)).source();
  const std::string b = outbound(udp(kB, kServer)).source();
  EXPECT_TRUE(meets(outbound(udp(kA, b)), "unsolicited"));
  EXPECT_TRUE(goes(outbound(udp(kB, a)), b, kA));
  EXPECT_TRUE(goes(outbound(udp(kA, b)), a, kB));
  EXPECT_TRUE(goes(outbound(udp(kA, a)), a, kA));
}

TEST_P(Nat, KeepsUdpsMissingChecksumMissingAndNeverMakesOne) {
  Frame bare = udp(kA, kServer);
  bare.view().udp().checksum = {};
  EXPECT_EQ(outbound(bare).frame.view().udp().checksum.raw, 0);
  EXPECT_EQ(outbound(bare).frame.view().udp().checksum.raw, 0);

  // Two bytes of data that make the translated checksum come out as zero.
  const auto carrying = [](const std::string& source, Be16 word) {
    Frame frame = udp(source, kServer).data(2);
    store(&frame.bytes().back() - 1, word);
    return frame.ttl(64);
  };
  const Be16 word = carrying(outbound(bare).source(), {}).view().udp().checksum;
  for (const Frame& frame : {carrying(kA, word), carrying(kA, word).ip_options({1, 1, 1, 1})}) {
    EXPECT_EQ(outbound(frame).frame.view().udp().checksum.raw, 0xffff);
  }
}

TEST_P(Ports, KeepTheHostsOwnOrElseItsParity) {
  EXPECT_EQ(outbound(udp("10.0.0.2:5001", kServer)).source(), "203.0.113.1:5001");
  std::set<int> steps;
  for (unsigned n = 0, last = 0; n < 100; ++n) {
    const unsigned own = n % 2 == 0 ? 5001 : 500;
    const unsigned port = endpoint(outbound(udp(at(host(n), own), kServer)).source()).port;
    EXPECT_EQ(port % 2, own % 2);
    EXPECT_GE(port, 1024U);
    steps.insert(static_cast<int>(port - std::exchange(last, port)));
  }
  EXPECT_GT(steps.size(), 95U) << "the next port must not follow from the last";
}

TEST_P(Ports, RunOutWithOneCountedDropAndAnError) {
  start(nat_rules() + "ports = 2000-2003\n");
  std::vector<std::string> externals(4);
  for (unsigned n = 0; n < 4; ++n) externals[n] = outbound(udp(at(host(n), 80), kServer)).source();
  const Result& fifth = outbound(udp(kA, kServer));
  EXPECT_TRUE(meets(fifth, "ports_exhausted"));
  ASSERT_EQ(fifth.replies.size(), 1U);
  EXPECT_EQ(fifth.replies[0].source(), "203.0.113.1");
  EXPECT_EQ(fifth.replies[0].quote().source(), kA);
  EXPECT_EQ(box().usage().flows_v4, 4U);
  EXPECT_EQ(box().usage().hosts, 4U);
  for (unsigned n = 0; n < 4; ++n) {
    EXPECT_TRUE(goes(inbound(udp(kServer, externals[n])), kServer, at(host(n), 80)));
  }
}

TEST_P(Ports, RunOutForAHostRatherThanMoveItToAnotherAddress) {
  start(nat_rules("203.0.113.1, 203.0.113.77") + "ports = 2000\n");
  const std::string first = outbound(udp(kA, kServer)).source();
  const Result& second = outbound(udp("10.0.0.2:9", kServer));
  EXPECT_TRUE(meets(second, "ports_exhausted"));
  EXPECT_EQ(second.replies.at(0).view().icmp().code, 1) << "host unreachable";
  EXPECT_EQ((std::set{first, outbound(udp(kB, kServer)).source()}),
            (std::set<std::string>{"203.0.113.1:2000", "203.0.113.77:2000"}));
}

TEST_P(Nat, GivesOutEveryPortButAForwards) {
  start(nat_rules() + "ports = 400-1400\n" + kWebForward);
  std::set<std::string> externals;
  for (unsigned n = 0; n < 1280; ++n) {
    const Result& result = outbound(tcp(at(host(n), 443), kServer));
    if (result.verdict == Verdict::forward) externals.insert(result.source());
  }
  EXPECT_EQ(externals.size(), 1000U);
  EXPECT_FALSE(externals.contains("203.0.113.1:443"));
}

TEST_P(Ports, AreReusedLongestFreedFirst) {
  start(nat_rules() + "ports = 2000-2007\n");
  std::vector<std::string> freed;
  for (unsigned n = 0; n < 4; ++n) {
    freed.push_back(outbound(udp(at(host(n), 80), kServer)).source());
    box().wait(10s);
  }
  for (unsigned step = 0; step < 60; ++step) box().wait(5s);
  for (unsigned n = 0; n < 4; ++n) {
    EXPECT_EQ(outbound(udp(at(host(9 + n), 80), kServer)).source(), freed[n]);
  }
}

}  // namespace
}  // namespace cuckoowall::test
