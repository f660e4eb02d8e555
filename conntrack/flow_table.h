#pragma once

#include "conntrack/clock.h"
#include "conntrack/flow.h"
#include "conntrack/storage.h"

namespace cuckoowall {

// Stores one worker's flows of one IP version: a Cuckoo++ table with a limit and a paced sweep, and
// each flow's details. `expired` is called as (key, flow) for each flow whose timer has run out.
template <class Ip>
class FlowTable : private cuckoopp::TimedTable<FlowKey<Ip>, Flow> {
  using Key = FlowKey<Ip>;
  using Table = cuckoopp::TimedTable<Key, Flow>;

 public:
  FlowTable(size_t limit, const TableSetup& setup)
      : Table(setup.make<Table>(limit)), limit_(limit), details_(ids_for(limit), setup) {}

  // The size of an array that FlowIds index.
  static constexpr size_t ids_for(size_t limit) { return limit + 1; }

  static constexpr size_t bytes_for(size_t limit) {
    return bytes_for_entries<Table>(limit) + ids_for(limit) * sizeof(FlowDetails);
  }

  using Table::bucket_count;
  using Table::fetch_buckets;
  using Table::fetch_free_slots;
  using Table::fetch_room;
  using Table::find;
  using Table::hash;
  using Table::hash_batch;
  using Table::key;
  using Table::refresh;
  using Table::remaining;
  using Table::scan;
  using Table::search_primaries;
  using Table::search_secondaries;
  using Table::size;
  using Table::sweep;
  using Table::value;

  size_t limit() const { return limit_; }
  bool is_full() const { return size() >= limit_; }

  // Changes with each insert and erase.
  uint32_t version() const { return version_; }

  // Whether a slot that a lookup gave, perhaps before later inserts and erases, has this flow.
  bool holds(Slot slot, const Key& wanted) const {
    return slot != kNoSlot && hit_holds(slot, wanted);
  }
  bool hit_holds(Slot slot, const Key& wanted) const {
    return key(slot) == wanted && value(slot).standing != Standing::ended;
  }

  FlowDetails& details(FlowId id) const { return details_[id]; }

  FlowId highest_id() const { return highest_id_; }
  FlowId next_reused_id() const { return free_ids_; }

  // The flow may have expired.
  Slot slot_of(FlowId id) const {
    return Table::find_if(hash_of(id), [id](const Flow& flow) { return flow.id == id; });
  }
  void prefetch_bucket_of(FlowId id) const { Table::prefetch(hash_of(id)); }
  void prefetch_entry_of(FlowId id) const {  // once its bucket has come
    const Hash hashed = hash_of(id);
    Slot slot = kNoSlot;
    search_primaries(&hashed, 1, &slot);
    cuckoowall::prefetch(&slot);
  }

  // Adds a flow that is blank but for its id. The table must not be full, nor have the key.
  Slot insert(const Key& new_key, Hash hashed, uint16_t lifetime, auto&& expired) {
    ++version_;
    const Slot slot = Table::insert_absent(new_key, hashed, lifetime, expired);
    if (slot == kNoSlot) return kNoSlot;
    FlowId id = free_ids_;
    if (id != kNoFlow) {
      free_ids_ = details_[id].in_table.newer;
    } else {
      id = ++highest_id_;
    }
    cuckoowall::prefetch(&details_[free_ids_]);
    new (&value(slot)) Flow{.id = id};
    details_[id] = {.bucket = hashed.bucket, .tag = hashed.tag};
    return slot;
  }

  void erase(Slot slot) {
    ++version_;
    value(slot).standing = Standing::ended;
    value(slot).routine = false;
    Table::erase_at(slot);
  }

  // Call this last for each flow that is erased or expires.
  void free_id(FlowId id) {
    details_[id].in_table.newer = free_ids_;
    free_ids_ = id;
  }

  // Each tick sweeps the whole table once, in step with the clock. So an expired flow gives its
  // port back within a tick, at a moment that does not depend on how often this is called.
  void advance(Time now, auto&& expired) {
    if (const uint64_t tick = tick_of(now); tick != Table::now()) {
      const size_t owed = tick == Table::now() + 1 ? bucket_count() - swept_ : bucket_count();
      Table::advance(tick, expired);
      sweep(owed, expired);
      swept_ = 0;
    }
    const auto elapsed = now.time_since_epoch() % Ticks(1);
    const size_t due = bucket_count() * elapsed / Ticks(1);
    sweep(due - swept_, expired);
    swept_ = due;
  }

 private:
  Hash hash_of(FlowId id) const { return {details_[id].tag, details_[id].bucket}; }

  size_t limit_;
  Records<FlowDetails> details_;
  FlowId highest_id_ = kNoFlow;
  FlowId free_ids_ = kNoFlow;  // a stack, so that the next flow gets details that are in cache
  size_t swept_ = 0;           // buckets, in this tick
  uint32_t version_ = 0;
};

}  // namespace cuckoowall
