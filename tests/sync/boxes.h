#pragma once

// Several whole boxes with state sync, joined by connections that a test moves byte by byte. There
// are no threads or sockets, and time passes only when the test says so.

#include <set>

#include "app/daemon/sync/replicator.h"
#include "tests/services/gateway.h"

namespace cuckoowall::test {

class SyncedBox final : public Box, private WorkerJobs {
 public:
  SyncedBox(const std::string& rules, uint32_t workers, Time start,
            const std::vector<FlowInfo>& saved);

  Replicator& replicator() { return replicator_.value(); }
  SyncStatus status() { return replicator().status(now()); }
  bool is_ready() { return status().not_ready.empty(); }

  // Each returns whether there was work.
  bool run_worker(uint32_t worker, size_t budget);
  bool run_workers();

  // The workers' next reports are lost, until the Replicator has emptied their rings.
  void fill_rings();

 private:
  uint32_t count() const override { return workers_; }
  void call(uint32_t worker, const std::function<void(const JobContext&)>& job) override;
  std::shared_ptr<const Policy> policy() const override { return first_->policy(); }

  uint32_t workers_;
  const Pipeline* first_ = &cluster().workers().front();
  std::optional<Replicator> replicator_;
};

class Boxes {
 public:
  // Each gets `rules` and a [sync] section. Box N has N workers. They start in sync.
  Boxes(Node count, std::string rules);

  Node size() const { return count_; }
  bool is_running(Node node) const { return boxes_[node] != nullptr; }
  SyncedBox& operator[](Node node) { return *boxes_[node]; }

  // These take the rules that all have, unless others are given.
  void start(Node node, const std::string& rules = {}, const std::vector<FlowInfo>& saved = {});
  void reload(Node node, const std::string& rules);

  // Its peers notice only the silence.
  void crash(Node node);
  // Returns its flows, as a state file would have them.
  std::vector<FlowInfo> stop(Node node);

  // What is on the way is lost, and they cannot connect again until `heal`.
  void split(Node a, Node b);
  void heal(Node a, Node b) { splits_.erase(std::minmax(a, b)); }

  // ---- Single steps

  void try_to_connect(Node a, Node b);
  void hang_up(Node node, Node peer);
  bool poll(Node node);
  bool deliver(Node from, Node to, size_t bytes);
  void move_clocks(std::chrono::milliseconds time);

  // ---- Many steps

  // Everything happens that can without time passing.
  void settle();
  void pass(std::chrono::milliseconds time);

 private:
  std::string rules_for(Node node, const std::string& rules) const;
  void cut(Node a, Node b);

  // One end of a connection.
  struct End {
    bool has_session = false;
    bool is_cut = true;
    std::vector<uint8_t> arrived;
  };

  Node count_;
  std::string rules_;
  Time now_{std::chrono::seconds(1'700'000'000)};
  std::array<std::unique_ptr<SyncedBox>, kMostNodes + 1> boxes_;
  std::array<uint64_t, kMostNodes + 1> incarnations_{};
  std::map<std::pair<Node, Node>, End> ends_;  // by its own node, and the peer's
  std::set<std::pair<Node, Node>> splits_;
};

inline PeerStatus peer_of(SyncedBox& box) { return box.status().peers.at(0); }

inline void kill_all_flows(Box& box) {
  for (Pipeline& worker : box.cluster().workers())
    worker.revoke([](const FlowInfo&) { return true; });
}

}  // namespace cuckoowall::test
