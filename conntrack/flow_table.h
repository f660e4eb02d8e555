#pragma once

#include "conntrack/clock.h"
#include "conntrack/flow.h"
#include "conntrack/table_setup.h"

namespace cuckoowall {

// One worker's flows of one family: a Cuckoo++ table with a limit, a paced sweep, and a way to
// find a flow that was never answered. `ended` is called as (key, flow) for each flow that goes.
template <class Ip>
class FlowTable : private cuckoopp::TimedTable<FlowKey<Ip>, Flow> {
  using Key = FlowKey<Ip>;
  using Table = cuckoopp::TimedTable<Key, Flow>;

 public:
  FlowTable(size_t limit, const TableSetup& setup)
      : Table(setup.make<Table>(limit)), limit_(limit) {}

  static constexpr size_t bytes_for(size_t limit) { return bytes_for_entries<Table>(limit); }

  using Table::bucket_count;
  using Table::compare_keys;
  using Table::fetch_buckets;
  using Table::fetch_free_slots;
  using Table::fetch_room;
  using Table::find;
  using Table::find_masked;
  using Table::hash;
  using Table::hash_batch;
  using Table::key;
  using Table::refresh;
  using Table::remaining;
  using Table::scan;
  using Table::search_primaries;
  using Table::search_secondaries;
  using Table::size;
  using Table::value;

  size_t limit() const { return limit_; }
  bool is_full() const { return size() >= limit_; }

  // Changes whenever a Slot that was found earlier may have become wrong, or a miss a hit.
  uint32_t version() const { return version_; }

  Slot insert(const Key& new_key, cuckoopp::Hash hashed, const Flow& flow, uint16_t lifetime,
              auto&& ended) {
    ++version_;
    const cuckoopp::Inserted result = Table::insert(new_key, hashed, {}, lifetime, counting(ended));
    if (!result.inserted) return kNoSlot;
    copy_by_fields(flow, value(result.slot));
    unanswered_ += !flow.answered;
    return result.slot;
  }

  void erase(Slot slot, auto&& ended) {
    ++version_;
    counting(ended)(key(slot), value(slot));
    Table::erase_at(slot);
  }

  void set_answered(Flow& flow, bool answered) {
    unanswered_ += int{flow.answered} - int{answered};
    flow.answered = answered;
  }

  // Looks at a bounded number of flows, going round the table from where it last stopped.
  Slot find_unanswered() {
    constexpr size_t kMostFlows = 256;
    Slot found = kNoSlot;
    size_t seen = 0;
    for (size_t step = 0; unanswered_ != 0 && step < std::min(bucket_count(), kMostFlows); ++step) {
      const bool more = scan(victim_cursor_, 1, [&](Slot slot) {
        ++seen;
        if (found == kNoSlot && !value(slot).answered) found = slot;
      });
      if (!more) victim_cursor_ = {};
      if (found != kNoSlot || seen >= kMostFlows) break;
    }
    return found;
  }

  // Each tick sweeps the whole table once, in step with the clock. So an expired flow gives its
  // port back within a tick, at a moment that does not depend on how often this is called.
  void advance(Time now, auto&& ended) {
    if (const uint64_t tick = tick_of(now); tick != Table::now()) {
      const size_t owed = tick == Table::now() + 1 ? bucket_count() - swept_ : bucket_count();
      Table::advance(tick, counting(ended));
      sweep(owed, ended);
      swept_ = 0;
    }
    const auto elapsed = now.time_since_epoch() % Ticks(1);
    const size_t due = bucket_count() * elapsed / Ticks(1);
    sweep(due - swept_, ended);
    swept_ = due;
  }

  void sweep(size_t buckets, auto&& ended) { Table::sweep(buckets, counting(ended)); }

 private:
  auto counting(auto& ended) {
    return [this, &ended](const Key& gone, const Flow& flow) {
      unanswered_ -= !flow.answered;
      ended(gone, flow);
    };
  }

  size_t limit_;
  size_t unanswered_ = 0;
  size_t swept_ = 0;  // buckets, in this tick
  uint32_t version_ = 0;
  cuckoopp::Cursor victim_cursor_;
};

}  // namespace cuckoowall
