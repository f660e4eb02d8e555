#include <cuckoopp/table.h>
#include <gtest/gtest.h>

#include <vector>

#include "tests/core/table/fixture.h"

namespace cuckoopp::testing {
namespace {

class Timers : public ::testing::Test {
 protected:
  bool found(uint32_t number) const { return table_.find(flow(number)) != kNoSlot; }

  auto note() {
    return [this](const auto& /*key*/, uint64_t value) { reclaimed_.push_back(value); };
  }

  Flows table_ = flows(1024);
  std::vector<uint64_t> reclaimed_;
};

TEST_F(Timers, EndAnEntryExactlyAtItsLifetimeWhereverTheCounterStands) {
  for (const uint64_t start : {490UL, 32760UL, 65530UL, uint64_t{1} << 50}) {
    table_.advance(start);
    table_.insert(flow(1), 1, 10);
    table_.advance(start + 9);
    EXPECT_TRUE(found(1)) << start;
    table_.advance(start + 10);
    EXPECT_FALSE(found(1)) << start;
  }
}

TEST_F(Timers, ReclaimTheExpiredEntryOfAKeyThatIsInsertedAsAbsent) {
  constexpr uint32_t kCount = 950;  // enough that many a primary bucket is full
  ASSERT_TRUE(add_flows(table_, 0, kCount, 10));
  table_.advance(10);
  for (uint32_t number = 0; number < kCount; ++number) {
    const Slot slot = table_.insert_absent(flow(number), table_.hash(flow(number)), 10, note());
    ASSERT_NE(slot, kNoSlot);
    table_.value(slot) = kCount + number;
  }
  EXPECT_EQ(reclaimed_.size(), kCount);
  EXPECT_EQ(table_.size(), kCount);
  for (uint32_t number = 0; number < kCount; ++number) {
    ASSERT_TRUE(found(number));
    EXPECT_EQ(table_.value(table_.find(flow(number))), kCount + number);
  }
}

TEST_F(Timers, NeverReviveAnEntryThoughNobodySweeps) {
  table_.insert(flow(1), 1, 0);
  table_.insert(flow(2), 2, kMaxLifetime);
  for (uint64_t tick = 1; tick < 140'000; ++tick) {
    table_.advance(tick, note());
    ASSERT_FALSE(found(1)) << tick;
    ASSERT_EQ(found(2), tick < kMaxLifetime) << tick;
  }
  EXPECT_EQ(reclaimed_, (std::vector<uint64_t>{1, 2}));
}

TEST_F(Timers, NeverReviveAnEntryBehindASlowSweep) {
  for (uint32_t tick = 1; tick < 100'000; ++tick) {
    table_.advance(tick);
    if (tick % 100 == 0) table_.sweep(1);
    if (tick % 500 != 0) continue;
    table_.insert(flow(tick), tick, 0);
    ASSERT_EQ(table_.statistics().live, 0U) << tick;
  }
}

TEST_F(Timers, LeaveTheSweepingToACallerWhoKeepsUp) {
  for (uint32_t tick = 1; tick < 70'000; ++tick) {
    table_.advance(tick, note());
    table_.sweep(1);
    table_.insert(flow(tick), tick, 1);
  }
  EXPECT_TRUE(reclaimed_.empty());
}

TEST_F(Timers, KeepWhatOutlivesAJump) {
  table_.insert(flow(1), 1, 30'000);
  table_.insert(flow(2), 2, 30'001);
  table_.advance(30'000, note());
  EXPECT_EQ(reclaimed_, std::vector<uint64_t>{1});
  EXPECT_EQ(table_.remaining(table_.find(flow(2))), 1);
}

TEST_F(Timers, IgnoreAClockThatGoesBack) {
  table_.insert(flow(1), 1, 5);
  table_.advance(5);
  table_.advance(2);
  EXPECT_EQ(table_.now(), 5U);
  EXPECT_FALSE(found(1));
}

TEST_F(Timers, CapALifetimeThatIsTooLong) {
  const Slot slot = table_.insert(flow(1), 1, 65535).slot;
  EXPECT_EQ(table_.remaining(slot), kMaxLifetime);
  table_.refresh(slot, 3);
  EXPECT_EQ(table_.remaining(slot), 3);
  table_.refresh(slot, kMaxLifetime + 1);
  EXPECT_EQ(table_.remaining(slot), kMaxLifetime);
}

TEST_F(Timers, ReportAKeysOldEntryBeforeItGetsANewOne) {
  table_.insert(flow(1), 7, 5);
  table_.advance(5);
  EXPECT_FALSE(table_.erase(flow(1)));
  EXPECT_EQ(table_.statistics().expired, 1U);
  EXPECT_TRUE(table_.insert(flow(1), 8, 5, note()).inserted);
  EXPECT_EQ(reclaimed_, std::vector<uint64_t>{7});
  EXPECT_EQ(table_.size(), 1U);
}

TEST_F(Timers, MakeExpiredSlotsFreeWithoutASweep) {
  for (uint32_t round = 0; round < 20; ++round) {
    ASSERT_TRUE(add_flows(table_, round * 1000, round * 1000 + 972, 1));
    table_.advance(round + 1);
  }
  const size_t left = table_.size();
  table_.sweep(table_.bucket_count(), note());
  EXPECT_EQ(reclaimed_.size(), left);
  EXPECT_EQ(table_.statistics().buckets_by_moved[0], table_.bucket_count());
}

// With the paper's rule for clearing filters, this rate is about 0.016.
TEST_F(Timers, KeepTheFiltersSharpThroughChurn) {
  constexpr uint32_t kEachTick = 64;
  table_ = flows(8000);
  for (uint32_t tick = 1; tick <= 1350; ++tick) {
    table_.advance(tick);
    table_.sweep(100);
    ASSERT_TRUE(add_flows(table_, tick * kEachTick, (tick + 1) * kEachTick, 100));
  }
  size_t positives = 0;
  for (uint32_t i = 0; i < 50'000; ++i) positives += table_.reads_secondary(table_.hash(flow(~i)));
  EXPECT_LT(positives / 50'000.0, 0.008);
}

}  // namespace
}  // namespace cuckoopp::testing
