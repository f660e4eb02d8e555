#pragma once

#include "cuckoopp/store.h"
#include "cuckoopp/types.h"

namespace cuckoopp::detail {

/// The positions 0 to count - 1. It stands in for SetBits when a batch has no gaps.
class FirstN {
 public:
  explicit constexpr FirstN(size_t count) : value_(count) {}

  constexpr Mask mask() const { return first_n(value_); }
  constexpr FirstN begin() const { return FirstN(0); }
  constexpr FirstN end() const { return *this; }
  constexpr size_t operator*() const { return value_; }
  constexpr void operator++() { ++value_; }
  constexpr bool operator==(const FirstN&) const = default;

 private:
  size_t value_;
};

enum class Among { live, live_or_expired };

template <Among Entries, class Store>
inline Slot find_in(const Store& store, uint32_t bucket, Tag tag, const typename Store::Key& key) {
  const LaneMask lanes =
      Entries == Among::live ? store.tagged_live(bucket, tag) : store.tagged(bucket, tag);
  for (const unsigned lane : SetBits(lanes)) {
    if (store.holds(slot_at(bucket, lane), key)) return slot_at(bucket, lane);
  }
  return kNoSlot;
}

template <Among Entries, class Store>
inline Slot find(const Store& store, const typename Store::Key& key, Hash hash) {
  using Placement = typename Store::Placement;
  const Slot slot = find_in<Entries>(store, hash.bucket, hash.tag, key);
  if (slot != kNoSlot || !Placement::may_be_guest(store, hash)) return slot;
  return find_in<Entries>(store, Placement::secondary(store, hash), hash.tag, key);
}

template <class Store>
[[gnu::always_inline]] inline void prefetch_buckets(const Store& store, Hash hash) {
  using Placement = typename Store::Placement;
  store.prefetch_bucket(hash.bucket);
  if constexpr (Placement::kFetch == Fetch::both_buckets) {
    store.prefetch_bucket(Placement::secondary(store, hash));
  }
}

/// Sets `slot` to the bucket's first live entry with this tag, if any, and starts to fetch it.
inline bool pick_candidate(const auto& store, uint32_t bucket, Tag tag, Slot& slot) {
  const LaneMask lanes = store.tagged_live(bucket, tag);
  if (lanes == 0) return false;
  slot = first_slot(bucket, lanes);
  store.prefetch_entry(slot);
  return true;
}

/// For the one candidate in 10,000 that is another key with the same tag.
template <class Store>
[[gnu::noinline, gnu::cold]] Slot find_again(const Store& store, const typename Store::Key& key,
                                             Hash hash) {
  return find<Among::live>(store, key, hash);
}

/// The batched lookup. Each stage starts, for all keys, the memory reads that the next one needs.
///
/// The second stage branches on each key. Without the branch it is faster for an even mix of hits
/// and misses in cache, but 15 to 25% slower for hits in memory: its reads start later.
template <class Store>
Mask find_batch(const Store& store, const typename Store::Key* keys, const Hash* hashes,
                auto positions, Slot* slots) {
  using Placement = typename Store::Placement;

  // A prefetch cannot retire before its page walk ends, so the fewer instructions lie between two,
  // the more walks overlap.
#pragma GCC unroll 4
  for (const size_t i : positions) prefetch_buckets(store, hashes[i]);

  Mask hits = positions.mask();
  Mask maybe_guests = 0;
  for (const size_t i : positions) {
    const Hash hash = hashes[i];
    if (pick_candidate(store, hash.bucket, hash.tag, slots[i])) continue;
    if (Placement::may_be_guest(store, hash)) {
      maybe_guests |= Mask{1} << i;
      store.prefetch_secondary(Placement::secondary(store, hash));
    } else {
      hits ^= Mask{1} << i;
      slots[i] = kNoSlot;
    }
  }

  for (const size_t i : SetBits(maybe_guests)) {
    const Hash hash = hashes[i];
    if (pick_candidate(store, Placement::secondary(store, hash), hash.tag, slots[i])) continue;
    hits ^= Mask{1} << i;
    slots[i] = kNoSlot;
  }

  for (const size_t i : SetBits(hits)) {
    if (store.holds(slots[i], keys[i])) continue;
    slots[i] = find_again(store, keys[i], hashes[i]);
    if (slots[i] == kNoSlot) hits ^= Mask{1} << i;
  }
  return hits;
}

}  // namespace cuckoopp::detail
