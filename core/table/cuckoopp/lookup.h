#pragma once

#include "cuckoopp/store.h"
#include "cuckoopp/types.h"

namespace cuckoopp {

/// A batched lookup between its stages.
struct Candidates {
  Mask possible;      ///< The keys that may yet be hits.
  Mask maybe_guests;  ///< Those of them whose secondary bucket must be searched.
};

}  // namespace cuckoopp

namespace cuckoopp::detail {

/// Whether FirstN can stand in for a mask. Its loops take three instructions fewer for each key.
constexpr bool has_no_gaps(Mask which) { return (which & (which + 1)) == 0; }

enum class Among { live, live_or_expired };

/// It reads an expiry only where the tag matches, which saves a miss a dozen instructions.
template <Among Entries, class Store>
inline Slot find_in(const Store& store, uint32_t bucket, Tag tag, const typename Store::Key& key) {
  for (const unsigned lane : SetBits(store.tagged(bucket, tag))) {
    const Slot slot = slot_at(bucket, lane);
    if (Store::kTimers && Entries == Among::live && store.remaining(slot) == 0) continue;
    if (store.holds(slot, key)) return slot;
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

// The stages of the batched lookup. Each starts, for all keys, the memory reads of the next.

/// A prefetch cannot retire before its page walk ends, so the fewer instructions lie between two,
/// the more walks overlap.
[[gnu::always_inline]] inline void fetch_buckets(const auto& store, const Hash* hashes,
                                                 auto positions) {
#pragma GCC unroll 4
  for (const size_t i : positions) prefetch_buckets(store, hashes[i]);
}

/// This branches on each key. Without the branch it is faster for an even mix of hits and misses
/// in cache, but up to 15% slower in memory: its reads start later.
template <class Store>
inline Candidates search_primaries(const Store& store, const Hash* hashes, auto positions,
                                   Slot* slots) {
  using Placement = typename Store::Placement;
  Candidates found{positions.mask(), 0};
  for (const size_t i : positions) {
    const Hash hash = hashes[i];
    if (pick_candidate(store, hash.bucket, hash.tag, slots[i])) continue;
    if (Placement::may_be_guest(store, hash)) {
      found.maybe_guests |= Mask{1} << i;
      store.prefetch_secondary(Placement::secondary(store, hash));
    } else {
      found.possible ^= Mask{1} << i;
      slots[i] = kNoSlot;
    }
  }
  return found;
}

template <class Store>
inline Mask search_secondaries(const Store& store, const Hash* hashes, Candidates found,
                               Slot* slots) {
  for (const size_t i : SetBits(found.maybe_guests)) {
    const Hash hash = hashes[i];
    if (pick_candidate(store, Store::Placement::secondary(store, hash), hash.tag, slots[i]))
      continue;
    found.possible ^= Mask{1} << i;
    slots[i] = kNoSlot;
  }
  return found.possible;
}

template <class Store>
inline Mask compare_keys(const Store& store, const typename Store::Key* keys, const Hash* hashes,
                         Mask hits, Slot* slots) {
  for (const size_t i : SetBits(hits)) {
    if (store.holds(slots[i], keys[i])) continue;
    slots[i] = find_again(store, keys[i], hashes[i]);
    if (slots[i] == kNoSlot) hits ^= Mask{1} << i;
  }
  return hits;
}

template <class Store>
Mask find_batch(const Store& store, const typename Store::Key* keys, const Hash* hashes,
                auto positions, Slot* slots) {
  fetch_buckets(store, hashes, positions);
  const Candidates found = search_primaries(store, hashes, positions, slots);
  return compare_keys(store, keys, hashes, search_secondaries(store, hashes, found, slots), slots);
}

}  // namespace cuckoopp::detail
