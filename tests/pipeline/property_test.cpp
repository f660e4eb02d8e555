#include <deque>
#include <map>
#include <set>

#include "tests/pipeline/random_traffic.h"

namespace cuckoowall::test {
namespace {

ON_EVERY_WORKER_COUNT(Property);

constexpr const char* kShortTimeouts =
    "[timeouts]\nudp = 20s\nicmp = 20s\ntcp_opening = 20s\ntcp_established = 60s\ntcp_closing = "
    "10s\n";
constexpr const char* kNoMail =
    "[rule mail]\ndirection = outbound\ndestination = 198.51.100.99\nsource = 10.0.0.2\naction = "
    "reject\n";

bool is_inside_v4(const Address& address) {
  return address.family() == Family::ipv4 && address.v4().number() >> 24 == 10;
}

void expect_everything_to_be_freed(Box& box) {
  box.wait(604s);
  const Usage usage = box.usage();
  EXPECT_EQ(usage.flows_v4 + usage.flows_v6 + usage.mappings + usage.hosts + usage.held_fragments,
            0U);
  int open = 0;
  for (const Event& event : box.events()) {
    open += (event.kind == EventKind::mapping_start) - (event.kind == EventKind::mapping_end);
  }
  EXPECT_EQ(open, 0);
}

// A NAT for UDP and ping with address-and-port filtering, in standard containers. It is told which
// ports the box picks. The clock moves in steps of 6 s, so no flow is met in the 4 s after its
// timeout in which it may or may not have ended.
class Model {
 public:
  void check(const Arrival& arrival, const Result& result, Time now) {
    std::erase_if(flows_, [&](const auto& flow) { return now - flow.second.last > 20s; });
    const Tuple seen = tuple_of(arrival.frame.view(), direction_from(arrival.side));
    if (arrival.side == Side::inside) {
      check_outbound(seen, result, now);
    } else {
      check_inbound(seen, result, now);
    }
    EXPECT_TRUE(result.frame.checksums_are_right());
  }

 private:
  struct Entry {
    Endpoint external;
    Time last;
  };

  void check_outbound(const Tuple& tuple, const Result& result, Time now) {
    const bool denied = to_string(tuple.inside.address) == "10.0.0.2" &&
                        to_string(tuple.remote.address) == "198.51.100.99";
    ASSERT_TRUE(meets(result, denied ? "rule" : kForward));
    if (denied) return;
    const Tuple sent = tuple_of(result.frame.view(), Direction::outbound);
    EXPECT_EQ(sent.remote, tuple.remote);
    EXPECT_FALSE(is_inside_v4(sent.inside.address));
    for (const auto& [other, entry] : flows_) {
      if (other.protocol == tuple.protocol) {
        EXPECT_EQ(other.inside == tuple.inside, entry.external == sent.inside);
      }
      if (other.inside.address == tuple.inside.address) {
        EXPECT_EQ(entry.external.address, sent.inside.address);
      }
    }
    flows_[tuple] = {sent.inside, now};
  }

  void check_inbound(const Tuple& addressed, const Result& result, Time now) {
    const auto flow = std::ranges::find_if(flows_, [&](const auto& known) {
      return known.first.protocol == addressed.protocol && known.first.remote == addressed.remote &&
             known.second.external == addressed.inside;
    });
    ASSERT_EQ(result.verdict, flow == flows_.end() ? Verdict::drop : Verdict::forward);
    if (flow == flows_.end()) return;
    EXPECT_EQ(tuple_of(result.frame.view(), Direction::inbound), flow->first);
    flow->second.last = now;
  }

  std::map<Tuple, Entry> flows_;
};

TEST_P(Property, TheNatAgreesWithASimpleModel) {
  start(nat_rules("203.0.113.1, 203.0.113.2") + "ports = 2000-2039\n" + kShortTimeouts + kNoMail);
  RandomTraffic traffic(GetParam());
  Model model;
  for (int round = 0; round < 300 && !HasFailure(); ++round) {
    std::vector<Arrival> arrivals(1 + traffic.below(40));
    for (Arrival& arrival : arrivals) arrival = traffic.simple();
    const auto results = box().burst(arrivals);
    for (size_t i = 0; i < results.size(); ++i) {
      model.check(arrivals[i], *results[i], box().now());
      traffic.learn(*results[i]);
    }
    box().wait(6s * (traffic.below(50) == 0 ? 0x10000 : traffic.below(3)));
  }
  expect_everything_to_be_freed(box());
}

// A burst finds the first two addresses without a search, except near the forward's port.
TEST_P(Property, AnswersFindTheirHostsOnAnyAddressOfAPoolWithGaps) {
  start(nat_rules("203.0.113.1, 203.0.113.2, 203.0.113.9") + "ports = 1500-9000\n" +
        "[forward game]\nprotocol = udp\nexternal = 203.0.113.2:5000\ninternal = 10.0.0.5:27015\n");
  std::set<std::string> addresses;
  for (unsigned n = 0; n < 200; ++n) {
    const std::string client = at(host(n), 1400 + 40 * n);
    const std::string external = outbound(udp(client, kServer)).source();
    ASSERT_TRUE(goes(inbound(udp(kServer, external)), kServer, client)) << external;
    addresses.insert(address_of(external));
  }
  EXPECT_EQ(addresses.size(), 3U);
  EXPECT_TRUE(goes(inbound(udp(kServer, "203.0.113.2:5000")), kServer, "10.0.0.5:27015"));
  for (const char* unused : {"203.0.113.1:1499", "203.0.113.2:9001"})
    EXPECT_TRUE(meets(inbound(udp(kServer, unused)), "unsolicited")) << unused;
  EXPECT_TRUE(meets(inbound(udp(kServer, "203.0.113.3:2000")), "not_for_inside"));
}

std::string crowded_rules(size_t variant, Traffic mode) {
  constexpr const char* kFiltering[] = {"address-and-port", "address", "endpoint-independent"};
  const bool proxies = variant % 4 < 2;
  // Reloads take the router back and forth between having a route and needing none.
  const std::string router =
      std::string(
          "address = 10.0.0.1/24, fd00::1/64\ngateway = 10.0.0.254, fd00::fe\n"
          "[outside]\naddress = 203.0.113.1/24, 2001:db8:f::1/64\ngateway = 203.0.113.254, "
          "2001:db8:f::fe\n") +
      (variant % 2 == 0 ? ""
                        : "[route far]\ndestination = 198.51.100.0/25\ngateway = 203.0.113.253\n");
  return firewall_rules("max_flows = 15\n") + (mode == Traffic::live ? router : "") +
         "[nat]\nports = 2000-2009\npool = 203.0.113." + std::to_string(1 + variant / 3 % 2) +
         "\nfiltering = " + kFiltering[variant % 3] + "\n" + "max_ports_per_host = 3\n" +
         kWebForward + (proxies ? "syn_proxy = yes\n" : "") + kMailStatic + kShortTimeouts +
         (variant % 2 == 0 ? kNoMail : "") + tcp_rule("outbound", 81, "allow") +
         "syn_proxy = yes\n" + (variant % 3 == 2 ? tcp_rule("inbound", 8443, "drop") : "") +
         "[firewall]\nmax_flows_per_host = 4\nmax_new_flows_per_host = 4\nmulticast = yes\n" +
         (variant == 3 ? "tcp_midstream = reject\n" : "tcp_midstream = yes\n");
}

void expect_the_same(const Result& batched, const Result& single, const Arrival& arrival) {
  ASSERT_EQ(batched.fate(), single.fate());
  EXPECT_EQ(batched.rule, single.rule);
  EXPECT_EQ(batched.replies, single.replies);
  if (batched.verdict != Verdict::forward) return;
  EXPECT_EQ(batched.frame, single.frame);
  EXPECT_EQ(batched.egress, single.egress);
  const View view = batched.frame.view();
  if (view.payload == nullptr) return;  // ARP
  EXPECT_EQ(batched.frame.checksums_are_right(), arrival.frame.checksums_are_right());
  if (batched.egress == Side::inside) return;
  EXPECT_FALSE(is_inside_v4(view.source()));
  if (view.transport == Transport::icmp_error) {
    EXPECT_FALSE(is_inside_v4(batched.frame.quote().view().destination()));
  }
}

// Limits are tight here, so that flows are evicted and ports reused within bursts.
TEST_P(Property, BurstsOfAnySizeGetTheVerdictsOfSinglePackets) {
  Counters total;
  RandomConnections connections(GetParam());
  size_t picked_up = 0;
  size_t for_groups = 0;
  for (const Traffic mode : {Traffic::live, Traffic::wire_capture, Traffic::inside_capture}) {
    Box& batched = start(crowded_rules(0, mode), mode);
    Box single(crowded_rules(0, mode), {GetParam(), mode, Batching::off});
    RandomTraffic traffic(GetParam() * 10 + static_cast<int>(mode));
    for (int round = 0; round < 250 && !HasFailure(); ++round) {
      std::vector<Arrival> arrivals(1 + traffic.below(round % 8 == 0 ? 150 : 24));
      for (Arrival& arrival : arrivals) arrival = traffic.any();
      connections.add_to(arrivals);
      const auto results = batched.burst(arrivals);
      std::vector<const Result*> expected;
      expected.reserve(arrivals.size());
      for (const Arrival& arrival : arrivals) expected.push_back(single.burst({arrival})[0]);
      for (size_t i = 0; i < arrivals.size(); ++i) {
        expect_the_same(*results[i], *expected[i], arrivals[i]);
        traffic.learn(*results[i]);
        for_groups += results[i]->verdict == Verdict::forward &&
                      results[i]->frame.view().family == Family::ipv6 &&
                      results[i]->frame.view().ip<Ipv6>().destination.is_multicast();
      }
      connections.learn(results);
      if (round % 16 == 0) {
        picked_up += std::ranges::count_if(batched.flows(), &FlowInfo::midstream);
      }
      const std::chrono::milliseconds step(traffic.below(4000));
      const size_t variant = traffic.below(80);
      for (Box* box : {&batched, &single}) {
        box->wait(step);
        if (variant < 6) box->reload(crowded_rules(variant, mode));
      }
    }
    EXPECT_EQ(batched.counters().drops, single.counters().drops);
    EXPECT_GT(batched.counters().flows_evicted, 0U);
    EXPECT_EQ(batched.repeats(), single.repeats());
    total += batched.counters();
    expect_everything_to_be_freed(batched);
  }
  // The traffic has reached what it is meant to.
  using enum DropReason;
  for (const DropReason reason :
       {host_flow_limit, host_port_limit, host_rate_limit, table_full, syn_proxy}) {
    EXPECT_GT(total[reason], 0U) << name(reason);
  }
  EXPECT_GT(total.flows_recycled, 100U);
  EXPECT_GT(connections.plain_segments, 500U);
  EXPECT_GT(connections.proxied_segments, 500U);
  EXPECT_GT(picked_up, 0U);
  EXPECT_GT(for_groups, 0U);
}

// A full table of TCP connections, each known by its remote port, in plain queues.
class EvictionModel {
 public:
  enum Queue : uint8_t { finished, unproven, unanswered, live };
  static constexpr size_t kRoom = 12;

  // Returns whether there is room for it.
  bool open(unsigned port, Queue queue) {
    if (ports().size() == kRoom) {
      auto* const end = queues_.begin() + queue + 1;
      auto* const victims =
          std::find_if(queues_.begin(), end, [](const auto& one) { return !one.empty(); });
      if (victims == end) return false;
      victims->pop_front();
    }
    queues_[queue].push_back(port);
    return true;
  }

  void move(unsigned port, Queue queue) {
    for (auto& each : queues_) std::erase(each, port);
    queues_[queue].push_back(port);
  }

  const std::deque<unsigned>& operator[](Queue queue) const { return queues_[queue]; }

  std::set<unsigned> ports() const {
    std::set<unsigned> all;
    for (const auto& queue : queues_) all.insert(queue.begin(), queue.end());
    return all;
  }

 private:
  std::array<std::deque<unsigned>, 4> queues_;
};

TEST_P(Property, ConnectionsGiveWayInTheOrderOfASimpleModel) {
  using enum EvictionModel::Queue;
  start(firewall_rules("max_flows = " + std::to_string(EvictionModel::kRoom * GetParam()) + "\n") +
        "[nat]\npool = 203.0.113.1\n" + kWebForward);
  RandomTraffic random(GetParam());
  EvictionModel model;
  std::map<unsigned, Connection> connections;
  for (unsigned port = 1000; port < 2500; ++port) {
    const auto queue = static_cast<EvictionModel::Queue>(1 + random.below(3));
    if (queue != live && random.below(3) != 0) {
      const std::string remote = at("192.0.2.1", port);
      const Connection fresh = queue == unproven
                                   ? Connection(Side::outside, remote, kPublicWeb)
                                   : Connection(Side::inside, at("10.0.0.5", port), remote);
      Connection& connection = connections.emplace(port, fresh).first->second;
      ASSERT_TRUE(
          meets(connection.client(box(), kSyn), model.open(port, queue) ? kForward : "table_full"));
    } else if (!model[queue].empty() && (queue != live || random.below(2) == 0)) {
      const unsigned chosen = model[queue][random.below(model[queue].size())];
      Connection& connection = connections.at(chosen);
      const bool resets = random.below(4) == 0;
      if (resets) {
        ASSERT_TRUE(meets(connection.server(box(), kRst | kAck), kForward));
      } else {
        ASSERT_TRUE(queue == live ? connection.close(box()) : connection.open(box()));
      }
      model.move(chosen, resets || queue == live ? finished : live);
    }
    std::set<unsigned> ports;
    for (const FlowInfo& flow : box().flows()) ports.insert(flow.tuple.remote.port);
    ASSERT_EQ(ports, model.ports());
  }
  EXPECT_GT(box().counters().flows_recycled, 100U);
  EXPECT_GT(box().counters().flows_evicted, 100U);
  EXPECT_GT(box().counters()[DropReason::table_full], 0U);
}

// Three hosts open, use and close connections, while a fourth and any number of strangers do their
// worst. The table and the address have room for what the hosts' limits allow them to keep live.
class Fairness : public BoxTest {
 protected:
  static constexpr unsigned kHosts = 3;

  void SetUp() override {
    start(firewall_rules("max_flows = " + std::to_string(32 * GetParam()) + "\n") +
          "[nat]\npool = 203.0.113.1\nports = 2000-2019\nmax_ports_per_host = 8\n" + kFullCone +
          kWebForward + "[firewall]\nmax_flows_per_host = 16\n");
  }

  // Any packet, to a remote host that plays along.
  void send_from_rogue() {
    const std::string rogue = at("10.0.0.66", 1 + random_.below(40));
    const std::string remote = at("192.0.2.66", 52 + random_.below(4));
    switch (random_.below(6)) {
      case 0: outbound(tcp(rogue, random_.below(4) == 0 ? kPublicWeb : remote)); break;
      case 1: Connection(Side::inside, rogue, remote).open(box()); break;
      case 2: Connection(Side::inside, rogue, remote).client(box(), kRst); break;
      case 3: outbound(ping(rogue, remote)); break;
      default:
        const Result& sent = outbound(udp(rogue, remote));
        if (sent.verdict == Verdict::forward && random_.below(2) == 0)
          inbound(udp(remote, sent.source()));
    }
  }

  // A stranger forges its source, so it never sees the answer that it gets.
  void send_from_stranger() {
    const std::string stranger = at("192.0.2.99", ++strangers_);
    const std::string target =
        random_.below(3) == 0 ? kPublicWeb : at("203.0.113.1", 2000 + random_.below(20));
    if (random_.below(3) == 0) {
      const Result& sent = inbound(udp(stranger, target));
      if (sent.verdict == Verdict::forward) outbound(udp(sent.destination(), stranger));
      return;
    }
    Connection visit(Side::outside, stranger, target);
    if (visit.client(box(), kSyn).verdict != Verdict::forward) return;
    if (random_.below(4) != 0) visit.server(box(), (random_.below(8) == 0 ? kRst : kSyn) | kAck);
    constexpr uint8_t kGuesses[] = {kAck, kAck, kFin | kAck, kSyn, kSyn | kAck, kRst};
    inbound(tcp(stranger, target, kGuesses[random_.below(std::size(kGuesses))]).seq(1001).ack(77));
  }

  void suffer() {
    for (size_t count = random_.below(12); count != 0; --count) {
      random_.below(4) == 0 ? send_from_rogue() : send_from_stranger();
    }
  }

  RandomTraffic random_{GetParam()};
  unsigned strangers_ = 0;
};
INSTANTIATE_TEST_SUITE_P(Workers, Fairness, worker_counts({1, 2, 3, 5}));

TEST_P(Fairness, NoLiveFlowIsLostAndEveryOtherHostCanConnect) {
  std::vector<std::string> calls;
  for (unsigned n = 0; n < kHosts; ++n) {
    calls.push_back(outbound(udp(at(host(n), 5060), kServer)).source());
    inbound(udp(kServer, calls.back()));
  }
  std::deque<Connection> open;
  for (unsigned round = 0; round < 300; ++round) {
    const unsigned n = round % kHosts;
    Connection& fresh = open.emplace_back(Side::inside, at(host(n), 10'000 + round), kServer);
    ASSERT_TRUE(meets(fresh.client(box(), kSyn), kForward)) << round;
    suffer();
    ASSERT_TRUE(meets(fresh.server(box(), kSyn | kAck), kForward)) << round;
    ASSERT_TRUE(meets(fresh.client(box(), kAck), kForward)) << round;
    suffer();
    ASSERT_TRUE(goes(inbound(udp(kServer, calls[n])), kServer, at(host(n), 5060))) << round;
    if (open.size() > 3 * kHosts) {
      ASSERT_TRUE(open.front().talk(box()) && open.front().close(box())) << round;
      open.pop_front();
    }
    box().wait(1s * random_.below(5));
  }
  const Counters counters = box().counters();
  EXPECT_GT(counters.flows_evicted, 100U);
  EXPECT_GT(counters.flows_recycled, 100U);
  EXPECT_GT(counters[DropReason::host_port_limit], 0U);
}

}  // namespace
}  // namespace cuckoowall::test
