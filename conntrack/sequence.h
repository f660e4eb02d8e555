#pragma once

#include <cstdint>

namespace cuckoowall {

// A TCP sequence number. Comparisons hold across the wrap, for numbers less than 2^31 apart.
struct Sequence {
  uint32_t value = 0;

  constexpr Sequence operator+(uint32_t bytes) const { return {value + bytes}; }
  constexpr Sequence operator-(uint32_t bytes) const { return {value - bytes}; }
  constexpr bool operator==(const Sequence&) const = default;
  constexpr bool operator<=(Sequence other) const {
    return static_cast<int32_t>(other.value - value) >= 0;
  }
};

constexpr Sequence later(Sequence a, Sequence b) { return a <= b ? b : a; }

}  // namespace cuckoowall
