#pragma once

#include <cstddef>
#include <functional>
#include <vector>

namespace cuckoowall::bench {

/// The CPUs that this thread may run on. Use them in this order: CPU 0 takes most interrupts.
std::vector<int> cpus_last_first();

/// Confines this thread to `cpus`.
void run_on(const std::vector<int>& cpus);

/// Calls `work(0)` to `work(cores - 1)` at the same moment, each on a CPU of its own, and waits for
/// them. Passes on their exceptions, and throws std::invalid_argument if there are too few CPUs.
void on_cores(size_t cores, const std::function<void(size_t)>& work);

}  // namespace cuckoowall::bench
