#pragma once

#include <cstddef>
#include <memory>
#include <set>
#include <span>
#include <string>
#include <vector>

#include "bench/table/contender.h"
#include "bench/table/workload.h"

// Timing. Tables take turns in short runs, so that whatever disturbs the machine disturbs them all.

namespace cuckoowall::bench {

/// One system in a race: a table for each core, all holding the same keys.
struct Entrant {
  std::string name;
  std::vector<std::unique_ptr<Contender>> tables;
  KeyRange stored;
  std::set<Key> refused;       ///< Those of `stored` for which there was no room.
  size_t bytes = 0;            ///< Of one table.
  double huge_page_share = 0;  ///< Of those bytes.
  double insert_seconds = 0;   ///< For all of `stored`.

  /// Millions a second, all cores together, from empty to the present load.
  double insert_rate() const { return tables.size() * stored.size() / insert_seconds / 1e6; }
};

Entrant enter(const System& system, size_t capacity, size_t cores, KeyShape shape);

/// Inserts until each table has been offered `entries` keys. A few may be refused, as rte_hash does
/// at 128M slots and load 0.95. Throws std::runtime_error if that is more than one in a hundred.
void fill(std::span<Entrant> entrants, size_t entries);

/// Each entrant's median rate in millions a second, all cores together. Throws std::runtime_error
/// if any run finds other keys or values than it should.
std::vector<double> race_lookups(std::span<const Entrant> entrants, double miss_rate);

/// What the memory allows, in millions a second on all cores together: random reads with no work
/// between them and none waiting for another.
struct Limit {
  double misses;  ///< One cache line of the buckets.
  double hits;    ///< That, and one line of the entries.
};

Limit measure_limit(size_t bucket_bytes, size_t entry_bytes, size_t cores);

}  // namespace cuckoowall::bench
