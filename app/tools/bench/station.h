#pragma once

#include <atomic>
#include <functional>
#include <vector>

#include "app/dataplane/worker.h"
#include "app/tools/bench/feeder.h"
#include "app/tools/bench/generator.h"

namespace cuckoowall::bench {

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

// Where workers that hand packets to each other wait for all to be ready.
class Meeting {
 public:
  explicit Meeting(size_t members) : members_(members) {}

  void attend(auto&& meanwhile) {
    const uint64_t everyone = (arrivals_.fetch_add(1) / members_ + 1) * members_;
    while (arrivals_ < everyone && !cancelled_) meanwhile();
  }
  void cancel() { cancelled_ = true; }

 private:
  size_t members_;
  std::atomic<uint64_t> arrivals_ = 0;
  std::atomic<bool> cancelled_ = false;
};

// One worker with its traffic. It runs in rounds: make packets, time the polls, check the output.
class Station {
 public:
  Station(const std::shared_ptr<const Policy>& policy, uint32_t index, std::span<Inbox> inboxes,
          Generator generator);

  size_t flows() const { return generator_.flows().size(); }
  Worker& worker() { return worker_; }

  // With a meeting, every station must do the same number of rounds.
  Timing run(const Run& run, uint64_t rounds, Time start, Meeting* meeting);

 private:
  void meet_gateways(Time now);
  std::chrono::nanoseconds poll_round(const Run& run, Time from, std::chrono::nanoseconds step,
                                      Meeting* meeting, Timing& timing);

  Generator generator_;
  Feeder feeder_;
  Worker worker_;
  std::vector<Probe> probes_{Feeder::kRound};
};

}  // namespace cuckoowall::bench
