// Seeded runs in which anything may happen at any step: packets by any box that is ready, a worker
// or a connection that lags, a lost report, a broken connection, a split, a crash and a restart.

#include <random>

#include "tests/sync/boxes.h"

namespace cuckoowall::test {
namespace {

struct Scenario {
  Node boxes;
  bool has_blocks;
};

class Simulation {
 public:
  Simulation(Scenario scenario, uint64_t seed)
      : scenario_(scenario),
        random_(seed),
        boxes_(
            scenario.boxes,
            "[system]\nmax_flows = 1K\nmax_flows_v6 = 1K\n[inside]\nnetworks = 10.0.0.0/8\n"
            "[timeouts]\nudp = 10s\ntcp_opening = 10s\ntcp_closing = 10s\ntcp_established = 30s\n"
            "[nat]\npool = 203.0.113.1, 203.0.113.2\nports = 20000-20023\n" +
                std::string(scenario.has_blocks ? "port_block = 4\n" : "") + kFullCone) {}

  void step() {
    const Node node = any_node();
    const Node peer = 1 + (node + pick(scenario_.boxes - 1)) % scenario_.boxes;
    const unsigned dice = pick(1000);
    if (!boxes_.is_running(node)) {
      if (dice < 100) boxes_.start(node, {}, std::exchange(saved_[node], {}));
    } else if (dice < 200) {
      send_packets(boxes_[node]);
    } else if (dice < 400) {
      boxes_[node].run_worker(pick(8), 1 + pick(40));
    } else if (dice < 560) {
      boxes_.poll(node);
    } else if (dice < 740) {
      boxes_.deliver(node, peer, pick(2) == 0 ? pick(100) : SIZE_MAX);
    } else if (dice < 800) {
      boxes_.try_to_connect(node, peer);
    } else if (dice < 880) {
      boxes_.move_clocks(std::chrono::milliseconds(pick(pick(8) == 0 ? 5000 : 200)));
    } else if (dice < 940) {
      boxes_.settle();
    } else if (dice < 970) {
      boxes_.heal(node, peer);
    } else {
      mishap(node, peer);
    }
  }

  // It holds for copies too, since a packet may come to any box at any moment.
  void expect_one_owner_for_each_port() {
    std::map<std::pair<Endpoint, Protocol>, Address> owners;
    for (Node node = 1; node <= scenario_.boxes; ++node) {
      if (!boxes_.is_running(node)) continue;
      for (const FlowInfo& flow : boxes_[node].flows()) {
        std::pair place(flow.external, flow.tuple.protocol);
        if (scenario_.has_blocks)
          place = {{flow.external.address, uint16_t(flow.external.port / 4)}, {}};
        const Address& owner = owners.emplace(place, flow.tuple.inside.address).first->second;
        ASSERT_EQ(to_string(owner), to_string(flow.tuple.inside.address))
            << to_string(flow.external) << " on box " << int{node};
      }
    }
  }

  void expect_agreement() {
    for (Node node = 1; node <= scenario_.boxes; ++node) {
      for (Node peer = 1; peer <= scenario_.boxes; ++peer) boxes_.heal(node, peer);
      if (!boxes_.is_running(node)) boxes_.start(node, {}, std::exchange(saved_[node], {}));
    }
    for (unsigned i = 0; i < 16; ++i) boxes_.pass(500ms);
    for (unsigned i = 0; i < 8 && !are_all_in_sync(); ++i) boxes_.pass(500ms);
    EXPECT_TRUE(are_all_in_sync());
    // A flow that has just expired is on the other boxes until the sweep reaches it.
    const std::set<std::string> before = disputed_flows();
    boxes_.pass(2s);
    for (const std::string& flow : disputed_flows()) EXPECT_FALSE(before.contains(flow)) << flow;
    agreed_flows += lasting_flows(1).size();
  }

  void expect_nothing_left() {
    boxes_.pass(50s);
    for (Node node = 1; node <= scenario_.boxes; ++node) {
      const Usage usage = boxes_[node].usage();
      EXPECT_THAT((std::array{usage.flows_v4, usage.peer_flows, usage.hosts, usage.mappings,
                              usage.blocks, usage.withheld}),
                  testing::Each(0))
          << "on box " << int{node};
      takeovers += boxes_[node].counters().flows_taken_over;
    }
  }

  size_t agreed_flows = 0;
  size_t takeovers = 0;

 private:
  unsigned pick(unsigned count) { return random_() % count; }
  Node any_node() { return 1 + pick(scenario_.boxes); }

  void mishap(Node node, Node peer) {
    const unsigned dice = pick(100);
    if (dice < 35) {
      boxes_.hang_up(node, peer);
    } else if (dice < 70) {
      boxes_.split(node, peer);
    } else if (dice < 84) {
      boxes_.crash(node);
    } else if (dice < 98) {
      saved_[node] = boxes_.stop(node);
    } else {
      boxes_[node].fill_rings();
    }
  }

  void send_packets(SyncedBox& box) {
    if (!box.is_ready()) return;
    const std::string client = at(host(pick(12)), 5000 + pick(3));
    const std::string server = at(kRemote, pick(3) == 0 ? 53 : 80);
    if (pick(2) == 0) {
      const Result& query = box.outbound(udp(client, server));
      if (query.verdict == Verdict::forward && pick(2) == 0)
        box.inbound(udp(pick(4) == 0 ? kStranger : server, query.source()));
    } else if (pick(2) == 0 || connections_.empty()) {
      Connection connection(Side::inside, client, server, random_());
      if (connection.open(box)) connections_.push_back(connection);
    } else {
      const auto connection =
          connections_.end() - 1 - pick(std::min<size_t>(connections_.size(), 8));
      connection->talk(box);
      if (pick(3) != 0) return;
      connection->close(box);
      connections_.erase(connection);
    }
  }

  bool are_all_in_sync() {
    for (Node node = 1; node <= scenario_.boxes; ++node) {
      const SyncStatus status = boxes_[node].status();
      if (!status.not_ready.empty() ||
          std::ranges::count(status.peers, PeerState::in_sync, &PeerStatus::state) !=
              scenario_.boxes - 1) {
        return false;
      }
    }
    return true;
  }

  // Those that are shared: not the finished ones, nor a stranger's that nobody has answered.
  std::set<std::string> lasting_flows(Node node) {
    std::set<std::string> flows;
    for (const FlowInfo& flow : boxes_[node].flows()) {
      if (flow.standing == Standing::finished || flow.standing == Standing::unproven) continue;
      flows.insert(to_string(flow.tuple.inside) + " " + to_string(flow.external) + " " +
                   to_string(flow.tuple.remote) +
                   (flow.tuple.protocol == Protocol::tcp ? " tcp" : ""));
    }
    return flows;
  }

  // Those that some boxes have, and others not.
  std::set<std::string> disputed_flows() {
    std::set<std::string> flows;
    for (Node node = 2; node <= scenario_.boxes; ++node) {
      std::ranges::set_symmetric_difference(lasting_flows(1), lasting_flows(node),
                                            std::inserter(flows, flows.end()));
    }
    return flows;
  }

  Scenario scenario_;
  std::mt19937_64 random_;
  Boxes boxes_;
  std::map<Node, std::vector<FlowInfo>> saved_;
  std::vector<Connection> connections_;
};

class Simulated : public testing::TestWithParam<Scenario> {};
INSTANTIATE_TEST_SUITE_P(Clusters, Simulated,
                         testing::Values(Scenario{2, false}, Scenario{2, true}, Scenario{3, false},
                                         Scenario{3, true}));

// SYNC_SEEDS=1000 makes a longer run.
TEST_P(Simulated, NoPortHasTwoOwnersAndTheBoxesConverge) {
  const char* wanted = std::getenv("SYNC_SEEDS");  // NOLINT(concurrency-mt-unsafe): one thread
  const uint64_t seeds = wanted != nullptr ? std::stoul(wanted) : 8;
  size_t agreed_flows = 0;
  size_t takeovers = 0;
  for (uint64_t seed = 0; seed < seeds && !HasFailure(); ++seed) {
    SCOPED_TRACE("seed " + std::to_string(seed));
    Simulation simulation(GetParam(), seed);
    for (unsigned step = 1; step <= 1500 && !HasFailure(); ++step) {
      SCOPED_TRACE("step " + std::to_string(step));
      simulation.step();
      if (step % 4 == 0) simulation.expect_one_owner_for_each_port();
      if (step % 500 == 0) simulation.expect_agreement();
    }
    simulation.expect_nothing_left();
    agreed_flows += simulation.agreed_flows;
    takeovers += simulation.takeovers;
  }
  EXPECT_GT(agreed_flows, 5 * seeds);
  EXPECT_GT(takeovers, seeds);
}

}  // namespace
}  // namespace cuckoowall::test
