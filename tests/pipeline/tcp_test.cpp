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
