#include "tests/pipeline/fixture.h"

namespace cuckoowall::test {
namespace {

ON_EVERY_WORKER_COUNT(Reload);
ON_ONE_WORKER(Recheck);

constexpr const char* kDenyStranger =
    "[rule deny]\ndirection = outbound\ndestination = 198.51.100.99\naction = drop\n";

// Sends one frame straight to a worker, which may be in the middle of a recheck.
Result send_to(Pipeline& worker, Time now, const Frame& frame) {
  Result result{.frame = frame};
  Packet packet{result.frame.bytes().data(), nullptr, frame.wire_length(), frame.wire_length()};
  worker.process({&packet, 1}, now);
  result.verdict = packet.verdict;
  result.reason = packet.reason;
  return result;
}

TEST_P(Reload, EndsWhatANewRuleDeniesAndNothingElse) {
  const std::string kept = connect(kA, kServer);
  const std::string denied = connect(kA, kStranger);
  box().reload(nat_rules() + kDenyStranger);
  EXPECT_TRUE(meets(inbound(tcp(kStranger, denied, kAck).seq(5001).ack(1001)), "unsolicited"));
  EXPECT_TRUE(goes(inbound(tcp(kServer, kept, kAck).seq(5001).ack(1001)), kServer, kA));
  EXPECT_EQ(box().counters().flows_revoked, 1U);
}

TEST_P(Reload, MovesASenderToTheNewPool) {
  const std::string old = outbound(udp(kA, kServer)).source();
  box().reload(nat_rules("203.0.113.2"));
  EXPECT_EQ(address_of(outbound(udp(kA, kServer)).source()), "203.0.113.2");
  EXPECT_TRUE(meets(inbound(udp(kServer, old)), "not_for_inside"));
  EXPECT_EQ(box().usage().mappings, 1U);
}

TEST_P(Reload, AppliesANewStaticOrExemptionToNewFlowsOnly) {
  const std::string mail = "10.0.0.25:5000";
  const std::string external = connect(mail, kServer);
  for (const auto& [more, fresh] : {std::pair(kMailStatic, "203.0.113.30:5000"),
                                    {"exempt = 198.51.100.0/24\n", "10.0.0.25:5000"}}) {
    box().reload(nat_rules() + more);
    EXPECT_TRUE(goes(inbound(tcp(kServer, external, kAck).seq(5001).ack(1001)), kServer, mail));
    EXPECT_EQ(connect(mail, kStranger), fresh);
  }
}

TEST_P(Reload, AppliesShorterTimeoutsToTheTimeAlreadySpentIdle) {
  const std::string stale = outbound(udp(kA, kServer)).source();
  outbound(udp(kA6, kServer6));
  connect(kA, kServer);
  box().wait(100s);
  outbound(udp(kB, kServer));
  connect(kB, kServer);
  box().wait(20s);
  box().reload(nat_rules() + "[timeouts]\nudp = 60s\ntcp_established = 60s\n");
  EXPECT_TRUE(meets(inbound(udp(kServer, stale)), "unsolicited"));
  box().wait(39s);
  EXPECT_EQ(box().flows().size(), 2U);
  box().wait(10s);
  EXPECT_EQ(box().flows().size(), 0U);
}

TEST_P(Reload, LosesNoFlowWhenALongerTimeoutIsTakenBack) {
  connect(kA, kServer);
  outbound(udp(kA6, kServer6));
  box().reload(nat_rules() + "[timeouts]\nudp = 900s\ntcp_established = 24h\n");
  box().reload(nat_rules());
  box().wait(290s);
  EXPECT_EQ(box().flows().size(), 2U);
}

TEST_P(Reload, LetsAPeerUseANewForwardToAHostThatAlreadyTalksToIt) {
  const std::string phone = "10.0.0.7:5060";
  const std::string forwarded = "203.0.113.1:600";
  inbound(udp(kServer, outbound(udp(phone, kServer)).source()));
  box().reload(nat_rules() + "[forward sip]\nprotocol = udp\nexternal = " + forwarded +
               "\ninternal = " + phone + "\n");
  EXPECT_TRUE(goes(inbound(udp(kServer, forwarded)), kServer, phone));
  EXPECT_TRUE(goes(outbound(udp(phone, kServer)), forwarded, kServer));
  EXPECT_EQ(box().usage().mappings, 0U);
}

TEST_P(Reload, MovesDatagramsToANewStaticOnceThePeerUsesIt) {
  const std::string mail = "10.0.0.25:5000";
  const std::string old = outbound(udp(mail, kServer)).source();
  inbound(udp(kServer, old));
  box().reload(nat_rules() + kMailStatic + "[firewall]\ninbound = allow\n");
  EXPECT_TRUE(goes(outbound(udp(mail, kServer)), old, kServer));
  EXPECT_TRUE(goes(inbound(udp(kServer, "203.0.113.30:5000")), kServer, mail));
  EXPECT_TRUE(goes(outbound(udp(mail, kServer)), "203.0.113.30:5000", kServer));
  EXPECT_EQ(box().usage().mappings, 0U);
}

TEST_P(Reload, LetsFinishedFlowsGiveWayToANewHostLimit) {
  for (unsigned port = 1; port <= 6; ++port) {
    Connection connection(Side::inside, at("10.0.0.2", port), kServer);
    ASSERT_TRUE(connection.open(box()) && connection.close(box()));
  }
  box().reload(nat_rules() + "[firewall]\nmax_flows_per_host = 2\n");
  connect(kA, kServer);
  connect(kA, kStranger);
  EXPECT_EQ(box().usage().flows_v4, 2U);
  EXPECT_TRUE(meets(outbound(udp(kA, kServer)), "host_flow_limit"));
}

TEST_P(Reload, KeepsMappingsAndPairingWhenThePoolGrows) {
  const std::string external = outbound(udp(kA, kServer)).source();
  box().reload(nat_rules("203.0.113.8/29, 203.0.113.1"));
  EXPECT_TRUE(goes(inbound(udp(kServer, external)), kServer, kA));
  EXPECT_EQ(address_of(outbound(udp("10.0.0.2:9", kServer)).source()), "203.0.113.1");
}

TEST_P(Reload, EndsFlowsWhoseWayInHasGone) {
  start(nat_rules() + "exempt = 192.0.2.0/24\nfiltering = endpoint-independent\n" + kWebForward +
        kMailStatic);
  inbound(tcp(kStranger, "203.0.113.1:443"));
  outbound(udp("10.0.0.25:9", kServer));
  outbound(udp(kA, "192.0.2.1:9"));
  inbound(udp(kStranger, outbound(udp(kA, kServer)).source()));
  ASSERT_EQ(box().usage().flows_v4, 5U);
  box().reload(nat_rules());
  ASSERT_EQ(box().usage().flows_v4, 1U);
  EXPECT_EQ(address_of(outbound(udp(kA, "192.0.2.1:9")).source()), "203.0.113.1");
}

TEST_P(Reload, LearnsOldFlowsPeersForAddressFiltering) {
  const std::string external = outbound(udp(kA, kServer)).source();
  box().reload(nat_rules() + "filtering = address\n");
  EXPECT_TRUE(meets(inbound(udp("198.51.100.1:81", external)), kForward));
  EXPECT_TRUE(meets(inbound(udp(kStranger, external)), "unsolicited"));
}

TEST_P(Reload, KeepsHitsByName) {
  start(nat_rules() + kDenyStranger);
  outbound(udp(kA, kStranger));
  box().reload(nat_rules() + "[rule new]\ndirection = inbound\naction = drop\n" + kDenyStranger);
  EXPECT_EQ(box().counters().rule_hits, (std::vector<uint64_t>{0, 1}));
}

TEST_P(Recheck, HandsAPortToAForwardAndBack) {
  const std::string one_port = nat_rules() + "ports = 443\n";
  start(one_port);
  EXPECT_EQ(connect(kA, kServer), "203.0.113.1:443");
  box().reload(one_port + kWebForward);
  EXPECT_TRUE(meets(outbound(tcp(kA, kServer)), "ports_exhausted"));
  box().reload(one_port);
  EXPECT_EQ(connect(kB, kServer), "203.0.113.1:443");
}

TEST_P(Recheck, AppliesTheNewRulesBeforeItHasReachedAFlow) {
  for (unsigned n = 0; n < 3000; ++n)
    outbound(udp(at(host(n / 4), 80), at("198.51.100.99", 1 + n)));
  Pipeline& worker = box().cluster().workers()[0];
  worker.apply(*worker.prepare(compile(nat_rules("203.0.113.2"))));
  for (unsigned n = 0; n < 40; ++n) {
    const Frame frame = udp(at(host(n / 2), 80), at("198.51.100.99", 1 + n * 2));
    EXPECT_EQ(address_of(send_to(worker, box().now(), frame).source()), "203.0.113.2");
  }
  ASSERT_TRUE(worker.is_rechecking());
  while (worker.is_rechecking()) worker.process({}, box().now());
  EXPECT_EQ(box().usage().flows_v4, 40U);
  EXPECT_EQ(box().usage().mappings, 20U);
  EXPECT_EQ(box().usage().hosts, 20U);
}

TEST_P(Recheck, RevokesEveryMatch) {
  for (unsigned n = 0; n < 100; ++n) outbound(udp(at(host(n), 80 + n % 2), kServer));
  Pipeline& worker = box().cluster().workers()[0];
  worker.revoke([](const FlowInfo& flow) { return flow.tuple.inside.port == 81; });
  while (worker.is_rechecking()) worker.process({}, box().now());
  EXPECT_EQ(box().usage().flows_v4, 50U);
}

TEST_P(Recheck, RefusesToRestoreAMappingThatTranslatesNothing) {
  const std::string rules = nat_rules() + "exempt = 198.51.100.0/24\n[firewall]\ninbound = allow\n";
  for (const Arrival& first :
       {Arrival{Side::inside, udp(kA, kServer)}, {Side::outside, udp(kServer, kA)}}) {
    start(rules).burst({first});
    FlowInfo flow = box().flows().at(0);
    flow.mapped = true;
    EXPECT_EQ(start(rules).cluster().workers()[0].restore(flow), Restored::denied);
  }
}

TEST_P(Reload, RestoresWhatAScanDescribed) {
  const std::string rules = nat_rules() + kWebForward;
  start(rules);
  const std::string external = connect(kA, kServer);
  connect(kA, kStranger);
  connect(kA6, kServer6);
  inbound(tcp(kServer, "203.0.113.1:443"));
  const std::vector<FlowInfo> saved = box().flows();

  Cluster& cluster = start(rules + kDenyStranger).cluster();
  for (const FlowInfo& flow : saved) {
    Pipeline& owner = cluster.workers()[cluster.policy().owner_of(flow.tuple)];
    const bool denied = to_string(flow.tuple.remote) == kStranger;
    EXPECT_EQ(owner.restore(flow), denied ? Restored::denied : Restored::yes);
    EXPECT_NE(owner.restore(flow), Restored::yes);
  }
  EXPECT_TRUE(box().events().empty());
  EXPECT_TRUE(goes(inbound(tcp(kServer, external, kAck).seq(5001).ack(1001)), kServer, kA));
  EXPECT_TRUE(meets(inbound(tcp(kServer6, kA6, kAck).seq(5001).ack(7777)), "tcp_ack"));
  box().wait(7444s);
  EXPECT_EQ(box().usage().hosts + box().usage().mappings, 0U);
}

}  // namespace
}  // namespace cuckoowall::test
