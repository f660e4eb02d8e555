#pragma once

#include <array>
#include <chrono>
#include <cstdint>

#include "conntrack/clock.h"

namespace cuckoowall {

// A point in time by two clocks, because the wall clock can be set and the other restarts at boot.
struct Moment {
  Time wall;
  std::array<uint8_t, 16> boot_id{};   // all zero if unknown
  std::chrono::milliseconds uptime{};  // suspension included

  static Moment now();
  bool operator==(const Moment&) const = default;
};

// Never negative.
std::chrono::milliseconds time_between(const Moment& earlier, const Moment& later);

}  // namespace cuckoowall
