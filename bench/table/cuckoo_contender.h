#pragma once

#include <cuckoopp/table.h>

#include <algorithm>
#include <array>
#include <bit>
#include <span>

#include "bench/table/contender.h"

namespace cuckoowall::bench {

/// The library's table under any policy.
template <class Policy>
class CuckooContender final : public Contender {
 public:
  using Table = cuckoopp::Table<Key, Key, Policy>;

  explicit CuckooContender(size_t capacity, cuckoopp::Lifetime lifetime = cuckoopp::kMaxLifetime)
      : table_({.capacity = capacity,
                .secret = cuckoopp::Secret::from_seed(1),
                .paging = cuckoopp::Paging::eager}),
        lifetime_(lifetime) {}

  static size_t bytes_for(size_t capacity) { return Table::bytes_for(capacity); }

  Table& table() { return table_; }

  size_t insert(std::span<const Key> keys) override {
    size_t stored = 0;
    for_each_batch(keys, [&](const Key* batch, size_t count) {
      const cuckoopp::Mask all = cuckoopp::first_n(count);
      if constexpr (Table::kTimers) {
        stored += std::popcount(table_.insert_batch(batch, batch, all, lifetime_).inserted);
      } else {
        stored += std::popcount(table_.insert_batch(batch, batch, all).inserted);
      }
    });
    return stored;
  }

  Tally look_up(std::span<const Key> keys) const override {
    Tally tally;
    for_each_batch(keys, [&](const Key* batch, size_t count) {
      std::array<cuckoopp::Slot, kBatch> slots;
      const cuckoopp::Mask hits = table_.find_batch(batch, count, slots.data());
      for (const unsigned i : cuckoopp::SetBits(hits)) tally.add(table_.value(slots[i])[0]);
    });
    return tally;
  }

  /// The share of lookups for absent keys that read the secondary bucket.
  double false_positive_rate(const KeyRange& stored) const {
    const Trace absent = make_trace(stored, 1, std::min(size_t{1} << 22, 64 * stored.size()), 0);
    size_t positives = 0;
    for (const Key& key : absent.keys) positives += table_.reads_secondary(table_.hash(key));
    return static_cast<double>(positives) / absent.keys.size();
  }

  double share_in_secondary() const {
    return static_cast<double>(table_.statistics().in_secondary) / table_.size();
  }

 private:
  Table table_;
  cuckoopp::Lifetime lifetime_;
};

}  // namespace cuckoowall::bench
