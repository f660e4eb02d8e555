#pragma once

#include <algorithm>
#include <chrono>

#include "conntrack/clock.h"

namespace cuckoowall {

// A token bucket, kept as the time at which it will be full again.
class RateLimit {
 public:
  constexpr RateLimit(std::chrono::milliseconds interval, int burst)
      : interval_(interval), depth_(interval * burst) {}

  bool take(Time now) {
    const Time full_at = std::max(full_at_, now) + interval_;
    if (full_at > now + depth_) return false;
    full_at_ = full_at;
    return true;
  }

 private:
  std::chrono::milliseconds interval_;
  std::chrono::milliseconds depth_;
  Time full_at_{};
};

}  // namespace cuckoowall
