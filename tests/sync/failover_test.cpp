// Connections through a takeover, a return, a split and an upgrade.

#include "app/daemon/sync/messages.h"
#include "tests/sync/boxes.h"

namespace cuckoowall::test {
namespace {

using testing::ElementsAre;
using testing::IsEmpty;

class Failover : public testing::Test {
 protected:
  Boxes& start(const std::string& more = {}, Node count = 2) {
    return boxes_.emplace(count, gateway_rules() + more);
  }
  Boxes& boxes() { return boxes_ ? *boxes_ : start(); }
  SyncedBox& first() { return boxes()[1]; }
  SyncedBox& second() { return boxes()[2]; }

  // It moves a megabyte each way, so that a copy from before is far behind.
  Connection busy_connection(Box& box, const std::string& client = kA) {
    Connection connection(Side::inside, client, kServer);
    EXPECT_TRUE(connection.open(box));
    boxes().settle();
    transfer(connection, box);
    return connection;
  }
  static void transfer(Connection& connection, Box& box) {
    for (unsigned i = 0; i < 100; ++i) {
      ASSERT_TRUE(meets(connection.client(box, kAck, 1400), kForward));
      ASSERT_TRUE(meets(connection.server(box, kAck, 1400), kForward));
    }
  }

 private:
  std::optional<Boxes> boxes_;
};

TEST_F(Failover, ABusyConnectionGoesOnThroughThePeer) {
  Connection connection = busy_connection(first());
  boxes().crash(1);
  transfer(connection, second());
  EXPECT_TRUE(goes(connection.client(second(), kAck), connection.client_as_seen(), kServer));
  EXPECT_EQ(second().counters().flows_taken_over, 1);
  EXPECT_TRUE(connection.close(second()));
}

TEST_F(Failover, TheWindowsAreCheckedAgainOnceBothEndsHaveSpoken) {
  Connection connection = busy_connection(first());
  const Frame wild = tcp(kServer, connection.client_as_seen(), kAck).seq(1U << 30).ack(1U << 29);
  EXPECT_TRUE(meets(second().inbound(wild), kForward));
  EXPECT_TRUE(meets(connection.client(second(), kAck), kForward));
  EXPECT_TRUE(meets(second().inbound(wild), "tcp_window"));
  EXPECT_TRUE(connection.talk(second()));
  const Frame near = connection.from_server(kAck).frame;
  EXPECT_TRUE(meets(second().inbound(near.seq(sequence_of(near) + 1'000'000)), "tcp_window"));
  transfer(connection, second());
}

TEST_F(Failover, AnAcknowledgementOfDataThatTookTheDeadBoxPasses) {
  Connection connection = busy_connection(first());
  const Arrival old_ack = connection.from_server(kAck);
  const Arrival retransmission = connection.from_client(kAck, 1000);
  for (unsigned i = 0; i < 5; ++i) connection.client(first(), kAck, 1000);
  EXPECT_TRUE(meets(*second().burst({retransmission})[0], kForward));
  EXPECT_TRUE(meets(*second().burst({old_ack})[0], kForward));
  EXPECT_TRUE(meets(connection.server(second(), kAck), kForward));
}

TEST_F(Failover, ABlindResetDoesNotEndACopy) {
  Connection connection = busy_connection(first());
  second().inbound(tcp(kServer, connection.client_as_seen(), kRst).seq(1U << 31));
  boxes().pass(250s);
  EXPECT_TRUE(connection.talk(second()));
}

TEST_F(Failover, AHandshakeGoesOnFromAnyStep) {
  for (unsigned steps = 1; steps <= 3; ++steps) {
    start();
    Connection connection(Side::inside, kA, kServer);
    connection.client(first(), kSyn);
    boxes().settle();  // what follows never reaches the peer
    const auto box_for = [&](unsigned step) -> Box& { return step < steps ? first() : second(); };
    EXPECT_TRUE(meets(connection.server(box_for(1), kSyn | kAck), kForward));
    EXPECT_TRUE(meets(connection.client(box_for(2), kAck), kForward));
    transfer(connection, second());
    EXPECT_EQ(second().flows().at(0).tcp.phase(), TcpPhase::established);
  }
}

TEST_F(Failover, EachDirectionMayTakeAnotherBoxWithoutAStormOfUpdates) {
  Connection connection = busy_connection(first());
  for (unsigned i = 0; i < 100; ++i) {
    ASSERT_TRUE(meets(connection.client(first(), kAck, 1400), kForward));
    ASSERT_TRUE(meets(connection.server(second(), kAck, 1400), kForward));
    boxes().pass(50ms);
  }
  EXPECT_LT(peer_of(first()).records_sent, 12);
  transfer(connection, first());
}

TEST_F(Failover, ARoutinePacketSendsNothingAndACopyIsNeverSentBack) {
  Connection connection = busy_connection(first());
  boxes().pass(10s);
  transfer(connection, first());
  boxes().pass(10s);
  EXPECT_EQ(peer_of(first()).records_sent, 2);
  EXPECT_EQ(peer_of(second()).records_sent, 0);
  EXPECT_EQ(second().flows().at(0).peer, 1);
}

TEST_F(Failover, ACopyLivesExactlyAsLongAsItsFlow) {
  start("[timeouts]\nudp = 10s\n");
  const std::string external = first().outbound(udp(kA, kServer)).source();
  for (unsigned i = 0; i < 10; ++i) {
    boxes().pass(8s);
    ASSERT_TRUE(meets(first().inbound(udp(kServer, external)), kForward));
  }
  EXPECT_EQ(second().usage().peer_flows, 1);
  boxes().pass(16s);
  EXPECT_EQ(second().usage().flows_v4, 0);
}

TEST_F(Failover, ADeadPeersFlowsGetAWholeTimeoutAndThenEnd) {
  start("[timeouts]\nudp = 10s\n");
  first().outbound(udp(kA, kServer));
  boxes().pass(8s);
  boxes().crash(1);
  boxes().pass(12s);
  EXPECT_EQ(second().usage().flows_v4, 1);
  EXPECT_EQ(peer_of(second()).state, PeerState::down);
  EXPECT_GE(peer_of(second()).lag, 6s);
  boxes().pass(8s);
  EXPECT_EQ(second().usage().flows_v4, 0);
}

TEST_F(Failover, ABoxThatReturnsGetsEvenTheIdleFlowsAndIsThenReady) {
  Connection idle = busy_connection(first());
  Connection busy = busy_connection(first(), kB);
  boxes().crash(1);
  transfer(busy, second());
  boxes().start(1);
  EXPECT_EQ(first().status().not_ready, "it has the flows of 0 of its 1 peer");
  boxes().settle();
  EXPECT_TRUE(first().is_ready());
  EXPECT_EQ(peer_of(first()).state, PeerState::in_sync);
  transfer(idle, first());
  transfer(busy, first());
}

TEST_F(Failover, ASplitThatHealsLosesNothingFromEitherSide) {
  Connection moved = busy_connection(first());
  Connection closed = busy_connection(first(), "10.0.0.4:7000");
  boxes().split(1, 2);
  boxes().pass(4s);
  transfer(moved, second());
  EXPECT_TRUE(closed.talk(second()) && closed.close(second()));
  Connection left = busy_connection(first(), kB);
  Connection right = busy_connection(second(), "10.0.0.5:7000");
  boxes().heal(1, 2);
  boxes().pass(1s);
  for (const Node node : {1, 2, 1}) {
    for (Connection* connection : {&moved, &left, &right}) transfer(*connection, boxes()[node]);
    boxes().settle();
  }
  EXPECT_EQ(first().flows().size(), 3);
}

TEST_F(Failover, AHostThatGotTwoPortsForOneSocketInASplitKeepsBoth) {
  boxes().split(1, 2);
  const std::string one = first().outbound(udp(kA, kServer)).source();
  const std::string other = second().outbound(udp(kA, kStranger)).source();
  ASSERT_NE(one, other);
  boxes().heal(1, 2);
  boxes().pass(5s);
  for (const Node node : {1, 2}) {
    EXPECT_TRUE(goes(boxes()[node].inbound(udp(kServer, one)), kServer, kA));
    EXPECT_TRUE(goes(boxes()[node].outbound(udp(kA, kStranger)), other, kStranger));
  }
}

TEST_F(Failover, AnUpgradedBoxDropsTheSavedFlowsThatEndedMeanwhile) {
  Connection idle = busy_connection(first());
  Connection closed = busy_connection(first(), kB);
  boxes().settle();
  const std::vector<FlowInfo> saved = boxes().stop(1);
  EXPECT_TRUE(closed.talk(second()) && closed.close(second()));
  boxes().pass(250s);
  boxes().start(1, {}, saved);
  boxes().settle();
  EXPECT_EQ(first().flows().size(), 1);
  EXPECT_EQ(second().flows().size(), 1);
  transfer(idle, first());
}

TEST_F(Failover, AnUpgradeKeepsAConnectionThatIsDaysOld) {
  start("[timeouts]\ntcp_established = 24h\n");
  Connection connection = busy_connection(first());
  for (unsigned i = 0; i < 3; ++i) {
    boxes().move_clocks(12h);
    transfer(connection, first());
    boxes().pass(2s);
  }
  boxes().start(1, {}, boxes().stop(1));
  boxes().settle();
  transfer(connection, first());
}

TEST_F(Failover, SavedFlowsReachAPeerThatStartedWithout) {
  Connection connection = busy_connection(first());
  boxes().settle();
  const std::vector<FlowInfo> saved = boxes().stop(1);
  boxes().start(2);
  boxes().start(1, {}, saved);
  boxes().settle();
  transfer(connection, second());
}

TEST_F(Failover, LostReportsAreNoticedAndRepaired) {
  Connection ended = busy_connection(first());
  boxes().settle();
  first().fill_rings();
  EXPECT_TRUE(ended.close(first()));
  Connection opened(Side::inside, kB, kServer);
  EXPECT_TRUE(opened.open(first()));
  boxes().settle();
  EXPECT_EQ(peer_of(first()).state, PeerState::behind);
  boxes().pass(500ms);
  EXPECT_EQ(peer_of(first()).lag, 500ms);
  boxes().pass(1s);
  EXPECT_EQ(peer_of(first()).state, PeerState::in_sync);
  EXPECT_EQ(peer_of(first()).gaps, 1);
  EXPECT_EQ(peer_of(first()).lag, 0ms);
  EXPECT_EQ(second().flows().size(), 1);
  transfer(opened, second());
}

TEST_F(Failover, TheLagIsTheAgeOfWhatThePeerHasNotApplied) {
  first().outbound(udp(kA, kServer));
  for (unsigned i = 0; i < 10; ++i) {  // the peer's workers stand still
    for (const Node node : {1, 2}) {
      boxes().poll(node);
      boxes().deliver(node, 3 - node, SIZE_MAX);
    }
    boxes().move_clocks(100ms);
  }
  EXPECT_EQ(peer_of(first()).lag, 1s);
  boxes().settle();
  EXPECT_EQ(peer_of(first()).lag, 0s);
}

TEST_F(Failover, NoResetsAreSentWhileAPeerMayHaveTheFlow) {
  start("[firewall]\ntcp_midstream = reject\n");
  EXPECT_EQ(first().outbound(tcp(kA, kServer, kAck)).replies.size(), 1);
  boxes().split(1, 2);
  boxes().pass(4s);
  EXPECT_THAT(first().outbound(tcp(kA, kServer, kAck)).replies, IsEmpty());
  boxes().heal(1, 2);
  boxes().settle();
  EXPECT_EQ(first().outbound(tcp(kA, kServer, kAck)).replies.size(), 1);
}

TEST_F(Failover, APeersFlowsObeyTheLocalRulesAndTheBoxesSaySoIfTheyDiffer) {
  boxes().reload(2, gateway_rules() + tcp_rule("outbound", 80, "drop"));
  Connection connection = busy_connection(first());
  EXPECT_THAT(second().flows(), IsEmpty());
  EXPECT_NE(second().counters().peer_flows_denied, 0);
  EXPECT_EQ(peer_of(first()).differences.size(), 1);
  EXPECT_EQ(peer_of(second()).differences, peer_of(first()).differences);
  boxes().reload(2, gateway_rules());
  boxes().pass(2s);
  EXPECT_THAT(peer_of(first()).differences, IsEmpty());
  transfer(connection, second());
}

TEST_F(Failover, KillingACopyEndsItsFlowEverywhere) {
  busy_connection(first());
  kill_all_flows(second());
  boxes().settle();
  EXPECT_THAT(first().flows(), IsEmpty());
}

TEST_F(Failover, AFloodFromOutsideIsNotShared) {
  start(kWebForward);
  Connection visitor(Side::outside, kStranger, kPublicWeb);
  visitor.client(first(), kSyn);
  visitor.server(first(), kSyn | kAck);
  boxes().settle();
  EXPECT_THAT(second().flows(), IsEmpty());
  visitor.client(first(), kAck);
  boxes().settle();
  transfer(visitor, second());
}

// Box 1 has the north and box 3 the south, and each has a backup.
std::string two_pools(const std::string& north) {
  return gateway_rules() +
         "[pool north]\naddresses = 203.0.113.8\nhosts = 10.0.1.0/24\nnodes = " + north +
         "\n[pool south]\naddresses = 203.0.113.9\nhosts = 10.0.2.0/24\nnodes = 3, 1\n";
}

TEST_F(Failover, OnlyAPoolsNodesHoldItsFlows) {
  Boxes three(3, two_pools("1, 2"));
  three[1].outbound(udp("10.0.1.1:5000", kServer));
  three[3].outbound(udp("10.0.2.1:5000", kServer));
  three.settle();
  EXPECT_THAT(
      (std::array{three[1].flows().size(), three[2].flows().size(), three[3].flows().size()}),
      ElementsAre(2, 1, 1));
  EXPECT_EQ(three[3].counters().peer_flows_denied, 0);
}

TEST_F(Failover, ADrainedBoxsIdleFlowsReachItsSuccessorWhicheverIsReloadedFirst) {
  std::array<Node, 3> order{1, 2, 3};
  do {
    Boxes three(3, two_pools("1, 2"));
    Connection idle(Side::inside, "10.0.1.1:5000", kServer);
    EXPECT_TRUE(idle.open(three[1]));
    for (const Node node : order) {
      three.pass(2s);
      three.reload(node, two_pools("2, 3"));
    }
    three.pass(2s);
    EXPECT_THAT(three[1].flows(), IsEmpty());
    three.crash(2);
    EXPECT_TRUE(idle.talk(three[3]));
  } while (std::ranges::next_permutation(order).found);
}

TEST_F(Failover, AMessageOutOfTurnEndsTheSessionAndChangesNothing) {
  busy_connection(first());
  std::vector<uint8_t> bytes;
  sync_format::encode(bytes, sync_format::CopyEnd{});
  second().replicator().receive(1, bytes, second().now());
  second().run_workers();
  EXPECT_EQ(second().replicator().complaint(1), "it sent a message out of turn");
  EXPECT_EQ(peer_of(second()).faults, 1);
  EXPECT_EQ(second().flows().size(), 1);
}

}  // namespace
}  // namespace cuckoowall::test
