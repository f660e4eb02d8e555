#pragma once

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

/// Calls `work(first key, count)` for each batch.
void for_each_batch(std::span<const Key> keys, auto&& work) {
  size_t done = 0;
  for (; done + kBatch <= keys.size(); done += kBatch) work(&keys[done], kBatch);
  if (done < keys.size()) work(&keys[done], keys.size() - done);
}

}  // namespace cuckoowall::bench
