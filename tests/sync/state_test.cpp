// Every kind of state reaches the peer, and works there.

#include "tests/services/ftp_session.h"
#include "tests/sync/boxes.h"

namespace cuckoowall::test {
namespace {

// Its parameter goes on in [nat].
class KindOfState : public testing::TestWithParam<std::string> {
 protected:
  Box& first() { return boxes_[1]; }
  Box& second() { return boxes_[2]; }
  void sync() { boxes_.settle(); }
  Boxes& boxes() { return boxes_; }

  static PcpResponse ask(Box& box, const Pcp& request) {
    return {data_of(
        box.outbound(carrying(udp(request.inside, kBoxPort), request.bytes())).replies.at(0))};
  }

 private:
  Boxes boxes_{2, gateway_rules() + GetParam() + kPcp + kPortless + kFullCone + kNat64 + kHelpers +
                      forward_to("tcp", "203.0.113.30:443", kWeb) + "syn_proxy = yes\n"};
};

INSTANTIATE_TEST_SUITE_P(Pools, KindOfState,
                         testing::Values("", "port_block = 64\n",
                                         "deterministic = 10.0.0.0/28\ndeterministic_ports = 64\n"
                                         "port_block = 64\n"));

TEST_P(KindOfState, AMappingServesEveryDestination) {
  const std::string external = first().outbound(udp(kA, kServer)).source();
  sync();
  EXPECT_TRUE(goes(second().outbound(udp(kA, "198.51.100.2:9")), external, "198.51.100.2:9"));
  EXPECT_TRUE(goes(second().inbound(udp(kStranger, external)), kStranger, kA));
}

TEST_P(KindOfState, Nat64AndIpv6) {
  Connection translated(Side::inside, kA6, kRemote64 + ":80");
  Connection native(Side::inside, kA6, kServer6);
  EXPECT_TRUE(translated.open(first()) && native.open(first()));
  sync();
  EXPECT_TRUE(translated.talk(second()) && native.talk(second()));
  EXPECT_EQ(second().usage().flows_nat64, 1);
  sync();
  EXPECT_TRUE(translated.talk(first()) && translated.close(first()));
  boxes().pass(250s);
  EXPECT_EQ(second().usage().flows_nat64, 0);
}

TEST_P(KindOfState, PingsAndTunnels) {
  const Frame request = first().outbound(ping(kA, kRemote + ":0")).frame;
  first().outbound(ip("10.0.0.2", kRemote, Protocol::gre));
  sync();
  EXPECT_EQ(second().outbound(ping(kA, kRemote + ":0")).frame.bytes(), request.bytes());
  EXPECT_EQ(address_of(second().inbound(ip(kRemote, kPublic, Protocol::gre)).destination()),
            "10.0.0.2");
}

TEST_P(KindOfState, AProxiedConnectionKeepsItsSequenceOffset) {
  Connection visitor(Side::outside, kStranger, "203.0.113.30:443");
  EXPECT_TRUE(visitor.open(first()) && visitor.is_proxied());
  sync();
  EXPECT_TRUE(visitor.talk(second()) && visitor.talk(second()));
  sync();
  const Arrival segment = visitor.from_server(kAck);
  EXPECT_EQ(second().burst({segment})[0]->frame.bytes(),
            first().burst({segment})[0]->frame.bytes());
}

TEST_P(KindOfState, ALeaseKeepsItsOwnerAndItsTimeAndEndsEverywhere) {
  const std::string external = ask(first(), {}).external();
  boxes().pass(100s);
  const PcpResponse refusal = ask(second(), {.nonce = 'x'});
  EXPECT_EQ(refusal.result(), PcpResult::not_authorized);
  EXPECT_NEAR(refusal.lifetime(), 500, 5);
  EXPECT_EQ(ask(second(), {.lifetime = 900}).external(), external);
  sync();
  EXPECT_NEAR(ask(first(), {.nonce = 'x'}).lifetime(), 900, 5);
  ask(first(), {.lifetime = 0});
  sync();
  EXPECT_EQ(second().usage().leases, 0);
}

TEST_P(KindOfState, AnFtpSessionKeepsItsOffsetsAndItsOneDoor) {
  FtpSession session(first(), Side::inside, kA, kRemote + ":21");
  const std::string door = endpoint_in(session.command(first(), "PORT 10,0,0,2,19,137\r\n"));
  sync();
  session.reply(second(), "200 OK\r\n");
  Connection data(Side::outside, kRemote + ":20", door);
  EXPECT_TRUE(data.open(second()));
  EXPECT_NE(endpoint_in(session.command(second(), "PORT 10,0,0,2,19,138\r\n")), "10.0.0.2:5002");
  sync();
  session.reply(first(), "200 OK\r\n");
  EXPECT_EQ(
      std::ranges::count_if(first().flows(), [](auto& flow) { return flow.pinhole.has_value(); }),
      1);
  EXPECT_TRUE(data.talk(first()));
}

TEST_P(KindOfState, EachBoxLogsWhatItHolds) {
  const std::string client = "10.0.7.7:5000";  // it has no fixed range
  first().outbound(udp(client, kServer));
  boxes().pass(310s);
  ASSERT_EQ(first().events().size(), 2);
  ASSERT_EQ(second().events().size(), 2);
  for (size_t i = 0; i < 2; ++i) {
    const Event& own = first().events()[i];
    const Event& copy = second().events()[i];
    EXPECT_EQ(std::tuple(copy.kind, copy.inside, copy.external, copy.time),
              std::tuple(own.kind, own.inside, own.external, own.time));
    EXPECT_EQ(own.peer, kNoNode);
    EXPECT_EQ(copy.peer, 1);
  }
}

}  // namespace
}  // namespace cuckoowall::test
