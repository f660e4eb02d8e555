#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "app/tools/bench/station.h"

namespace cuckoowall::bench {

enum class Arrival : uint8_t {
  steered,    // at the worker that owns them, as RSS delivers them
  unsteered,  // at any worker, so that the others' go through the hand-off rings
};

// Production workers on mbufs, one on each of `cpus`, with Feeders in place of NICs. Only their
// polls are timed. DPDK must be running.
class Rig {
 public:
  Rig(const Workload& workload, Arrival arrival, std::vector<uint32_t> cpus);

  const std::shared_ptr<const Policy>& policy() const { return policy_; }
  Pipeline& pipeline(size_t worker) { return stations_[worker]->worker().pipeline(); }
  Usage usage() const;

  // Throws an Error if any packet gets a wrong verdict or wrong bytes.
  Timing run(const Run& run);

  // Opens every flow, with its handshake.
  void establish();

  // Moves the clock until every flow has expired.
  void empty();

 private:
  std::string drops() const;
  void on_every_cpu(const std::function<void(size_t)>& work) const;

  Arrival arrival_;
  std::vector<uint32_t> cpus_;
  std::shared_ptr<const Policy> policy_;
  std::vector<Inbox> inboxes_;
  std::vector<std::unique_ptr<Station>> stations_;
  Time now_{std::chrono::hours(24)};
};

}  // namespace cuckoowall::bench
