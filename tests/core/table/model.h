#pragma once

#include <cuckoopp/table.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <array>
#include <cstdint>
#include <random>
#include <unordered_map>
#include <vector>

namespace cuckoopp::testing {

/// Keys of `Words` words. All the words but the first and last are the same in every key.
template <size_t Words>
std::array<uint32_t, Words> key_number(uint32_t number) {
  std::array<uint32_t, Words> key{};
  key.front() = number % 3;
  key.back() = number;
  return key;
}

/// Makes seeded random calls on a table and on a standard container, and expects the same answers.
/// The container keeps each expired entry until the table reports it, so that a report that is
/// missing, early or repeated shows.
template <size_t Words, class Policy>
class Mirror {
 public:
  Mirror(size_t capacity, double load, uint64_t seed)
      : table_({.capacity = capacity, .secret = Secret::from_seed(seed)}),
        limit_(load * table_.capacity()),
        random_(seed) {}

  void run(size_t steps) {
    for (size_t step = 1; step <= steps && !::testing::Test::HasFailure(); ++step) {
      const uint64_t choice = below(100);
      if (choice < 45) insert_one();
      if (choice >= 45 && choice < 55) insert_many();
      if (choice >= 55 && choice < 70) erase_one();
      if (choice == 70) erase_many();
      if (choice > 70 && choice < 90) find_many();
      if constexpr (Policy::kTimers) {
        if (choice >= 90) pass_time(step / 2048 % 2 == 0 ? Pace::slow : Pace::fast);
      }
      EXPECT_EQ(table_.size(), model_.size());
      if (step % 512 == 0) compare_all();
    }
  }

  size_t refused() const { return refused_; }
  size_t reclaimed() const { return reclaimed_; }
  uint64_t now() const { return now_; }
  bool reached_load() const { return peak_live_ >= limit_; }

 private:
  using Key = std::array<uint32_t, Words>;
  using Keys = std::array<Key, kMaxBatch>;

  // The table fills up while time passes slowly, and empties while it runs and jumps.
  enum class Pace { slow, fast };

  struct Record {
    uint64_t value;
    uint64_t expiry;
  };

  uint64_t below(uint64_t bound) { return random_() % bound; }
  Key any_key() { return key_number<Words>(below(2 * table_.capacity())); }
  Mask any_mask() { return below(2) ? first_n(below(kMaxBatch + 1)) : random_(); }
  uint64_t expiry_after(Lifetime life) const { return Policy::kTimers ? now_ + life : UINT64_MAX; }

  Keys any_keys() {
    Keys keys;
    for (Key& key : keys) key = any_key();
    return keys;
  }

  Lifetime any_lifetime() {
    constexpr std::array<Lifetime, 4> kEdges{1, 2, kMaxLifetime - 1, kMaxLifetime};
    return below(8) == 0 ? kEdges[below(kEdges.size())] : 1 + below(kMaxLifetime);
  }

  const Record* live(const Key& key) const {
    const auto found = model_.find(key.back());
    return found != model_.end() && now_ < found->second.expiry ? &found->second : nullptr;
  }

  auto hook() {
    return [this](const Key& key, uint64_t value) {
      const auto found = model_.find(key.back());
      ASSERT_NE(found, model_.end()) << "reported twice";
      EXPECT_LE(found->second.expiry, now_) << "reported while live";
      EXPECT_EQ(found->second.value, value);
      model_.erase(found);
      ++reclaimed_;
    };
  }

  void note_insert(const Key& key, Record record, bool inserted, bool present) {
    EXPECT_EQ(present, live(key) != nullptr);
    refused_ += !inserted && !present;
    if (!inserted) return;
    EXPECT_TRUE(model_.emplace(key.back(), record).second) << "the old entry was not reported";
  }

  void insert_one() {
    if (model_.size() >= limit_) return;
    const Key key = any_key();
    const Lifetime life = any_lifetime();
    const Record record{random_(), expiry_after(life)};
    Inserted result{};
    if constexpr (Policy::kTimers) {
      result = table_.insert(key, record.value, life, hook());
    } else {
      result = table_.insert(key, record.value);
    }
    note_insert(key, record, result.inserted, !result.inserted && result.slot != kNoSlot);
    expect_slot(key, result.slot);
  }

  void insert_many() {
    const Keys keys = any_keys();
    const Mask which = any_mask() & first_n(limit_ - model_.size());
    const Lifetime life = any_lifetime();
    std::array<uint64_t, kMaxBatch> values{};
    for (uint64_t& value : values) value = random_();
    InsertedBatch result;
    if constexpr (Policy::kTimers) {
      result = table_.insert_batch(keys.data(), values.data(), which, life, hook());
    } else {
      result = table_.insert_batch(keys.data(), values.data(), which);
    }
    EXPECT_EQ((result.inserted | result.present) & ~which, 0U);
    for (const unsigned i : SetBits(which)) {
      note_insert(keys[i], {values[i], expiry_after(life)}, (result.inserted >> i) & 1,
                  (result.present >> i) & 1);
    }
  }

  bool erase_from_model(const Key& key) { return live(key) && model_.erase(key.back()); }

  void erase_one() {
    const Key key = any_key();
    EXPECT_EQ(table_.erase(key), erase_from_model(key));
  }

  void erase_many() {
    const Keys keys = any_keys();
    const Mask which = any_mask();
    Mask expected = 0;
    for (const unsigned i : SetBits(which)) expected |= Mask{erase_from_model(keys[i])} << i;
    EXPECT_EQ(table_.erase_batch(keys.data(), which), expected);
  }

  void expect_slot(const Key& key, Slot slot) {
    const Record* record = live(key);
    ASSERT_EQ(slot != kNoSlot, record != nullptr) << "key " << key.back() << " at tick " << now_;
    if (!record) return;
    EXPECT_EQ(table_.key(slot), key);
    EXPECT_EQ(table_.value(slot), record->value);
    if constexpr (Policy::kTimers) {
      EXPECT_EQ(now_ + table_.remaining(slot), record->expiry);
    }
  }

  Mask find_some_way(const Key* keys, Mask which, Slot* slots) {
    const size_t count = std::popcount(which);
    if (which == first_n(count)) return table_.find_batch(keys, count, slots);
    if (which % 2 == 0) return table_.find_masked(keys, which, slots);
    std::array<Hash, kMaxBatch> hashes{};
    table_.hash_batch(keys, kMaxBatch, hashes.data());
    table_.fetch_buckets(hashes.data(), which);
    const Candidates found = table_.search_primaries(hashes.data(), which, slots);
    const Mask possible = table_.search_secondaries(hashes.data(), found, slots);
    return table_.compare_keys(keys, hashes.data(), possible, slots);
  }

  void find_many() {
    constexpr Slot kUntouched = kNoSlot - 1;
    const Keys keys = any_keys();
    const Mask which = any_mask();
    std::array<Slot, kMaxBatch> slots{};
    slots.fill(kUntouched);
    const Mask hits = find_some_way(keys.data(), which, slots.data());
    for (size_t i = 0; i < kMaxBatch; ++i) {
      const bool asked = (which >> i) & 1;
      EXPECT_EQ(slots[i], asked ? table_.find(keys[i]) : kUntouched);
      EXPECT_EQ((hits >> i) & 1, asked && slots[i] != kNoSlot);
      if (asked) expect_slot(keys[i], slots[i]);
    }
  }

  void pass_time(Pace pace) {
    const uint64_t choice = below(1000);
    if (choice < 500 && pace == Pace::slow) {
      now_ += below(2);
      table_.advance(now_, hook());
    } else if (choice < 500) {
      constexpr std::array<uint64_t, 4> kJumps{16384, kMaxLifetime, 65536, uint64_t{1} << 40};
      now_ += choice < 8 ? kJumps[below(kJumps.size())] - below(2) : below(400);
      table_.advance(now_, hook());
    } else if (choice < 700) {
      // In every other stretch of time nothing sweeps, so that advance() has to.
      if (now_ / 40000 % 2 == 0) table_.sweep(below(table_.bucket_count() / 2 + 2), hook());
    } else {
      const Keys keys = any_keys();
      const Lifetime life = below(16) == 0 ? 0 : any_lifetime();
      std::array<Slot, kMaxBatch> slots{};
      const Mask hits = table_.find_and_refresh(keys.data(), 0b1011, life, slots.data());
      for (const unsigned i : SetBits(hits)) model_.at(keys[i].back()).expiry = now_ + life;
    }
  }

  void compare_all() {
    std::vector<uint32_t> seen;
    const auto visit = [&](Slot slot) {
      expect_slot(table_.key(slot), slot);
      seen.push_back(table_.key(slot).back());
    };
    Cursor cursor;
    for (bool more = true; more;) more = table_.scan(cursor, below(100), visit);
    std::vector<uint32_t> expected;
    for (const auto& [number, record] : model_) {
      if (now_ < record.expiry) expected.push_back(number);
    }
    std::sort(seen.begin(), seen.end());
    std::sort(expected.begin(), expected.end());
    EXPECT_EQ(seen, expected);
    peak_live_ = std::max(peak_live_, expected.size());
  }

  Table<Key, uint64_t, Policy> table_;
  std::unordered_map<uint32_t, Record> model_;
  size_t limit_;
  std::mt19937_64 random_;
  uint64_t now_ = 0;
  size_t refused_ = 0;
  size_t reclaimed_ = 0;
  size_t peak_live_ = 0;
};

/// At `load` nothing may be refused. Tiny and overfull tables refuse keys, and must lose none.
template <size_t Words, class Policy>
void expect_agreement_with_model(double load = 0.95) {
  Mirror<Words, Policy> usual(4001, load, 1);
  usual.run(60'000);
  EXPECT_TRUE(usual.reached_load());
  EXPECT_EQ(usual.refused(), 0U);
  if constexpr (Policy::kTimers) {
    EXPECT_GT(usual.now(), 4 * 65536U);
    EXPECT_GT(usual.reclaimed(), 10'000U);
  }
  for (const size_t capacity : {1, 16, 24, 520}) {
    Mirror<Words, Policy> overfull(capacity, 2, capacity);
    overfull.run(6'000);
    EXPECT_GT(overfull.refused(), 0U);
  }
}

}  // namespace cuckoopp::testing
