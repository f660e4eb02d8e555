#pragma once

#include <memory>

#include "app/tools/bench/rig.h"
#include "app/tools/bench/rows.h"

namespace cuckoowall::bench {

inline constexpr uint64_t kLeastFlows = 1 << 10;
inline constexpr uint64_t kMostFlows = 128 << 20;
inline constexpr uint64_t kSamplePackets = 3 << 20;

// How often a table is filled to make one sample.
constexpr uint64_t fillings_for(uint64_t flows) { return std::max<uint64_t>(1, (1 << 18) / flows); }

// The last `count` CPUs that this process may use: CPU 0 takes most interrupts. Throws an Error if
// there are too few.
std::vector<uint32_t> cpus_for(uint32_t count);

std::shared_ptr<Rig> established_rig(const Workload& workload, Arrival arrival = Arrival::steered);

// Traffic on open flows. A short untimed run first refills the caches that other cases emptied.
Case traffic_case(std::string name, const std::shared_ptr<Rig>& rig, Run run);

// Fills an empty box with flows, as often as it takes to make a sample.
Case new_flow_case(std::string name, const Workload& workload);

}  // namespace cuckoowall::bench
