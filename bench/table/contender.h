#pragma once

#include <algorithm>
#include <cstddef>
#include <memory>
#include <span>
#include <string_view>

#include "bench/table/workload.h"

namespace cuckoowall::bench {

/// A table under test. Calls take many keys, so that the virtual call costs nothing.
class Contender {
 public:
  virtual ~Contender() = default;

  /// Returns how many of the keys were stored.
  virtual size_t insert(std::span<const Key> keys) = 0;

  /// Looks the keys up kBatch at a time, and reads each value found.
  virtual Tally look_up(std::span<const Key> keys) const = 0;
};

/// A kind of table.
struct System {
  std::string_view name;
  size_t (*bytes_for)(size_t capacity);
  std::unique_ptr<Contender> (*make)(size_t capacity);
  double max_load = 1;
};

inline constexpr std::string_view kTimedName = "cuckoo++-timers";
inline constexpr std::string_view kRteHashName = "rte_hash";

/// Every system, the two that matter most first.
std::span<const System> all_systems();

/// Throws std::invalid_argument.
const System& system_named(std::string_view name);

/// Calls `work(first key, count)` for each batch. Later keys are fetched meanwhile, so that they
/// are in cache, as keys just parsed from packets would be.
void for_each_batch(std::span<const Key> keys, auto&& work) {
  constexpr size_t kKeysInLine = 64 / sizeof(Key);
  for (size_t first = 0; first < keys.size(); first += kBatch) {
    if (first + 3 * kBatch <= keys.size()) {
      for (size_t i = 0; i < kBatch; i += kKeysInLine) {
        __builtin_prefetch(&keys[first + 2 * kBatch + i]);
      }
    }
    work(&keys[first], std::min(kBatch, keys.size() - first));
  }
}

}  // namespace cuckoowall::bench
