#pragma once

#include <cstdint>
#include <vector>

#include "config/config.h"

namespace cuckoowall {

struct Cpu {
  uint32_t id = 0;
  int numa_node = -1;
};

// A CPU for each worker: from `cores`, or else from `available`, in turn if there are too few.
// Those on `device_node` come first, and the lowest-numbered, where the system does most
// of its own work, comes last among its like.
std::vector<uint32_t> choose_cpus(const SystemConfig& system, std::vector<Cpu> available,
                                  int device_node);

// The same for this machine. Throws an Error if `cores` names a CPU that cannot be used, and
// warns if there is no `cores` and workers must share a CPU.
std::vector<uint32_t> choose_cpus_among(const std::vector<uint32_t>& candidates,
                                        const SystemConfig& system, int device_node);

// Moves the calling thread, and so those that it starts, off the workers' CPUs, if that leaves any.
void keep_clear_of(const std::vector<uint32_t>& worker_cpus);

}  // namespace cuckoowall
