#pragma once

#include <chrono>

#include "app/support/file.h"

namespace cuckoowall {

using Deadline = std::chrono::steady_clock::time_point;

inline constexpr Deadline kNever = Deadline::max();

inline Deadline deadline_in(std::chrono::milliseconds time) {
  return Deadline::clock::now() + time;
}

inline bool has_passed(Deadline deadline) { return Deadline::clock::now() >= deadline; }

// Whether poll() reported one of `events`, a hang-up or an error before the deadline.
bool poll_until(const File& file, int events, Deadline deadline);

}  // namespace cuckoowall
