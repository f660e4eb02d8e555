#pragma once

// The cases that `cuckoowall bench` and `scripts/bench pipeline` share, and how any case is sampled
// and reported.

#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "app/tools/bench/rig.h"

namespace cuckoowall::bench {

// Something to time. Each call of `measure` takes one sample.
struct Case {
  std::string name;
  uint32_t workers = 1;
  std::function<Timing()> measure;
};

// The result of a case, over all its samples.
struct Row {
  std::string name;
  uint32_t workers = 1;
  double nanoseconds = 0;  // the median sample's, for a packet, connection or operation
  double fastest = 0;
  double slowest = 0;
  double burst_median = 0;  // nanoseconds, over all samples. 0 without bursts
  double burst_tail = 0;    // at 99.9%
};

// Takes a sample of each case in turn, again and again, so that a noisy moment hits them alike.
std::vector<Row> interleave(const std::vector<Case>& cases, size_t samples);

struct Results {
  uint64_t flows = 0;
  double bytes_per_flow = 0;
  std::vector<Row> rows;
};

// All that the workers' pipelines take, over the IPv4 flows that they can hold.
double bytes_per_flow(const Workload& workload);

std::string to_text(const Results& results);
std::string to_json(const Results& results);

inline constexpr uint64_t kLeastFlows = 1 << 10;
inline constexpr uint64_t kMostFlows = 128 << 20;
inline constexpr uint64_t kSamplePackets = 3 << 20;

// How often a table is filled to make one sample.
constexpr uint64_t fillings_for(uint64_t flows) { return std::max<uint64_t>(1, (1 << 18) / flows); }

// The last `count` CPUs that this process may use: CPU 0 takes most interrupts. Throws an Error if
// there are too few.
std::vector<uint32_t> cpus_for(uint32_t count);

// One sample from several runs of the same length.
Timing mean_of(uint64_t runs, const std::function<Timing()>& run);

// A rig with all the workload's flows open.
std::shared_ptr<Rig> established_rig(const Workload& workload, Arrival arrival = Arrival::steered);

// Traffic on open flows. A short untimed run first refills the caches that other cases emptied.
Case traffic_case(std::string name, const std::shared_ptr<Rig>& rig, Run run);

// Fills an empty box with flows, as often as it takes to make a sample.
Case new_flow_case(std::string name, const Workload& workload);

// Connections open and close as fast as earlier ones expire, which keeps the table three quarters
// full. The first sample also fills the table, before it times anything.
std::shared_ptr<Rig> connection_rig(Workload workload);
Case connection_case(std::string name, const std::shared_ptr<Rig>& rig);

}  // namespace cuckoowall::bench
