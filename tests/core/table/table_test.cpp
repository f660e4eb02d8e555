#include <cuckoopp/table.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <map>
#include <vector>

#include "tests/core/table/fixture.h"

namespace cuckoopp::testing {
namespace {

std::map<Slot, uint64_t> contents(const Flows& table) {
  std::map<Slot, uint64_t> values;
  Cursor cursor;
  table.scan(cursor, SIZE_MAX, [&](Slot slot) { values[slot] = table.value(slot); });
  return values;
}

// Two flows with the same bucket and tag.
std::array<std::array<uint32_t, 4>, 2> twins(const Flows& table) {
  std::map<std::pair<uint32_t, Tag>, uint32_t> seen;
  for (uint32_t number = 0;; ++number) {
    const Hash hash = table.hash(flow(number));
    const auto [earlier, fresh] = seen.try_emplace({hash.bucket, hash.tag}, number);
    if (!fresh) return {flow(earlier->second), flow(number)};
  }
}

TEST(Table, RoundsItsCapacityOnlyToABucket) {
  EXPECT_EQ(flows(0).capacity(), 8U);
  EXPECT_EQ(flows(1'000'001).capacity(), 1'000'008U);
  EXPECT_EQ(flows(1'000'001).bytes(), Flows::bytes_for(1'000'001));
}

TEST(Table, FindsAnEntryByItsHashAndValueWhereverInsertsHaveMovedIt) {
  Flows table = flows(1024);
  ASSERT_TRUE(add_flows(table, 0, 970));
  for (uint32_t number = 0; number < 1100; ++number) {
    const Slot slot =
        table.find_if(table.hash(flow(number)), [&](uint64_t value) { return value == number; });
    EXPECT_EQ(slot, table.find(flow(number)));
    EXPECT_EQ(slot != kNoSlot, number < 970);
  }
}

TEST(Table, TellsEntriesWithOneHashApartByTheirValues) {
  Flows table = flows(64);
  const auto keys = twins(table);
  for (const uint64_t value : {0, 1}) table.insert(keys[value], value, 100);
  for (const uint64_t wanted : {0, 1, 2}) {
    EXPECT_EQ(table.find_if(table.hash(keys[0]), [&](uint64_t value) { return value == wanted; }),
              wanted < 2 ? table.find(keys[wanted]) : kNoSlot);
  }
}

TEST(Table, RefusesMoreSlotsThanItCanNumber) {
  EXPECT_THROW(flows(kMaxCapacity + 1), std::bad_alloc);
  EXPECT_THROW(flows(SIZE_MAX), std::bad_alloc);
}

TEST(Table, WorksBeyondFourGigabytes) {
  Flows table = flows(200'000'000);
  ASSERT_TRUE(add_flows(table, 0, 50));
  EXPECT_GT(contents(table).rbegin()->first, 180'000'000U);
  for (uint32_t i = 0; i < 50; ++i) EXPECT_EQ(table.value(table.find(flow(i))), i);
}

TEST(Table, TakesAtMost41BytesASlotFor16ByteKeysAndValues) {
  using Pair = std::array<uint64_t, 2>;
  EXPECT_LE((TimedTable<Pair, Pair>::bytes_for(1 << 25)), size_t{41} << 25);
}

TEST(Table, GivesA64ByteEntryOneCacheLine) {
  Table<std::array<uint32_t, 4>, std::array<char, 48>> table({.capacity = 24});
  for (const Slot slot : {0, 1, 23}) {
    const auto start = reinterpret_cast<uintptr_t>(&table.key(slot));
    EXPECT_EQ(start % kCacheLine, 0U);
    EXPECT_EQ(reinterpret_cast<uintptr_t>(&table.value(slot)), start + 16);
  }
}

TEST(Table, HoldsWhatCapacityForPromises) {
  for (uint32_t entries = 1; entries < 4000; entries += 1 + entries / 4) {
    for (uint64_t seed = 0; seed < 10; ++seed) {
      Flows table = flows(Flows::capacity_for(entries), seed);
      ASSERT_TRUE(add_flows(table, 0, entries)) << entries;
    }
  }
}

// The paper has 16% in secondary buckets at this load, and over half of the counters at zero.
TEST(Table, ReachesLoad95WithThePapersShareInSecondaryBuckets) {
  Flows table = flows(200'000);
  ASSERT_TRUE(add_flows(table, 0, 190'000));
  const Statistics statistics = table.statistics();
  EXPECT_EQ(statistics.live, 190'000U);
  EXPECT_NEAR(statistics.in_secondary / 190'000.0, 0.16, 0.02);
  EXPECT_GT(statistics.buckets_by_moved[0], table.bucket_count() * 45 / 100);
}

TEST(Table, ChangesNothingWhenAnInsertFails) {
  Flows table = flows(2000);
  size_t refused = 0;
  for (uint32_t number = 0; refused < 20; ++number) {
    const auto before = number > 1950 ? contents(table) : std::map<Slot, uint64_t>{};
    if (table.insert(flow(number), number, 100).slot != kNoSlot) continue;
    ++refused;
    ASSERT_EQ(contents(table), before);
  }
}

TEST(Table, PutsEntriesInTheSameSlotsGivenTheSameSecret) {
  std::array tables{flows(1000, 1), flows(1000, 1), flows(1000, 2)};
  for (Flows& table : tables) ASSERT_TRUE(add_flows(table, 0, 950));
  EXPECT_EQ(contents(tables[0]), contents(tables[1]));
  EXPECT_NE(contents(tables[0]), contents(tables[2]));
}

TEST(Table, TellsApartKeysWithTheSameTagInABatch) {
  Flows table = flows(16);
  const auto keys = twins(table);
  std::array<Slot, 2> slots{};
  table.insert(keys[0], 10, 100);
  EXPECT_EQ(table.find_batch(keys.data(), 2, slots.data()), 0b01U);
  EXPECT_EQ(slots[1], kNoSlot);
  table.insert(keys[1], 11, 100);
  ASSERT_EQ(table.find_batch(keys.data(), 2, slots.data()), 0b11U);
  EXPECT_EQ(table.value(slots[0]), 10U);
  EXPECT_EQ(table.value(slots[1]), 11U);
}

TEST(Table, CopiesAValueThatTheInsertItselfMoves) {
  Flows table = flows(16);
  for (uint32_t number = 1; number < 3000; ++number) {
    const auto before = contents(table);
    if (before.size() == 16) {
      table.erase_at(number % 16);
      continue;
    }
    const auto [slot, value] =
        before.empty() ? std::pair<const Slot, uint64_t>() : *before.rbegin();
    const Inserted result = table.insert(flow(number), table.value(slot), 100);
    if (!result.inserted) continue;
    ASSERT_EQ(table.value(result.slot), value);
    table.value(result.slot) = number;
  }
}

TEST(Table, LetsAScanEraseWhatItVisitsAndLeavesTheFiltersEmpty) {
  Flows table = flows(1000);
  ASSERT_TRUE(add_flows(table, 0, 950));
  size_t calls = 1;
  for (Cursor cursor; table.scan(cursor, 10, [&](Slot slot) { table.erase_at(slot); });) ++calls;
  EXPECT_EQ(calls, 13U);
  EXPECT_EQ(table.size(), 0U);
  EXPECT_EQ(table.statistics().buckets_by_moved[0], table.bucket_count());
  for (uint32_t i = 0; i < 950; ++i) ASSERT_FALSE(table.reads_secondary(table.hash(flow(i))));
}

}  // namespace
}  // namespace cuckoopp::testing
