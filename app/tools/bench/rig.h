#pragma once

// Times the production workers without a NIC. Each worker goes through rounds of three steps, of
// which only the second is timed:
//
//   Generator makes packets -> Worker polls them from a FakeNic -> FakeNic checks what was sent

#include <functional>
#include <memory>
#include <vector>

#include "app/dataplane/worker.h"
#include "app/tools/bench/fake_nic.h"
#include "app/tools/bench/generator.h"

namespace cuckoowall::bench {

// The traffic to time, and what else happens meanwhile.
struct Run {
  Pattern pattern = Pattern::established;
  uint64_t packets = 0;  // for each worker. 0: one for each of its flows
  // How far the box's clock moves meanwhile. In a whole tick it sweeps its tables once, and each
  // flow that has a packet gets a new timer.
  std::chrono::milliseconds span = Ticks(1);
  std::function<void(Worker&)> between_polls;  // timed with them
  BurstHook* instead_of_pipeline = nullptr;
};

struct Timing {
  uint64_t packets = 0;
  int64_t missing = 0;        // that should have come out. Negative where hand-offs come out
  double nanoseconds = 0;     // a packet
  std::vector<float> bursts;  // each poll's nanoseconds: how long its bursts took from RX to TX
};

enum class Arrival : uint8_t {
  steered,    // at the worker that owns them, as RSS delivers them
  unsteered,  // at any worker, so that the others' go through the hand-off rings
};

class TimedWorker;

// Production workers on mbufs, one on each of `cpus`, each with a FakeNic. Only their
// polls are timed. DPDK must be running.
class Rig {
 public:
  Rig(const Workload& workload, Arrival arrival, std::vector<uint32_t> cpus);
  ~Rig();

  const std::shared_ptr<const Policy>& policy() const { return policy_; }
  Pipeline& pipeline(size_t worker);
  Usage usage() const;

  // Throws an Error if any packet gets a wrong verdict or wrong bytes.
  Timing run(const Run& run);

  // Opens every flow, with its handshake.
  void establish();

  // Moves the clock until every flow has expired.
  void expire_all();

 private:
  std::string drops() const;
  void on_every_cpu(const std::function<void(size_t)>& work) const;

  Arrival arrival_;
  std::vector<uint32_t> cpus_;
  std::shared_ptr<const Policy> policy_;
  std::vector<Inbox> inboxes_;
  std::vector<std::unique_ptr<TimedWorker>> workers_;
  Time now_{std::chrono::hours(24)};
};

}  // namespace cuckoowall::bench
