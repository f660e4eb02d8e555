// Two boxes never give one public port to two hosts, and lose none for good.

#include "tests/sync/boxes.h"

namespace cuckoowall::test {
namespace {

using testing::IsEmpty;

const std::string kFewPorts = gateway_rules() + "ports = 20000-20015\n";
const std::string kShortLives = "[timeouts]\nudp = 10s\n";

// Opens a flow for one new host after another, until there is no port left.
std::set<std::string> take_all(Box& box, unsigned first_host) {
  std::set<std::string> ports;
  for (unsigned number = first_host;; ++number) {
    const Result& result = box.outbound(udp(at(host(number), 5000), kServer));
    if (result.verdict != Verdict::forward) return ports;
    ports.insert(result.source());
  }
}

TEST(SharedPorts, EachBoxGivesOutItsOwnShare) {
  for (const Node count : {2, 4}) {
    Boxes boxes(count, kFewPorts);
    std::set<std::string> all;
    for (Node node = 1; node <= count; ++node) {
      std::set<std::string> own = take_all(boxes[node], 20 * node);
      EXPECT_EQ(own.size(), 16 / count);
      all.merge(own);
    }
    EXPECT_EQ(all.size(), 16);
  }
}

TEST(SharedPorts, APortIsWithheldWhileAPeerThatCannotBeHeardMayUseIt) {
  Boxes boxes(2, kFewPorts + kShortLives);
  const std::string external = boxes[1].outbound(udp(kA, kServer)).source();
  boxes.settle();
  boxes.split(1, 2);
  for (unsigned i = 0; i < 3; ++i) {
    EXPECT_TRUE(goes(boxes[2].outbound(udp(kA, kServer)), external, kServer));
    boxes.pass(6s);
  }
  EXPECT_EQ(boxes[1].usage().withheld, 1);
  for (const unsigned first_host : {0, 20}) {  // the peer never knew of these, so they come back
    const std::set<std::string> others = take_all(boxes[1], first_host);
    EXPECT_EQ(others.size(), 7);
    EXPECT_FALSE(others.contains(external));
    boxes.pass(16s);
  }
  boxes.heal(1, 2);
  boxes.settle();
  EXPECT_EQ(take_all(boxes[1], 40).size(), 8);
}

TEST(SharedPorts, ThePortsOfClosedConnectionsCanBeReusedAfterThePeerHasDied) {
  Boxes boxes(2, kFewPorts);
  for (unsigned number = 0; number < 24; ++number) {
    Connection connection(Side::inside, at(host(number), 5000), kServer);
    ASSERT_TRUE(connection.open(boxes[1]) && connection.close(boxes[1])) << number;
    boxes.settle();
    if (number == 11) boxes.split(1, 2), boxes.pass(4s);
  }
}

TEST(SharedPorts, APortStaysThePeersEvenIfTheRulesHereRefuseItsFlow) {
  Boxes boxes(2, kFewPorts);
  const std::string external = boxes[1].outbound(udp(kA, kStranger)).source();
  boxes.settle();
  boxes.start(1, kFewPorts + rule("no", "outbound", "source = 10.0.0.2\n", "drop"));
  boxes.pass(20s);
  EXPECT_THAT(boxes[1].flows(), IsEmpty());
  EXPECT_FALSE(take_all(boxes[1], 0).contains(external));
  kill_all_flows(boxes[2]);
  boxes.pass(6s);
  EXPECT_THAT(take_all(boxes[1], 20), testing::ElementsAre(external));
}

TEST(SharedPorts, TakingADeadBoxOutOfThePoolFreesAllItsPorts) {
  Boxes boxes(2, kFewPorts + kShortLives);
  take_all(boxes[1], 0);
  boxes.settle();
  boxes.crash(2);
  boxes.pass(20s);
  EXPECT_THAT(take_all(boxes[1], 20), IsEmpty());
  boxes.reload(1, kFewPorts + "nodes = 1\n" + kShortLives);
  boxes.settle();
  EXPECT_EQ(boxes[1].usage().withheld, 0);
  EXPECT_EQ(take_all(boxes[1], 20).size(), 16);
}

TEST(SharedPorts, TheLowerNodeKeepsAPortThatBothHaveGivenOut) {
  Boxes boxes(2, kFewPorts);
  take_all(boxes[1], 0);
  boxes.settle();
  boxes.split(1, 2);
  boxes.start(1);
  take_all(boxes[1], 20);  // before it is ready
  boxes.heal(1, 2);
  boxes.pass(6s);
  for (const Node node : {1, 2}) {
    const std::vector<FlowInfo> flows = boxes[node].flows();
    EXPECT_EQ(flows.size(), 8);
    for (const FlowInfo& flow : flows) EXPECT_GE(flow.tuple.inside, endpoint(at(host(20), 0)));
  }
}

TEST(SharedPorts, AFinishedFlowLosesAContestedPortEvenOnTheLowerNode) {
  Boxes boxes(2, kFewPorts);
  const std::string external = boxes[1].outbound(udp(kA, kServer)).source();
  boxes.settle();
  boxes.split(1, 2);
  boxes.start(1);
  const std::string resolver = at(kRemote, 53);
  ASSERT_EQ(boxes[1].outbound(udp(at("10.0.0.9", endpoint(external).port), resolver)).source(),
            external);
  boxes[1].inbound(udp(resolver, external));
  boxes.heal(1, 2);
  for (unsigned i = 0; i < 8; ++i) boxes.pass(500ms);
  EXPECT_TRUE(goes(boxes[1].inbound(udp(kServer, external)), kServer, kA));
}

const std::string kFewBlocks = kFewPorts + "port_block = 8\n" + kShortLives;

TEST(SharedBlocks, ABlockIsWithheldForAllButItsHolderAndRestsOnceThePeerHasLetGo) {
  Boxes boxes(2, kFewBlocks);
  boxes[1].outbound(udp(kA, kServer));
  boxes.settle();
  boxes.split(1, 2);
  boxes.pass(200s);
  EXPECT_THAT(take_all(boxes[1], 0), IsEmpty());
  EXPECT_TRUE(meets(boxes[1].outbound(udp(kA, kServer)), kForward));
  boxes.pass(20s);
  EXPECT_EQ(boxes[1].usage().withheld, 1);
  boxes.heal(1, 2);
  boxes.pass(118s);
  EXPECT_THAT(take_all(boxes[1], 0), IsEmpty());
  boxes.pass(4s);
  EXPECT_EQ(take_all(boxes[1], 0).size(), 1);
  EXPECT_EQ(take_all(boxes[2], 20).size(), 1);
}

TEST(SharedBlocks, InASplitOnlyTheBoxThatGaveOutABlockFillsIt) {
  Boxes boxes(2, gateway_rules() + "port_block = 64\nmax_ports_per_host = 512\n");
  std::set<std::string> ports;
  for (unsigned socket = 1; socket <= 200; ++socket) {
    if (socket == 50) boxes.settle(), boxes.split(1, 2);
    Box& box = boxes[socket < 50 ? 1 : 1 + socket % 2];
    ports.insert(box.outbound(udp(at("10.0.0.2", socket), kServer)).source());
  }
  EXPECT_EQ(ports.size(), 200);
  boxes.heal(1, 2);
  boxes.pass(6s);
  EXPECT_EQ(boxes[1].flows().size(), 200);
  EXPECT_EQ(boxes[2].flows().size(), 200);
}

TEST(SharedBlocks, InASplitEachBoxFillsItsOwnHalfOfASubscribersPortsFirst) {
  for (const std::string plan : {"", "deterministic = 10.0.0.0/29\ndeterministic_ports = 64\n"}) {
    Boxes boxes(2, gateway_rules() + "port_block = 64\nmax_ports_per_host = 64\n" + plan);
    std::set<std::string> ports{boxes[1].outbound(udp(kA, kServer)).source()};
    boxes.settle();
    boxes.split(1, 2);
    boxes.pass(4s);
    for (unsigned socket = 1; socket < 64; ++socket)
      ports.insert(boxes[1 + socket % 2].outbound(udp(at("10.0.0.2", socket), kServer)).source());
    EXPECT_EQ(ports.size(), 64);
    EXPECT_TRUE(meets(boxes[1].outbound(udp("10.0.0.2:64", kServer)), kForward));
  }
}

TEST(SharedBlocks, ABoxThatHasCrashedLearnsWhichBlocksRest) {
  Boxes boxes(2, kFewBlocks);
  boxes[1].outbound(udp(kA, kServer));
  boxes.pass(20s);
  boxes.start(1);
  boxes.pass(100s);
  EXPECT_THAT(take_all(boxes[1], 0), IsEmpty());
  boxes.pass(20s);
  EXPECT_EQ(take_all(boxes[1], 0).size(), 1);
}

}  // namespace
}  // namespace cuckoowall::test
