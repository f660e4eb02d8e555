#pragma once

#include <array>
#include <cstdint>

#include "cuckoopp/store.h"
#include "cuckoopp/types.h"

namespace cuckoopp {

/// Decides where entries go: in one of two buckets, moving others along a cuckoo path if both are
/// full. Each bucket's `Filter` tells a lookup whether the secondary bucket is worth reading.
/// Guests take a bucket's last free lane, and its own keys the first.
template <class Filter>
class CuckooPlacement {
 public:
  using Hint = Filter;

  static constexpr Fetch kFetch = Fetch::secondary_with_guests;

  /// The most buckets that one insert examines.
  static constexpr size_t kMaxSearch = 512;

  static bool may_be_guest(const auto& store, Hash hash) {
    return store.bucket(hash.bucket).hint.may_contain(hash.tag);
  }

  static uint32_t secondary(const auto& store, Hash hash) {
    return other(store, hash.bucket, hash.tag);
  }

  static void forget_guest(auto& store, Slot slot) {
    const Tag tag = store.tag(slot);
    store.bucket(other(store, detail::bucket_of(slot), tag)).hint.remove(tag);
  }

  /// Once the secondary bucket has arrived: if it is full too, fetches the first step of the
  /// search.
  [[gnu::always_inline]] static void prefetch_room(const auto& store, Hash hash) {
    if (store.free(secondary(store, hash)) != 0) return;
    for (const Tag tag : store.bucket(hash.bucket).tags) {
      store.prefetch_bucket(other(store, hash.bucket, tag));
    }
    store.prefetch_last_entries(hash.bucket);
  }

  /// For a key whose primary bucket is full: a vacant slot, with the hints already right for the
  /// key to be put there. Returns kNoSlot, having changed nothing, if there is none in reach.
  static Slot make_room(auto& store, Hash hash, auto& reclaim) {
    const uint32_t second = secondary(store, hash);
    Slot slot = kNoSlot;
    if (const LaneMask free = store.free(second)) {
      slot = detail::last_slot(second, free);
      store.reclaim(slot, reclaim);
    } else {
      slot = search(store, hash.bucket, second, reclaim);
    }
    if (slot != kNoSlot && detail::bucket_of(slot) != hash.bucket) {
      admit_guest(store, slot, hash.bucket, hash.tag);
    }
    return slot;
  }

 private:
  // A full bucket, reached by moving the entry in `lane` of the bucket of step `parent`.
  struct Step {
    uint32_t bucket;
    uint16_t parent;
    uint16_t lane;
  };
  using Steps = std::array<Step, kMaxSearch>;
  static constexpr size_t kRoots = 2;

  // An entry's two buckets add up to a number that depends only on its tag. So either gives the
  // other without the key being read, for any number of buckets.
  static uint32_t other(const auto& store, uint32_t bucket, Tag tag) {
    const uint32_t count = store.bucket_count();
    const uint32_t sum = (uint64_t{tag * 0x9e3779b1U} * count) >> 32;
    return sum - bucket + (sum < bucket ? count : 0);
  }

  static void admit_guest(auto& store, Slot slot, uint32_t home, Tag tag) {
    store.mark_guest(slot);
    store.bucket(home).hint.add(tag);
  }

  // Breadth first, so the path is a shortest one and cannot pass through a bucket twice.
  template <class Store>
  [[gnu::noinline]] static Slot search(Store& store, uint32_t first, uint32_t second,
                                       auto& reclaim) {
    Steps steps;
    steps[0] = {first, 0, 0};
    steps[1] = {second, 0, 0};
    size_t count = kRoots;
    for (uint16_t parent = 0; count + Store::kWays <= kMaxSearch; ++parent) {
      const uint32_t bucket = steps[parent].bucket;
      for (size_t i = 0; i < Store::kWays; ++i) {
        const uint16_t lane = Store::kWays - 1 - i;
        steps[count + i] = {other(store, bucket, store.bucket(bucket).tags[lane]), parent, lane};
        store.prefetch_bucket(steps[count + i].bucket);
      }
      for (const size_t end = count + Store::kWays; count < end; ++count) {
        if (const LaneMask free = store.free(steps[count].bucket)) {
          const Slot hole = detail::last_slot(steps[count].bucket, free);
          store.reclaim(hole, reclaim);
          return shift(store, steps, count, hole);
        }
      }
    }
    return kNoSlot;
  }

  // Moves each entry on the path into the hole ahead of it. Returns the hole left at the root.
  static Slot shift(auto& store, const Steps& steps, size_t last, Slot hole) {
    for (size_t at = last; at >= kRoots; at = steps[at].parent) {
      const uint32_t bucket = steps[steps[at].parent].bucket;
      const Slot from = detail::slot_at(bucket, steps[at].lane);
      if (store.is_guest(from)) {
        forget_guest(store, from);
      } else {
        admit_guest(store, hole, bucket, store.tag(from));
      }
      store.move(from, hole);
      hole = from;
    }
    return hole;
  }
};

}  // namespace cuckoopp
