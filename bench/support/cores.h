#pragma once

#include <cstddef>
#include <functional>

namespace cuckoowall::bench {

/// Calls `work(0)` to `work(cores - 1)` at the same moment, each on a CPU of its own, and waits for
/// them. Passes on their exceptions, and throws std::invalid_argument if there are too few CPUs.
/// The highest-numbered go first: CPU 0 takes most interrupts.
void on_cores(size_t cores, const std::function<void(size_t)>& work);

}  // namespace cuckoowall::bench
