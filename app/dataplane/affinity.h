#pragma once

#include <cstdint>
#include <span>
#include <vector>

namespace cuckoowall {

// The CPUs that the calling thread may run on, in order.
std::vector<uint32_t> allowed_cpus();

// Returns false if the system refuses.
bool confine_this_thread(std::span<const uint32_t> cpus);

// Throws an Error if the system refuses.
void pin_this_thread(uint32_t cpu);

// -1 if the system does not say.
int numa_node_of(uint32_t cpu);

}  // namespace cuckoowall
