// NAT64 across reloads and restarts, and in bursts.

#include <map>

#include "tests/nat64/fixture.h"
#include "tests/pipeline/random_traffic.h"

namespace cuckoowall::test {
namespace {

using Nat64State = Nat64Test;
ON_ONE_TO_FIVE_WORKERS(Nat64State);

TEST_P(Nat64State, SurvivesAReloadUnlessANewRuleForbidsIt) {
  Connection kept(Side::inside, kSibling, kServer64);
  ASSERT_TRUE(kept.open(box()));
  const std::string doomed = map();
  box().reload(
      bridge64(kWebForward6 +
               rule("no", "outbound", "source = fd00::2\ndestination = 198.51.100.1\n", "drop")));
  EXPECT_EQ(inbound(udp(kServer, doomed)).verdict, Verdict::drop);
  EXPECT_TRUE(meets(outbound(udp(kHost, kServer64)), "rule"));
  EXPECT_TRUE(kept.talk(box()));
  EXPECT_TRUE(goes(inbound(udp(kStranger, kPublicWeb6)), embedded(kStranger), kWeb6));
  expect_nothing_left(box());
}

TEST_P(Nat64State, EndsWhenAReloadTakesAwayItsHostOrItsForward) {
  start(bridge64(kWebForward6));
  const std::string gone = map();
  const std::string kept = map(kNeighbour);
  inbound(udp(kStranger, kPublicWeb6));
  std::string rules = bridge64();
  rules.replace(rules.find("fd00::/8"), 8, "fd00::/8, !fd00::2");
  box().reload(rules);
  EXPECT_EQ(inbound(udp(kServer, gone)).verdict, Verdict::drop);
  EXPECT_EQ(inbound(udp(kStranger, kPublicWeb6)).verdict, Verdict::drop);
  EXPECT_TRUE(goes(inbound(udp(kServer, kept)), kServer64, kNeighbour));
  expect_nothing_left(box());
}

TEST_P(Nat64State, IsRestoredOnAnyNumberOfWorkers) {
  for (const std::string blocks : {"", "port_block = 16\n"}) {
    const std::string rules = bridge64(blocks + kWebForward6, kPool + ", 203.0.113.3");
    start(rules);
    std::vector<Connection> connections{{Side::outside, kStranger, kPublicWeb6}};
    std::map<std::string, std::string> pingers;
    for (unsigned number = 0; number < 20; ++number) {
      const std::string inside = subscriber(10 + number / 2, 2 + number);
      connections.emplace_back(Side::inside, inside, kServer64);
      pingers[outbound(ping(inside, kServer64)).source()] = inside;
    }
    for (Connection& connection : connections) ASSERT_TRUE(connection.open(box()));

    Box next(rules, {.workers = GetParam() % 5 + 1});
    for (const FlowInfo& flow : box().flows()) {
      Pipeline& owner = next.cluster().workers()[next.cluster().policy().owner_of(flow.tuple)];
      EXPECT_EQ(owner.restore(flow), Restored::yes);
    }
    for (Pipeline& worker : next.cluster().workers()) worker.finish_restore();
    for (Connection& connection : connections) EXPECT_TRUE(connection.talk(next));
    for (const auto& [external, inside] : pingers)
      EXPECT_TRUE(goes(next.inbound(pong(kServer, external)), address_of(kServer64), inside));
    EXPECT_EQ(next.usage().flows_nat64, box().usage().flows_nat64);
    EXPECT_EQ(next.usage().hosts, box().usage().hosts);
    EXPECT_EQ(next.usage().blocks, box().usage().blocks);
  }
}

TEST_P(Nat64State, IsNotRestoredWithoutNat64) {
  map();
  restart(nat_rules());
  EXPECT_TRUE(box().flows().empty());
}

// Hosts of both versions that call servers and each other, and answer what the box has sent them.
class MixedTraffic {
 public:
  explicit MixedTraffic(uint64_t seed) : others_(seed) {}

  size_t below(size_t bound) { return others_.below(bound); }

  Arrival next() {
    if (below(4) == 0) return others_.any();
    const auto [side, frame, interface, detours] =
        heard_.empty() || below(3) == 0 ? call() : answer();
    switch (below(16)) {
      case 0: return {side, frame.data(64).fragment(below(2) * 48, below(2) == 0 ? 48 : 200)};
      case 1: return {side, frame.data(1200 + below(300))};
      case 2: return {side, frame.vlan(9)};
      case 3: return {side, damaged(frame)};
      case 4: return {side, frame.cut(below(frame.bytes().size()))};
      case 5: return {side, frame.ttl(below(3))};
      default: return {side, frame};
    }
  }

  void learn(const Result& result, Side ingress) {
    others_.learn(result);
    if (result.verdict == Verdict::forward) hear(result.egress, result.frame);
    if (result.reason == DropReason::syn_proxy && !result.replies.empty())
      hear(ingress, result.replies[0]);
  }

  // A burst may number new hosts' aliases in another order than single packets do. That changes no
  // verdict, but the order in which expired ports come free. So each host calls once beforehand.
  static void introduce_hosts(Box& box) {
    box.outbound(ip(kWeb6, kServer64, Protocol::gre));
    for (unsigned number = 0; number < kNetworks * kHosts; ++number)
      box.outbound(ip(subscriber(number / kHosts, 2 + number % kHosts), kServer64, Protocol::gre));
  }

 private:
  static constexpr unsigned kNetworks = 4;
  static constexpr unsigned kHosts = 3;  // in each

  // Anywhere but in an IPv6 source, which would make a new host.
  Frame damaged(const Frame& frame) {
    const size_t offset = below(frame.bytes().size());
    const size_t source = sizeof(EthernetHeader) + offsetof(Ipv6Header, source);
    const bool spared = frame.view().family == Family::ipv6 && offset - source < sizeof(Ipv6);
    return spared ? frame : frame.flip(offset, 1 << below(8));
  }

  void hear(Side side, const Frame& frame) {
    const View view = frame.view();
    if (view.payload == nullptr || !view.has_ports() || !view.is_whole()) return;
    if (heard_.size() == 12) heard_.erase(heard_.begin());
    heard_.push_back({side, frame});
  }

  Arrival call() {
    const std::string targets[] = {"198.51.100.1:53", "198.51.100.1:81", kStranger, kPublicWeb,
                                   kPublicWeb6};
    const std::string& target = targets[below(std::size(targets))];
    if (below(8) == 0) return {Side::outside, tcp(at("192.0.2.7", 3000 + below(3)), kPublicWeb6)};
    const std::string from =
        below(6) == 0 ? kA : subscriber(below(kNetworks), 2 + below(kHosts), 5000 + below(2));
    const std::string to = for_host(from, target);
    return {Side::inside, below(2) == 0   ? tcp(from, to)
                          : below(3) == 0 ? ping(from, to)
                                          : udp(from, to)};
  }

  Arrival answer() {
    const auto& [side, frame, interface, detours] = heard_[below(heard_.size())];
    const View view = frame.view();
    const std::string from = frame.destination();
    const std::string to = frame.source();
    if (below(8) == 0) return {side, icmp_error(from, frame)};
    if (view.transport == Transport::udp) return {side, udp(from, to).data(below(9))};
    if (view.transport != Transport::tcp) return {side, pong(from, to)};
    const uint8_t heard = view.tcp().flags;
    const uint32_t length =
        view.payload_length - view.tcp().size() + ((heard & (kSyn | kFin)) != 0);
    const uint8_t flags = heard == kSyn ? kSyn : below(12) == 0 ? kFin : below(24) == 0 ? kRst : 0;
    return {side, tcp(from, to, flags | kAck)
                      .seq(view.tcp().acknowledgement.value())
                      .ack(sequence_of(frame) + length)};
  }

  RandomTraffic others_;
  std::vector<Arrival> heard_;  // each with the side of its receiver
};

// Limits are tight, so that flows are evicted, and ports reused, within bursts.
std::string crowded_rules(int shape, size_t variant) {
  const std::string more =
      std::string("ports = 2000-2015\nmax_ports_per_host = 4\n") +
      (shape == 1 ? "port_block = 2\n" : "") + (variant % 2 == 0 ? kFullCone : "") + kBothForwards +
      tcp_rule("outbound", 81, "allow") + "syn_proxy = yes\n" + kMidstream +
      "[timeouts]\nudp = 20s\nicmp = 20s\ntcp_opening = 20s\n"
      "tcp_established = 60s\ntcp_closing = 10s\n" +
      (variant < 2
           ? rule("no", "outbound", "source = fd00::2\ndestination = 198.51.100.99\n", "reject")
           : "") +
      (shape == 2 ? "[route far]\ndestination = 198.51.100.0/26\ngateway = 203.0.113.253\n" : "");
  std::string rules = shape == 0 ? bridge64(more, kPool + ", 203.0.113.3") : router64(more, 1400);
  return rules.replace(rules.find("max_flows = 1K"), 14, "max_flows = 40");
}

TEST_P(Nat64State, BurstsOfAnyMixGetTheVerdictsOfSinglePackets) {
  std::map<std::pair<Family, Family>, size_t> passed;
  Counters total;
  for (const int shape : {0, 1, 2}) {
    const Traffic mode = shape == 0 ? Traffic::wire_capture : Traffic::live;
    Box& batched = start(crowded_rules(shape, 0), mode);
    Box single(crowded_rules(shape, 0), {GetParam(), mode, Batching::off});
    for (Box* one : {&batched, &single}) MixedTraffic::introduce_hosts(*one);
    MixedTraffic traffic(GetParam() * 10 + shape);
    for (int round = 0; round < 150 && !HasFailure(); ++round) {
      std::vector<Arrival> arrivals(1 + traffic.below(round % 8 == 0 ? 150 : 24));
      for (Arrival& arrival : arrivals) arrival = traffic.next();
      const auto results = batched.burst(arrivals);
      std::vector<const Result*> expected;
      expected.reserve(arrivals.size());
      for (const Arrival& arrival : arrivals) expected.push_back(single.burst({arrival})[0]);
      for (size_t i = 0; i < arrivals.size(); ++i) {
        const Result& result = *results[i];
        const Frame& sent = arrivals[i].frame;
        ASSERT_EQ(result.fate(), expected[i]->fate()) << hex(sent);
        EXPECT_EQ(result.replies, expected[i]->replies) << hex(sent);
        traffic.learn(result, arrivals[i].side);
        if (!shows_alias(sent)) checked(result);
        if (result.verdict != Verdict::forward || sent.view().payload == nullptr) continue;
        EXPECT_TRUE(equals(result.frame, expected[i]->frame));
        EXPECT_EQ(result.gateway, expected[i]->gateway);
        EXPECT_TRUE(result.frame.checksums_are_right() || !sent.checksums_are_right()) << hex(sent);
        ++passed[{sent.view().family, result.frame.view().family}];
      }
      const std::chrono::milliseconds step(traffic.below(4000));
      const size_t variant = traffic.below(60);
      for (Box* one : {&batched, &single}) {
        one->wait(step);
        if (variant < 4) one->reload(crowded_rules(shape, variant));
      }
    }
    EXPECT_EQ(batched.repeats(), single.repeats());
    total += batched.counters();
    expect_nothing_left(batched);
  }
  // The traffic has reached what it is meant to.
  EXPECT_EQ(passed.size(), 4U);
  for (const auto& [versions, count] : passed) EXPECT_GT(count, 100U);
  EXPECT_GT(total.flows_evicted, 0U);
  EXPECT_GT(total.blocks_created, 0U);
  EXPECT_GT(total[DropReason::syn_proxy], 0U);
}

}  // namespace
}  // namespace cuckoowall::test
