#pragma once

#include <algorithm>
#include <array>
#include <cassert>
#include <type_traits>

#include "cuckoopp/bloom_filter.h"
#include "cuckoopp/cuckoo_placement.h"
#include "cuckoopp/hasher.h"
#include "cuckoopp/insert.h"
#include "cuckoopp/lookup.h"
#include "cuckoopp/region.h"
#include "cuckoopp/secret.h"
#include "cuckoopp/simd.h"
#include "cuckoopp/statistics.h"
#include "cuckoopp/store.h"
#include "cuckoopp/sweeper.h"
#include "cuckoopp/types.h"

namespace cuckoopp {

struct Options {
  size_t capacity = 0;  ///< Slots, rounded up to a whole bucket. See Table::capacity_for.
  Secret secret{};
  int numa_node = -1;  ///< -1: the node that first touches each page.
  Paging paging = Paging::lazy;
};

/// To change one choice, derive from this and name that member again.
struct DefaultPolicy {
  using Simd = SimdNative;
  using Placement = CuckooPlacement<BloomFilter>;
  static constexpr unsigned kWays = 8;
  static constexpr bool kTimers = false;
};

struct TimedPolicy : DefaultPolicy {
  static constexpr bool kTimers = true;
};

/// A Cuckoo++ hash table (Le Scouarnec, arXiv 1712.09624) of fixed capacity, for one thread.
///
/// Keys are hashed and compared as bytes, padding included. Only inserts move entries. A batch has
/// at most kMaxBatch keys. A `reclaim` hook is called as (const K&, const V&), exactly once for
/// each entry that expires, and must neither use the table nor throw.
template <class K, class V, class Policy = DefaultPolicy>
class Table {
  static_assert(std::is_trivially_copyable_v<K> && std::is_trivially_copyable_v<V>);
  using Store = detail::Store<K, V, Policy>;
  using Placement = typename Policy::Placement;
  using Hashes = std::array<Hash, kMaxBatch>;

 public:
  static constexpr bool kTimers = Policy::kTimers;

  /// Throws std::bad_alloc.
  explicit Table(const Options& options)
      : hasher_(options.secret),
        store_(Store::buckets_for(options.capacity), options.numa_node, options.paging) {}

  static constexpr size_t bytes_for(size_t capacity) {
    return Store::bytes_for(Store::buckets_for(capacity));
  }

  /// A capacity that holds this many entries with no practical chance of a failed insert: load
  /// 0.93, and eight more buckets because small tables fill less evenly.
  static constexpr size_t capacity_for(size_t entries) { return entries + entries / 13 + 64; }

  /// Includes expired entries that have not been reclaimed.
  size_t size() const { return store_.size(); }
  size_t capacity() const { return bucket_count() * Policy::kWays; }
  size_t bucket_count() const { return store_.bucket_count(); }
  size_t bytes() const { return Store::bytes_for(bucket_count()); }

  /// Reads every bucket.
  Statistics statistics() const { return detail::gather_statistics(store_); }

  const K& key(Slot slot) const { return store_.entry(slot).key; }
  V& value(Slot slot) { return store_.entry(slot).value; }
  const V& value(Slot slot) const { return store_.entry(slot).value; }

  // Hashing and prefetching, for callers who overlap the table's memory reads with their own work.

  Hash hash(const K& key) const { return hasher_.one(key, store_.bucket_count()); }

  void hash_batch(const K* keys, size_t count, Hash* hashes) const {
    hasher_.many(keys, count, store_.bucket_count(), hashes);
  }

  [[gnu::always_inline]] void prefetch(Hash hash) const { detail::prefetch_buckets(store_, hash); }

  /// Once the primary bucket has arrived: fetches what an insert would touch next.
  [[gnu::always_inline]] void prefetch_for_insert(Hash hash) const {
    detail::prefetch_for_insert(store_, hash);
  }

  /// prefetch_for_insert for a batch. Returns the keys whose primary bucket is full.
  [[gnu::always_inline]] Mask fetch_free_slots(const Hash* hashes, Mask which) const {
    return detail::fetch_free_slots(store_, hashes, which);
  }

  /// For those keys, a stage later: fetches the first step of any search for room.
  [[gnu::always_inline]] void fetch_room(const Hash* hashes, Mask crowded) const {
    detail::fetch_room(store_, hashes, crowded);
  }

  /// Whether a lookup that fails in the primary bucket goes on to read the secondary.
  bool reads_secondary(Hash hash) const { return Placement::may_be_guest(store_, hash); }

  // Lookups. Batches return their hits, and give each miss kNoSlot.

  Slot find(const K& key) const { return find(key, hash(key)); }

  Slot find(const K& key, Hash hash) const {
    return detail::find<detail::Among::live>(store_, key, hash);
  }

  /// The first entry with this hash whose value `matches`, even one that has expired. It lets a
  /// caller who keeps an entry's hash find it again after inserts have moved it.
  Slot find_if(Hash hash, auto&& matches) const {
    for (const uint32_t bucket : {hash.bucket, Placement::secondary(store_, hash)}) {
      for (const unsigned lane : SetBits(store_.tagged(bucket, hash.tag))) {
        const Slot slot = detail::slot_at(bucket, lane);
        if (matches(value(slot))) return slot;
      }
    }
    return kNoSlot;
  }

  Mask find_batch(const K* keys, size_t count, Slot* slots) const {
    assert(count <= kMaxBatch);
    Hashes hashes;
    hash_batch(keys, count, hashes.data());
    return find_batch(keys, hashes.data(), count, slots);
  }

  Mask find_batch(const K* keys, const Hash* hashes, size_t count, Slot* slots) const {
    assert(count <= kMaxBatch);
    return detail::find_batch(store_, keys, hashes, FirstN(count), slots);
  }

  /// Positions outside `which` are neither read nor written.
  Mask find_masked(const K* keys, Mask which, Slot* slots) const {
    return find_masked(keys, hash_masked(keys, which).data(), which, slots);
  }

  Mask find_masked(const K* keys, const Hash* hashes, Mask which, Slot* slots) const {
    return detail::find_batch(store_, keys, hashes, SetBits(which), slots);
  }

  /// find_masked that also gives each hit a new lifetime.
  Mask find_and_refresh(const K* keys, Mask which, Lifetime lifetime, Slot* slots)
    requires kTimers
  {
    const Mask hits = find_masked(keys, which, slots);
    for (const unsigned i : SetBits(hits)) refresh(slots[i], lifetime);
    return hits;
  }

  // find_masked in four stages, for callers who work on other batches while memory answers. From
  // the second to the last, no entry may be inserted or erased, and the clock may not move.

  [[gnu::always_inline]] void fetch_buckets(const Hash* hashes, Mask which) const {
    if (detail::has_no_gaps(which)) {
      detail::fetch_buckets(store_, hashes, FirstN(std::bit_width(which)));
    } else {
      detail::fetch_buckets(store_, hashes, SetBits(which));
    }
  }

  Candidates search_primaries(const Hash* hashes, Mask which, Slot* slots) const {
    return detail::has_no_gaps(which)
               ? detail::search_primaries(store_, hashes, FirstN(std::bit_width(which)), slots)
               : detail::search_primaries(store_, hashes, SetBits(which), slots);
  }

  Mask search_secondaries(const Hash* hashes, Candidates found, Slot* slots) const {
    return detail::search_secondaries(store_, hashes, found, slots);
  }

  Mask compare_keys(const K* keys, const Hash* hashes, Mask possible, Slot* slots) const {
    return detail::compare_keys(store_, keys, hashes, possible, slots);
  }

  // Inserts. A batch has the effect of its inserts made one by one, in order.

  Inserted insert(const K& key, const V& value)
    requires(!kTimers)
  {
    return insert(key, hash(key), value);
  }

  Inserted insert(const K& key, Hash hash, const V& value)
    requires(!kTimers)
  {
    return detail::insert(store_, key, value, hash, 0, IgnoreReclaimed{});
  }

  template <class Reclaim = IgnoreReclaimed>
    requires kTimers
  Inserted insert(const K& key, const V& value, Lifetime lifetime, Reclaim&& reclaim = {}) {
    return insert(key, hash(key), value, lifetime, reclaim);
  }

  template <class Reclaim = IgnoreReclaimed>
    requires kTimers
  Inserted insert(const K& key, Hash hash, const V& value, Lifetime lifetime,
                  Reclaim&& reclaim = {}) {
    return detail::insert(store_, key, value, hash, lifetime, reclaim);
  }

  /// A quicker insert, for a key that has no live entry and does not itself lie in the table. The
  /// caller must set the value. Returns kNoSlot if there is no room.
  template <class Reclaim = IgnoreReclaimed>
  Slot insert_absent(const K& key, Hash hash, Lifetime lifetime = 0, Reclaim&& reclaim = {}) {
    return detail::insert_absent(store_, key, hash, lifetime, reclaim);
  }

  InsertedBatch insert_batch(const K* keys, const V* values, Mask which)
    requires(!kTimers)
  {
    return detail::insert_batch(store_, keys, hash_masked(keys, which).data(), values, which, 0,
                                IgnoreReclaimed{});
  }

  template <class Reclaim = IgnoreReclaimed>
    requires kTimers
  InsertedBatch insert_batch(const K* keys, const V* values, Mask which, Lifetime lifetime,
                             Reclaim&& reclaim = {}) {
    return detail::insert_batch(store_, keys, hash_masked(keys, which).data(), values, which,
                                lifetime, reclaim);
  }

  // Erasing live entries. No hook is called.

  void erase_at(Slot slot) { store_.erase(slot); }

  bool erase(const K& key) {
    const Slot slot = find(key);
    if (slot != kNoSlot) erase_at(slot);
    return slot != kNoSlot;
  }

  /// Returns the keys erased: of equal keys, the first.
  Mask erase_batch(const K* keys, Mask which) {
    std::array<Slot, kMaxBatch> slots;
    Mask erased = 0;
    for (const unsigned i : SetBits(find_masked(keys, which, slots.data()))) {
      if (store_.tag(slots[i]) == 0) continue;
      erase_at(slots[i]);
      erased |= Mask{1} << i;
    }
    return erased;
  }

  /// Calls `visit(Slot)`, which may erase that slot, for the live entries of the next `buckets`
  /// buckets. Returns false at the end. An insert between two calls may move an entry across the
  /// cursor, so that it is missed or seen twice.
  bool scan(Cursor& cursor, size_t buckets, auto&& visit) const {
    const size_t first = std::min(cursor.bucket, bucket_count());
    cursor.bucket = first + std::min(buckets, bucket_count() - first);
    store_.for_each_in_use(first, cursor.bucket, [&](uint32_t bucket) {
      for (const unsigned lane : SetBits(store_.live(bucket))) visit(detail::slot_at(bucket, lane));
    });
    return cursor.bucket < bucket_count();
  }

  // Timers. An entry given lifetime L at tick T is found while now() < T + L. Lifetimes above
  // kMaxLifetime count as kMaxLifetime.

  uint64_t now() const
    requires kTimers
  {
    return store_.now();
  }

  Lifetime remaining(Slot slot) const
    requires kTimers
  {
    return store_.remaining(slot);
  }

  /// May shorten a life. Writes only a change, so that a busy flow's bucket stays clean in cache.
  void refresh(Slot slot, Lifetime lifetime)
    requires kTimers
  {
    uint16_t& stored = store_.bucket(detail::bucket_of(slot)).expiries[detail::lane_of(slot)];
    const uint16_t expiry = store_.expiry_after(lifetime);
    if (stored != expiry) stored = expiry;
  }

  /// Sets the clock, which starts at 0 and never goes back. Takes constant time, unless no whole
  /// round of sweep() lies in the last 16,384 ticks: then it sweeps the table itself.
  template <class Reclaim = IgnoreReclaimed>
    requires kTimers
  void advance(uint64_t tick, Reclaim&& reclaim = {}) {
    sweeper_.advance(store_, tick, reclaim);
  }

  /// Reclaims the expired entries of the next `buckets` buckets, going round the table.
  template <class Reclaim = IgnoreReclaimed>
    requires kTimers
  void sweep(size_t buckets, Reclaim&& reclaim = {}) {
    sweeper_.sweep(store_, buckets, reclaim);
  }

 private:
  Hashes hash_masked(const K* keys, Mask which) const {
    Hashes hashes;
    const size_t unbroken = std::countr_one(which);
    hash_batch(keys, unbroken, hashes.data());
    for (const unsigned i : SetBits(which & ~first_n(unbroken))) hashes[i] = hash(keys[i]);
    return hashes;
  }

  Hasher<typename Policy::Simd> hasher_;
  Store store_;
  detail::Sweeper sweeper_;
};

template <class K, class V>
using TimedTable = Table<K, V, TimedPolicy>;

}  // namespace cuckoopp
