#include "tests/pipeline/fixture.h"

namespace cuckoowall::test {
namespace {

ON_EVERY_WORKER_COUNT(TcpFlow);

TEST_P(TcpFlow, DropsAStraySegmentAloneAndSilently) {
  const std::string external = connect(kA, kServer);
  const Result& stray = inbound(tcp(kServer, external, kAck).seq(900'000'000).ack(1001).data(10));
  EXPECT_TRUE(meets(stray, "tcp_window"));
  EXPECT_TRUE(stray.replies.empty());
  EXPECT_TRUE(meets(inbound(tcp(kServer, external, kAck).seq(5001).ack(1001).data(10)), kForward));
}

TEST_P(TcpFlow, LeaksNoSegmentThatHasNoFlow) {
  EXPECT_TRUE(meets(outbound(tcp(kA, kServer, kRst)), "tcp_no_flow"));
  connect(kA, kServer);
  box().wait(7442s);
  EXPECT_TRUE(meets(outbound(tcp(kA, kServer, kFin | kAck).seq(1001).ack(5001)), "tcp_no_flow"));
}

TEST_P(TcpFlow, GivesAReusedTupleTheFullTimeout) {
  const std::string external = connect(kA, kServer);
  outbound(tcp(kA, kServer, kFin | kAck).seq(1001).ack(5001));
  inbound(tcp(kServer, external, kFin | kAck).seq(5001).ack(1002));
  box().wait(1s);
  EXPECT_TRUE(meets(inbound(tcp(kServer, external).seq(70)), "unsolicited")) << "not from outside";
  EXPECT_EQ(connect(kA, kServer), external);
  box().wait(7440s);
  EXPECT_TRUE(meets(inbound(tcp(kServer, external, kAck).seq(5001).ack(1001)), kForward));
  EXPECT_EQ(box().counters().flows_created, 2U);
}

TEST_P(TcpFlow, HasATimeoutForEachPhase) {
  start(nat_rules() + "[timeouts]\ntcp_opening = 10s\ntcp_established = 100s\ntcp_closing = 30s\n");
  const auto seconds_left = [&] { return box().flows().at(0).time_left.count() / 10 * 10; };
  const std::string external = outbound(tcp(kA, kServer).seq(1000)).source();
  inbound(tcp(kServer, external, kSyn | kAck).seq(5000).ack(1001));
  EXPECT_EQ(seconds_left(), 10);
  outbound(tcp(kA, kServer, kFin | kAck).seq(1001).ack(5001));
  EXPECT_EQ(seconds_left(), 100) << "half closed";
  inbound(tcp(kServer, external, kFin | kAck).seq(5001).ack(1002));
  EXPECT_EQ(seconds_left(), 30);
}

TEST_P(TcpFlow, OutlivesAResetByFourMinutesThatMoreResetsDoNotProlong) {
  const std::string external = connect(kA, kServer);
  const Frame reset = tcp(kA, kServer, kRst).seq(1001);
  EXPECT_TRUE(goes(outbound(reset), external, kServer));
  box().wait(240s);
  EXPECT_TRUE(goes(outbound(reset), external, kServer));
  box().wait(4s);
  EXPECT_EQ(box().usage().mappings, 0U);
}

TEST_P(TcpFlow, OpensSimultaneouslyAfterASilentlyDroppedSyn) {
  const std::string external = connect(kA, kServer);
  const Frame syn = tcp(kStranger, external).seq(70);
  const Result& early = inbound(syn);
  EXPECT_TRUE(meets(early, "unsolicited"));
  EXPECT_TRUE(early.replies.empty());
  outbound(tcp(kA, kStranger).seq(30));
  EXPECT_TRUE(goes(inbound(syn), kStranger, kA));
  EXPECT_TRUE(goes(outbound(tcp(kA, kStranger, kSyn | kAck).seq(30).ack(71)), external, kStranger));
  EXPECT_TRUE(goes(inbound(tcp(kStranger, external, kAck).seq(71).ack(31)), kStranger, kA));
  box().wait(7000s);
  EXPECT_EQ(box().usage().flows_v4, 2U);
}

TEST_P(TcpFlow, IsNotRefreshedByWhatIsDropped) {
  const std::string external = connect(kA, kServer);
  box().wait(7400s);
  EXPECT_TRUE(meets(inbound(tcp(kServer, external, kAck).seq(5001).ack(9999)), "tcp_ack"));
  box().wait(44s);
  EXPECT_EQ(box().usage().flows_v4, 0U);
}

TEST_P(TcpFlow, DropsImpossibleFlagsAndDamagedResets) {
  const std::string external = connect(kA, kServer);
  for (const int flags :
       {0, +kFin, kSyn | kFin, kSyn | kRst, kFin | kPsh | kUrg, kRst | kFin | kAck}) {
    EXPECT_TRUE(meets(inbound(tcp(kServer, external, flags).seq(5001).ack(1001)), "tcp_flags"));
  }
  EXPECT_TRUE(meets(inbound(tcp(kServer, external, kRst).seq(5001).flip(50)), "bad_checksum"));
  EXPECT_EQ(box().flows().at(0).tcp.phase(), TcpPhase::established);
  EXPECT_TRUE(meets(outbound(tcp(kB, kServer, kSyn | kEce | kCwr)), kForward));
  EXPECT_TRUE(meets(inbound(tcp(kServer, external, kAck | kEce).seq(5001).ack(1001)), kForward));
}

TEST_P(TcpFlow, IsPickedUpMidstreamOnlyOutboundAndOnlyIfAsked) {
  const Frame segment = tcp(kA, kServer, kAck).seq(1000).ack(5000).data(10);
  EXPECT_TRUE(meets(outbound(segment), "tcp_no_flow"));
  start(nat_rules() + kWebForward + "[firewall]\ntcp_midstream = yes\n");
  EXPECT_TRUE(meets(inbound(tcp(kServer, "203.0.113.1:443", kAck)), "unsolicited"));
  EXPECT_TRUE(meets(outbound(tcp(kA, kServer, kRst | kAck)), "tcp_no_flow"));
  const std::string external = outbound(segment).source();
  EXPECT_TRUE(goes(inbound(tcp(kServer, external, kAck).seq(5000).ack(1010)), kServer, kA));
}

TEST_P(TcpFlow, IgnoresAResetThatItsReceiverWouldNotActOn) {
  start(nat_rules() + kWebForward);
  for (Connection connection :
       {Connection(Side::inside, kA, kServer), Connection(Side::inside, kA6, kServer6),
        Connection(Side::outside, kServer, kPublicWeb)}) {
    ASSERT_TRUE(connection.open(box()) && connection.talk(box()) && connection.talk(box()));
    for (const Arrival& exact : {connection.from_client(kRst), connection.from_server(kRst)}) {
      const auto off_by = [&](int bytes) -> const Result& {
        return *box().burst({{exact.side, exact.frame.seq(sequence_of(exact.frame) + bytes)}})[0];
      };
      EXPECT_TRUE(meets(off_by(-15), "tcp_window"));
      EXPECT_TRUE(meets(off_by(20'000), kForward));  // it draws a challenge ACK
      box().burst(
          {{exact.side, tcp(exact.frame.source(), exact.frame.destination()).seq(777'777'777)}});
      box().wait(300s);
    }
    EXPECT_TRUE(connection.talk(box()));
  }
  EXPECT_EQ(box().counters().flows_created, 3U);
}

TEST_P(TcpFlow, PassesDataALittleBeyondTheWindowOrLongAcknowledgedButIsNotRefreshedByIt) {
  const std::string external = connect(kA, kServer);
  const Frame data = tcp(kServer, external, kAck).ack(1001).data(100);
  box().wait(7000s);
  EXPECT_TRUE(goes(inbound(data.seq(5001 + 70'000)), kServer, kA));
  EXPECT_TRUE(goes(inbound(data.seq(5001 - 1'000'000)), kServer, kA));
  EXPECT_TRUE(meets(inbound(data.seq(5'000'000)), "tcp_window"));
  box().wait(450s);
  EXPECT_TRUE(meets(inbound(data.seq(5001)), "unsolicited"));
}

TEST_P(TcpFlow, ReopensByAnotherPublicAddressOnlyAfterARealClose) {
  const std::string second = "203.0.113.2:443";
  const std::string rules = nat_rules() + kWebForward +
                            "[forward b]\nprotocol = tcp\nexternal = " + second +
                            "\ninternal = " + kWeb + "\n";
  for (const bool by_reset : {false, true}) {
    start(rules);
    Connection old(Side::outside, kStranger, kPublicWeb);
    Connection fresh(Side::outside, kStranger, second, 900'000'000);
    ASSERT_TRUE(old.open(box()));
    inbound(tcp(kStranger, kPublicWeb, kRst).seq(20'000));
    EXPECT_TRUE(meets(fresh.client(box(), kSyn), "flow_conflict"));
    ASSERT_TRUE(by_reset ? old.client(box(), kRst).verdict == Verdict::forward : old.close(box()));
    EXPECT_TRUE(goes(fresh.client(box(), kSyn), kStranger, kWeb));
    EXPECT_TRUE(goes(fresh.server(box(), kSyn | kAck), second, kStranger));
    EXPECT_EQ(box().usage().flows_v4, 1U);
  }
}

TEST_P(TcpFlow, JudgesASynFromTheOtherEndByItsOwnDirectionsRules) {
  for (const auto& [near, far] : {std::pair(kA, kServer), {kA6, kServer6}}) {
    start(firewall_rules() + "[firewall]\ninbound = allow\n" + tcp_rule("outbound", 80, "drop"));
    EXPECT_TRUE(meets(inbound(tcp(far, near)), kForward));
    EXPECT_TRUE(meets(outbound(tcp(near, far)), "rule"));
    start(firewall_rules() + "[firewall]\ninbound = allow\noutbound = drop\n");
    EXPECT_TRUE(meets(inbound(tcp(far, near)), kForward));
    EXPECT_TRUE(meets(outbound(tcp(near, far)), "default_policy"));
    start(firewall_rules() + tcp_rule("inbound", 5000, "drop"));
    EXPECT_TRUE(meets(outbound(tcp(near, far)), kForward));
    EXPECT_TRUE(meets(inbound(tcp(far, near)), "rule"));
  }
  start(nat_rules() + kFullCone + tcp_rule("outbound", 4444, "drop"));
  EXPECT_TRUE(meets(inbound(tcp(kStranger, connect(kA, kServer))), kForward));
  EXPECT_TRUE(meets(outbound(tcp(kA, kStranger)), "rule"));
}

TEST_P(TcpFlow, ThatBothEndsOpenedEndsWhenAReloadForbidsEitherDirection) {
  const std::string open = firewall_rules() + "[firewall]\ninbound = allow\n";
  for (const std::string& rule :
       {tcp_rule("outbound", 80, "drop"), tcp_rule("inbound", 5000, "drop")}) {
    std::vector<Arrival> syns{{Side::inside, tcp(kA, kServer)}, {Side::outside, tcp(kServer, kA)}};
    for (int order = 0; order < 2; ++order, std::swap(syns[0], syns[1])) {
      start(open).burst(syns);
      outbound(tcp(kA, kServer, kSyn | kAck).ack(1));
      inbound(tcp(kServer, kA, kSyn | kAck).ack(1));
      box().reload(open);
      ASSERT_TRUE(meets(outbound(tcp(kA, kServer, kAck).seq(1).ack(1)), kForward));
      box().reload(open + rule);
      EXPECT_TRUE(meets(outbound(tcp(kA, kServer, kAck).seq(1).ack(1)), "tcp_no_flow"));
      EXPECT_TRUE(meets(inbound(tcp(kServer, kA, kAck).seq(1).ack(1)), "unsolicited"));
    }
  }
}

TEST_P(TcpFlow, IsNotPickedUpAgainstARuleOfEitherDirection) {
  start(firewall_rules() + kMidstream + tcp_rule("outbound", 25, "drop") +
        tcp_rule("inbound", 22, "drop"));
  for (const auto& [near, far] :
       {std::pair("10.0.0.2", "192.0.2.1"), {"[fd00::2]", "[2001:db8::1]"}}) {
    EXPECT_TRUE(meets(outbound(tcp(at(near, 40'000), at(far, 25), kAck)), "rule"));
    EXPECT_TRUE(meets(outbound(tcp(at(near, 22), at(far, 40'000), kAck)), "rule"));
    EXPECT_TRUE(meets(outbound(tcp(at(near, 40'000), at(far, 22), kAck)), kForward));
  }
}

TEST_P(TcpFlow, IsPickedUpDespiteACatchAllInboundRuleOnlyIfTheHostLooksLikeTheClient) {
  start(firewall_rules() + kMidstream + "[rule rest]\ndirection = inbound\naction = drop\n");
  EXPECT_TRUE(meets(outbound(tcp(kA, kServer, kAck)), kForward));
  EXPECT_TRUE(meets(outbound(tcp("10.0.0.2:22", kStranger, kAck)), "rule"));
}

TEST_P(TcpFlow, ThatAReloadForbadeDoesNotComeBackMidstreamUntilItIsAllowedAgain) {
  struct Case {
    std::string base, permission, client, server;
  };
  const std::string rule = tcp_rule("inbound", 5000, "allow");
  for (const auto& [base, permission, client, server] :
       {Case{firewall_rules(), rule, kStranger, kA}, Case{nat_rules(), rule, kServer6, kA6},
        Case{nat_rules() + kMailStatic, rule, kStranger, "203.0.113.30:5000"},
        Case{nat_rules(), kWebForward, kStranger, kPublicWeb}}) {
    SCOPED_TRACE(server);
    const std::string forbidding = base + kMidstream;
    const std::string allowing = forbidding + permission;
    for (const bool by_restart : {false, true}) {
      Connection connection(Side::outside, client, server);
      ASSERT_TRUE(connection.open(start(allowing)));
      by_restart ? restart(forbidding) : box().reload(forbidding);
      for (int round = 0; round < 3; ++round) {
        EXPECT_TRUE(meets(connection.server(box(), kAck, 10), "tcp_forbidden"));
        EXPECT_EQ(connection.client(box(), kAck, 10).verdict, Verdict::drop);
        EXPECT_EQ(connection.client(box(), kSyn).verdict, Verdict::drop);
        box().wait(7000s);
        round == 0 ? box().reload(forbidding) : restart(forbidding);
      }
      box().reload(allowing);
      EXPECT_TRUE(connection.talk(box()));
    }
  }
}

TEST_P(TcpFlow, ThatWasPickedUpEndsWhenAReloadForbidsEitherDirection) {
  for (const std::string& rule :
       {tcp_rule("outbound", 80, "drop"), tcp_rule("inbound", 5000, "drop")}) {
    Connection connection(Side::outside, kServer, kA);
    ASSERT_TRUE(connection.talk(start(firewall_rules() + kMidstream)));
    box().reload(firewall_rules() + kMidstream + rule);
    EXPECT_TRUE(meets(connection.server(box(), kAck), "rule"));
    EXPECT_TRUE(meets(connection.client(box(), kAck), "unsolicited"));
  }
}

TEST_P(TcpFlow, ThatWasPickedUpLetsItsClientReconnectIfTheRulesDo) {
  start(nat_rules() + kMidstream + kWebForward + tcp_rule("inbound", 5000, "allow"));
  struct Case {
    Side side;
    std::string client, server, inside, remote;
  };
  for (const Case& known : {Case{Side::outside, kStranger, kPublicWeb, kWeb, kStranger},
                            Case{Side::outside, kServer6, kA6, kA6, kServer6},
                            Case{Side::inside, kB, kServer, kB, kServer}}) {
    const std::string external =
        outbound(tcp(known.inside, known.remote, kAck).seq(7).ack(9)).source();
    ASSERT_TRUE(meets(inbound(tcp(known.remote, external, kAck).seq(9).ack(7)), kForward));
    if (known.side == Side::inside) {
      EXPECT_TRUE(meets(inbound(tcp(known.remote, external).seq(900'000'000)), "unsolicited"));
    }
    Connection again(known.side, known.client, known.server, 900'000'000);
    EXPECT_TRUE(again.open(box()) && again.talk(box())) << known.client;
  }
}

TEST_P(TcpFlow, ThatWasLostIsResetForItsHostOnlyIfAsked) {
  start(nat_rules() + "[firewall]\ntcp_midstream = reject\n");
  for (const auto& [near, far] : {std::pair(kA, kServer), {kA6, kServer6}}) {
    for (int count = 0; count < 100; ++count) {  // more than the rate limit of other resets
      const Result& lost = outbound(tcp(near, far, kAck).seq(7).ack(9).data(5));
      ASSERT_TRUE(meets(lost, "tcp_no_flow"));
      ASSERT_EQ(lost.replies.size(), 1U);
      const Frame& reset = lost.replies[0];
      EXPECT_EQ(
          std::tuple(reset.source(), reset.destination(), flags_of(reset), sequence_of(reset)),
          std::tuple(far, near, kRst, 9U));
    }
    EXPECT_TRUE(outbound(tcp(near, far, kRst | kAck)).replies.empty());
    EXPECT_TRUE(inbound(tcp(far, near, kAck)).replies.empty());
  }
  EXPECT_EQ(box().counters().flows_created, 0U);
}

TEST_P(TcpFlow, GoesOnPastMissedSegmentsOnlyInAnInsideCapture) {
  for (const Traffic traffic : {Traffic::inside_capture, Traffic::wire_capture}) {
    const bool goes_on = traffic == Traffic::inside_capture;
    start(firewall_rules(), traffic);
    for (const auto& [near, far] : {std::pair(kA, kServer), {kA6, kServer6}}) {
      Connection connection(Side::inside, near, far);
      ASSERT_TRUE(connection.open(box()));
      connection.from_server(kAck, 1400);  // the capture misses it
      EXPECT_TRUE(meets(connection.client(box(), kAck), goes_on ? kForward : "tcp_ack"));
      for (int missed = 0; missed < 4; ++missed) connection.from_client(kAck, 60'000);
      EXPECT_EQ(connection.talk(box()) && connection.close(box()), goes_on);
    }
    EXPECT_EQ(box().counters().capture_gaps, goes_on ? 4U : 0U);
  }
}

TEST_P(TcpFlow, ClampsBothIpVersionsToOneMtu) {
  start(firewall_rules() + "[firewall]\ntcp_mtu = 1492\n");
  const auto with_mss = [](const Frame& syn, uint16_t mss) {
    return syn.options({2, 4, static_cast<uint8_t>(mss >> 8), static_cast<uint8_t>(mss)});
  };
  for (const auto& [near, far, fits] : {std::tuple(kA, kServer, 1452), {kA6, kServer6, 1432}}) {
    const Frame answer = tcp(far, near, kSyn | kAck).ack(1);
    EXPECT_EQ(outbound(with_mss(tcp(near, far), 1460)).frame, with_mss(tcp(near, far), fits));
    EXPECT_EQ(inbound(with_mss(answer, 8960)).frame, with_mss(answer, fits));
    EXPECT_EQ(inbound(with_mss(answer, 1300)).frame, with_mss(answer, 1300));
  }
}

TEST_P(TcpFlow, ClampsTheMssBothWaysAtAnyOffset) {
  start(nat_rules() + "[firewall]\ntcp_mss = 1400\n");
  const auto odd = [](uint16_t mss) {
    return std::vector<uint8_t>{1, 2, 4, static_cast<uint8_t>(mss >> 8), static_cast<uint8_t>(mss),
                                1, 4, 2};
  };
  const Result& syn = outbound(tcp(kA, kServer).options({2, 4, 0x05, 0xb4}));
  EXPECT_EQ(syn.frame, tcp(syn.source(), kServer).options({2, 4, 0x05, 0x78}));
  EXPECT_EQ(inbound(tcp(kServer, syn.source(), kSyn | kAck).ack(1).options(odd(8960))).frame,
            tcp(kServer, kA, kSyn | kAck).ack(1).options(odd(1400)));
  EXPECT_EQ(outbound(tcp(kA6, kServer6).options(odd(1440))).frame,
            tcp(kA6, kServer6).options(odd(1400)));
  EXPECT_EQ(outbound(tcp(kA6, kServer6).options(odd(536))).frame,
            tcp(kA6, kServer6).options(odd(536)));
}

}  // namespace
}  // namespace cuckoowall::test
