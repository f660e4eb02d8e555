#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

#include "cuckoopp/store.h"
#include "cuckoopp/types.h"

namespace cuckoopp::detail {

/// Reclaims expired entries, and moves the clock so that none of them ever comes back to life.
class Sweeper {
 public:
  void advance(auto& store, uint64_t tick, auto& reclaim) {
    if (tick <= store.now()) return;
    if (tick - oldest_expiry_ >= kRevivalAge) {
      const Lifetime jump = std::min<uint64_t>(tick - store.now(), kMaxLifetime);
      clear(store, 0, store.bucket_count(), jump, reclaim);
      oldest_expiry_ = round_start_ = tick;
    }
    store.set_now(tick);
  }

  void sweep(auto& store, size_t buckets, auto& reclaim) {
    buckets = std::min<size_t>(buckets, store.bucket_count());
    while (buckets != 0) {
      if (next_ == 0) round_start_ = store.now();
      const size_t count = std::min(buckets, store.bucket_count() - next_);
      clear(store, next_, next_ + count, 0, reclaim);
      buckets -= count;
      next_ += count;
      if (next_ == store.bucket_count()) {
        next_ = 0;
        oldest_expiry_ = round_start_;
      }
    }
  }

 private:
  // A 16-bit expiry this far in the past reads as kMaxLifetime in the future.
  static constexpr uint64_t kRevivalAge = 65536 - kMaxLifetime;

  // Reclaims from buckets [first, last) whatever will have expired after `ticks` more. It gathers a
  // batch first, so that the hook's reads of the entries overlap.
  static void clear(auto& store, size_t first, size_t last, Lifetime ticks, auto& reclaim) {
    std::array<Slot, kMaxBatch> expired;
    size_t count = 0;
    const auto flush = [&] {
      for (size_t i = 0; i < count; ++i) store.prefetch_entry(expired[i]);
      for (size_t i = 0; i < count; ++i) store.reclaim(expired[i], reclaim);
      count = 0;
    };
    store.for_each_in_use(first, last, [&](uint32_t bucket) {
      const LaneMask live = store.live(bucket, ticks);
      for (const unsigned lane : SetBits(store.occupied(bucket) & ~live)) {
        expired[count++] = slot_at(bucket, lane);
      }
      if (live == 0) store.mark_unused(bucket);
      if (count + kLanes > expired.size()) flush();
    });
    flush();
  }

  size_t next_ = 0;
  uint64_t round_start_ = 0;
  uint64_t oldest_expiry_ = 0;  // No stored entry expired before this tick.
};

}  // namespace cuckoopp::detail
