#pragma once

#include <cstddef>
#include <vector>

#include "bench/support/report.h"
#include "bench/table/contender.h"

namespace cuckoowall::bench {

/// One capacity's part of the grid.
struct SpeedPlan {
  size_t capacity;
  size_t cores;
  std::vector<double> loads;  ///< Rising: the same tables are filled further for each.
  std::vector<double> miss_rates;
  std::vector<System> systems;
  size_t memory;  ///< Systems that do not fit in this together race in separate heats.
};

/// Lookups, inserts and memory for each system, and the machine's limit.
void study_speed(const SpeedPlan& plan, Report& report);

/// The most memory that any of the studies below takes: four tables.
inline size_t study_bytes(size_t capacity) {
  return 2 * (system_named(kTimedName).bytes_for(capacity) +
              system_named(kRteHashName).bytes_for(capacity));
}

/// Where entries end up: secondary buckets, moved counters and false positives, beside the paper's.
void study_placement(size_t capacity, Report& report);

/// Real 5-tuples against random keys.
void study_keys(size_t capacity, double load, Report& report);

/// The filters and the speed after ten times the capacity has come and expired.
void study_churn(size_t capacity, double load, Report& report);

}  // namespace cuckoowall::bench
