#pragma once

#include "cuckoopp/lookup.h"
#include "cuckoopp/store.h"
#include "cuckoopp/types.h"

namespace cuckoopp::detail {

/// Returns whether the primary bucket, which should be in cache by now, has room.
template <class Store>
[[gnu::always_inline]] inline bool prefetch_for_insert(const Store& store, Hash hash) {
  const LaneMask free = store.free(hash.bucket);
  if (free == 0) {
    store.prefetch_secondary(Store::Placement::secondary(store, hash));
    return false;
  }
  store.prefetch_entry(first_slot(hash.bucket, free));
  if (free == Store::kAllLanes) store.prefetch_in_use(hash.bucket);
  return true;
}

/// Returns those of `which` whose primary bucket is full.
[[gnu::always_inline]] inline Mask fetch_free_slots(const auto& store, const Hash* hashes,
                                                    Mask which) {
  Mask crowded = 0;
  for (const unsigned i : SetBits(which)) {
    if (!prefetch_for_insert(store, hashes[i])) crowded |= Mask{1} << i;
  }
  return crowded;
}

template <class Store>
[[gnu::always_inline]] inline void fetch_room(const Store& store, const Hash* hashes,
                                              Mask crowded) {
  for (const unsigned i : SetBits(crowded)) Store::Placement::prefetch_room(store, hashes[i]);
}

/// Takes a slot for a key that has no entry, or returns kNoSlot.
template <class Store>
[[gnu::always_inline]] inline Slot take_slot(Store& store, Hash hash, Lifetime lifetime,
                                             auto& reclaim) {
  if (const LaneMask free = store.free(hash.bucket)) [[likely]] {
    const unsigned lane = std::countr_zero(free);
    if (store.bucket(hash.bucket).tags[lane] != 0)
      store.reclaim(slot_at(hash.bucket, lane), reclaim);
    store.occupy(hash.bucket, lane, hash.tag, store.expiry_after(lifetime));
    return slot_at(hash.bucket, lane);
  }
  const Slot slot = Store::Placement::make_room(store, hash, reclaim);
  if (slot != kNoSlot)
    store.occupy(bucket_of(slot), lane_of(slot), hash.tag, store.expiry_after(lifetime));
  return slot;
}

template <class Store>
[[gnu::always_inline]] inline Slot insert_absent(Store& store, const typename Store::Key& key,
                                                 Hash hash, Lifetime lifetime, auto& reclaim) {
  if constexpr (Store::kTimers) {
    const Slot expired = find<Among::live_or_expired>(store, key, hash);
    if (expired != kNoSlot) store.reclaim(expired, reclaim);
  }
  const Slot slot = take_slot(store, hash, lifetime, reclaim);
  if (slot != kNoSlot) store.write_key(slot, key);
  return slot;
}

/// Takes copies, because the caller's key or value may lie in an entry that has to move. They stay
/// apart: one wide load of both would stall until their stores had reached the cache.
template <class Store>
[[gnu::always_inline]] inline Inserted insert(Store& store, typename Store::Key key,
                                              typename Store::Value value, Hash hash,
                                              Lifetime lifetime, auto&& reclaim) {
  const Slot old = find<Among::live_or_expired>(store, key, hash);
  if (old != kNoSlot) {
    if (!Store::kTimers || store.remaining(old) != 0) return {old, false};
    store.reclaim(old, reclaim);
  }
  const Slot slot = take_slot(store, hash, lifetime, reclaim);
  if (slot == kNoSlot) return {kNoSlot, false};
  store.write_key(slot, key);
  store.write_value(slot, value);
  return {slot, true};
}

/// Three stages of prefetches, and then plain inserts that find their memory in cache.
template <class Store>
InsertedBatch insert_batch(Store& store, const typename Store::Key* keys, const Hash* hashes,
                           const auto* values, Mask which, Lifetime lifetime, auto&& reclaim) {
  for (const unsigned i : SetBits(which)) prefetch_buckets(store, hashes[i]);
  fetch_room(store, hashes, fetch_free_slots(store, hashes, which));

  InsertedBatch result;
  for (const unsigned i : SetBits(which)) {
    const Inserted one = insert(store, keys[i], values[i], hashes[i], lifetime, reclaim);
    result.inserted |= Mask{one.inserted} << i;
    result.present |= Mask{!one.inserted && one.slot != kNoSlot} << i;
  }
  return result;
}

}  // namespace cuckoopp::detail
