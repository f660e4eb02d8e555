#pragma once

#include <array>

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
inline void prefetch_buckets(const Store& store, Hash hash) {
  using Placement = typename Store::Placement;
  store.prefetch_bucket(hash.bucket);
  if constexpr (Placement::kFetchBoth) store.prefetch_bucket(Placement::secondary(store, hash));
}

/// Sets `slot` to the bucket's first live entry with this tag, or kNoSlot, and starts to fetch it.
inline Mask pick_candidate(const auto& store, uint32_t bucket, Tag tag, Slot& slot) {
  const LaneMask lanes = store.tagged_live(bucket, tag);
  const Mask found = lanes != 0;
  const Slot keep = -static_cast<Slot>(found);
  const Slot candidate = first_slot(bucket, lanes);
  store.prefetch_entry(candidate & keep);
  slot = candidate | ~keep;
  return found;
}

/// The batched lookup, for keys whose buckets have been prefetched. Each stage starts the memory
/// reads of the next for all keys, and none branches on whether a key is a hit.
template <class Store>
Mask find_batch(const Store& store, const typename Store::Key* keys, const Hash* hashes,
                auto positions, Slot* slots) {
  using Placement = typename Store::Placement;

  Mask at_home = 0;
  for (const size_t i : positions) {
    at_home |= pick_candidate(store, hashes[i].bucket, hashes[i].tag, slots[i]) << i;
  }

  Mask maybe_away = 0;
  for (const size_t i : SetBits(positions.mask() & ~at_home)) {
    maybe_away |= Mask{Placement::may_be_guest(store, hashes[i])} << i;
  }
  for (const size_t i : SetBits(maybe_away)) {
    slots[i] = Placement::secondary(store, hashes[i]);
    store.prefetch_bucket(slots[i]);
  }
  Mask away = 0;
  for (const size_t i : SetBits(maybe_away)) {
    away |= pick_candidate(store, slots[i], hashes[i].tag, slots[i]) << i;
  }

  // About one candidate in 10,000 is another key with the same tag.
  Mask hits = at_home | away;
  for (const size_t i : SetBits(hits)) {
    if (store.holds(slots[i], keys[i])) [[likely]] {
      continue;
    }
    slots[i] = find<Among::live>(store, keys[i], hashes[i]);
    if (slots[i] == kNoSlot) hits &= ~(Mask{1} << i);
  }
  return hits;
}

}  // namespace cuckoopp::detail
