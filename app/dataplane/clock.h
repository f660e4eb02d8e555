#pragma once

#include <chrono>

#include "conntrack/clock.h"

namespace cuckoowall {

// UTC when it was made, and steady from then on, so that setting the date ends no flow. The
// kernel's clock is read without a system call, and unlike the bare TSC it does not drift.
class WorkerClock {
 public:
  using Steady = std::chrono::steady_clock;

  Time time_of(Steady::time_point instant) const {
    return std::chrono::time_point_cast<Time::duration>(utc_origin_ + (instant - origin_));
  }
  Time now() const { return time_of(Steady::now()); }

 private:
  std::chrono::system_clock::time_point utc_origin_ = std::chrono::system_clock::now();
  Steady::time_point origin_ = Steady::now();
};

}  // namespace cuckoowall
