#pragma once

#include <cuckoopp/table.h>

#include <array>
#include <cstdint>

#include "tests/core/table/model.h"

namespace cuckoopp::testing {

/// The same instance as the model test's, which saves compile time.
using Flows = TimedTable<std::array<uint32_t, 4>, uint64_t>;

inline auto flow(uint32_t number) { return key_number<4>(number); }

inline Flows flows(size_t capacity, uint64_t seed = 1) {
  return Flows({.capacity = capacity, .secret = Secret::from_seed(seed)});
}

/// Inserts flows [first, last), each with its number as its value. False if one is refused.
inline bool add_flows(Flows& table, uint32_t first, uint32_t last, Lifetime lifetime = 100) {
  for (uint32_t number = first; number < last; ++number) {
    if (!table.insert(flow(number), number, lifetime).inserted) return false;
  }
  return true;
}

}  // namespace cuckoopp::testing
