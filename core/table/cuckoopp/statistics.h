#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstddef>

#include "cuckoopp/store.h"

namespace cuckoopp {

struct Statistics {
  size_t live = 0;
  size_t expired = 0;       ///< Not yet reclaimed.
  size_t in_secondary = 0;  ///< Of both kinds.
  /// Element i counts the buckets whose moved counter is i. The last takes all higher values too.
  std::array<size_t, 16> buckets_by_moved{};
};

namespace detail {

Statistics gather_statistics(const auto& store) {
  Statistics statistics;
  auto& histogram = statistics.buckets_by_moved;
  for (uint32_t index = 0; index < store.bucket_count(); ++index) {
    const auto& bucket = store.bucket(index);
    statistics.live += std::popcount(store.live(index));
    statistics.in_secondary += std::popcount(bucket.guests);
    ++histogram[std::min<size_t>(bucket.hint.moved(), histogram.size() - 1)];
  }
  statistics.expired = store.size() - statistics.live;
  return statistics;
}

}  // namespace detail
}  // namespace cuckoopp
