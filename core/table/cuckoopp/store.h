#pragma once

#include <algorithm>
#include <bit>
#include <cstring>
#include <new>

#include "cuckoopp/region.h"
#include "cuckoopp/simd.h"
#include "cuckoopp/types.h"

namespace cuckoopp {

/// When a placement's lookups fetch a key's secondary bucket.
enum class Fetch {
  both_buckets,           ///< At once, with the primary.
  secondary,              ///< When the primary has failed and its hint does not rule the key out.
  secondary_with_guests,  ///< The same, with the entries of its last lanes: for accurate hints.
};

}  // namespace cuckoopp

namespace cuckoopp::detail {

inline constexpr uint32_t kLanes = 8;

constexpr Slot slot_at(uint32_t bucket, unsigned lane) { return bucket * kLanes + lane; }
constexpr Slot first_slot(uint32_t bucket, LaneMask lanes) {
  return slot_at(bucket, std::countr_zero(lanes));
}
constexpr Slot last_slot(uint32_t bucket, LaneMask lanes) {
  return slot_at(bucket, std::bit_width(lanes) - 1);
}
constexpr uint32_t bucket_of(Slot slot) { return slot / kLanes; }
constexpr unsigned lane_of(Slot slot) { return slot % kLanes; }

/// A table's memory, and the operations on single buckets and slots that every variant shares.
///
///   | buckets, a cache line each | entries, in slot order | one bit a bucket: may be in use |
///
///   bucket:  0         16           32                     56       57      64
///            | 8 tags  | 8 expiries | the placement's hint | guests | unused |
///
/// All zeros is an empty table. A slot is *vacant* when its tag is zero, and *free* when it is
/// vacant or expired. A *guest* is an entry outside its primary bucket, whose hint accounts for it.
template <class K, class V, class Policy>
class Store {
 public:
  using Key = K;
  using Value = V;
  using Simd = typename Policy::Simd;
  using Placement = typename Policy::Placement;
  static constexpr bool kTimers = Policy::kTimers;
  static constexpr unsigned kWays = Policy::kWays;
  static constexpr LaneMask kAllLanes = (1U << kWays) - 1;

  struct alignas(kCacheLine) Bucket {
    Lanes tags;
    Lanes expiries;
    typename Placement::Hint hint;
    uint8_t guests;
  };
  static_assert(sizeof(Bucket) == kCacheLine && kWays <= kLanes);

  struct Entry {
    K key;
    V value;
  };
  static_assert(alignof(Entry) <= kCacheLine);

  static constexpr size_t buckets_for(size_t capacity) {
    return capacity == 0 ? 1 : (capacity - 1) / kWays + 1;
  }

  static constexpr size_t bytes_for(size_t buckets) {
    return buckets * (sizeof(Bucket) + kLanes * sizeof(Entry)) + (buckets + 63) / 64 * 8;
  }

  Store(size_t buckets, int numa_node, Paging paging)
      : region_(bytes_for(checked(buckets)), numa_node, paging),
        buckets_(static_cast<Bucket*>(region_.data())),
        entries_(reinterpret_cast<Entry*>(buckets_ + buckets)),
        in_use_(reinterpret_cast<uint64_t*>(entries_ + buckets * kLanes)),
        bucket_count_(buckets) {}

  uint32_t bucket_count() const { return bucket_count_; }
  size_t size() const { return size_; }
  Bucket& bucket(uint32_t index) { return buckets_[index]; }
  const Bucket& bucket(uint32_t index) const { return buckets_[index]; }
  Entry& entry(Slot slot) { return entries_[slot]; }
  const Entry& entry(Slot slot) const { return entries_[slot]; }
  Tag tag(Slot slot) const { return bucket(bucket_of(slot)).tags[lane_of(slot)]; }
  bool is_guest(Slot slot) const { return (bucket(bucket_of(slot)).guests >> lane_of(slot)) & 1; }

  bool holds(Slot slot, const K& key) const {
    return std::memcmp(&entry(slot).key, &key, sizeof(K)) == 0;
  }

  // GCC drops a call that only prefetches, as having no effect, unless it is inlined early.
  [[gnu::always_inline]] void prefetch_bucket(uint32_t index) const {
    __builtin_prefetch(buckets_ + index);
  }

  [[gnu::always_inline]] void prefetch_entry(Slot slot) const {
    const auto* bytes = reinterpret_cast<const char*>(entries_ + slot);
    __builtin_prefetch(bytes);
    if constexpr (sizeof(Entry) > kCacheLine) __builtin_prefetch(bytes + kCacheLine);
    if constexpr (!std::has_single_bit(sizeof(Entry))) {
      __builtin_prefetch(bytes + std::min(sizeof(Entry), 2 * kCacheLine) - 1);
    }
  }

  [[gnu::always_inline]] void prefetch_in_use(uint32_t index) const {
    __builtin_prefetch(in_use_ + index / 64);
  }

  /// Guests are mostly in the last two lines of a bucket's entries.
  [[gnu::always_inline]] void prefetch_last_entries(uint32_t index) const {
    const auto* end = reinterpret_cast<const char*>(entries_ + slot_at(index, kWays));
    __builtin_prefetch(end - 1);
    if constexpr (kWays * sizeof(Entry) > kCacheLine) __builtin_prefetch(end - 1 - kCacheLine);
  }

  /// Guessing the guest's entry saves a batch its third wait for memory.
  [[gnu::always_inline]] void prefetch_secondary(uint32_t index) const {
    prefetch_bucket(index);
    if constexpr (Placement::kFetch == Fetch::secondary_with_guests) prefetch_last_entries(index);
  }

  uint64_t now() const { return now_; }
  void set_now(uint64_t tick) { now_ = tick; }

  Lifetime remaining(Slot slot) const {
    const Lifetime left = bucket(bucket_of(slot)).expiries[lane_of(slot)] - now_;
    return left <= kMaxLifetime ? left : 0;
  }

  uint16_t expiry_after(Lifetime lifetime) const { return now_ + std::min(lifetime, kMaxLifetime); }

  LaneMask tagged(uint32_t index, Tag tag) const { return Simd::equal(bucket(index).tags, tag); }
  LaneMask occupied(uint32_t index) const { return ~tagged(index, 0) & kAllLanes; }
  LaneMask free(uint32_t index) const { return ~live(index) & kAllLanes; }

  /// The entries that will still be live after `ticks` more.
  LaneMask live(uint32_t index, Lifetime ticks = 0) const {
    if constexpr (!kTimers) return occupied(index);
    return occupied(index) &
           Simd::within(bucket(index).expiries, now_ + ticks + 1, kMaxLifetime - ticks);
  }

  LaneMask tagged_live(uint32_t index, Tag tag) const {
    if constexpr (!kTimers) return tagged(index, tag);
    return Simd::equal_and_within(bucket(index).tags, tag, bucket(index).expiries, now_ + 1,
                                  kMaxLifetime);
  }

  /// Takes a vacant slot, and leaves its entry for the caller to write.
  void occupy(uint32_t index, unsigned lane, Tag tag, uint16_t expiry) {
    if (occupied(index) == 0) in_use_[index / 64] |= uint64_t{1} << (index % 64);
    bucket(index).tags[lane] = tag;
    if constexpr (kTimers) bucket(index).expiries[lane] = expiry;
    ++size_;
  }

  void write_key(Slot slot, const K& key) {
    std::memcpy(static_cast<void*>(&entry(slot).key), &key, sizeof(K));
  }

  void write_value(Slot slot, const V& value) {
    std::memcpy(static_cast<void*>(&entry(slot).value), &value, sizeof(V));
  }

  /// Fills a vacant slot.
  void fill(Slot slot, Tag tag, uint16_t expiry, const K& key, const V& value) {
    occupy(bucket_of(slot), lane_of(slot), tag, expiry);
    write_key(slot, key);
    write_value(slot, value);
  }

  /// Moves an entry to a vacant slot. The placement sees to guest marks and hints.
  void move(Slot from, Slot to) {
    fill(to, tag(from), bucket(bucket_of(from)).expiries[lane_of(from)], entry(from).key,
         entry(from).value);
    vacate(from);
  }

  void mark_guest(Slot slot) { bucket(bucket_of(slot)).guests |= 1U << lane_of(slot); }

  void erase(Slot slot) {
    if (is_guest(slot)) Placement::forget_guest(*this, slot);
    vacate(slot);
  }

  /// Makes a free slot vacant, and reports the expired entry if it held one.
  void reclaim(Slot slot, auto& hook) {
    if (!kTimers || tag(slot) == 0) return;
    erase(slot);
    const Entry& expired = entry(slot);
    hook(expired.key, expired.value);
  }

  /// Calls `visit(index)` for the buckets in [first, last) that may hold an entry. The others are
  /// passed 64 at a time, and their memory is not touched.
  void for_each_in_use(size_t first, size_t last, auto&& visit) const {
    for (size_t base = first - first % 64; base < last; base += 64) {
      uint64_t bits = in_use_[base / 64];
      if (bits == 0) continue;
      if (base < first) bits &= ~first_n(first - base);
      for (const unsigned bit : SetBits(bits & first_n(last - base))) visit(base + bit);
    }
  }

  void mark_unused(uint32_t index) { in_use_[index / 64] &= ~(uint64_t{1} << (index % 64)); }

 private:
  static size_t checked(size_t buckets) {
    if (buckets > kMaxCapacity / kLanes) throw std::bad_alloc();
    return buckets;
  }

  void vacate(Slot slot) {
    bucket(bucket_of(slot)).tags[lane_of(slot)] = 0;
    bucket(bucket_of(slot)).guests &= ~(1U << lane_of(slot));
    --size_;
  }

  Region region_;
  Bucket* buckets_;
  Entry* entries_;
  uint64_t* in_use_;
  uint32_t bucket_count_;
  size_t size_ = 0;
  uint64_t now_ = 0;
};

}  // namespace cuckoopp::detail
