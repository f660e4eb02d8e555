#include "bench/table/race.h"

#include <gtest/gtest.h>

#include <set>
#include <stdexcept>

#include "bench/support/numbers.h"
#include "bench/support/rte_hash_table.h"

namespace cuckoowall::bench {
namespace {

TEST(Numbers, ReadSizesAndWriteThemBack) {
  EXPECT_EQ(parse_size("32M"), 33'554'432U);
  EXPECT_EQ(parse_size("512k"), 524'288U);
  for (const char* text : {"0", "1000", "1536K", "1G", "2048G"}) {
    EXPECT_EQ(format_size(parse_size(text)), text);
  }
  for (const char* text : {"", "M", "-1", "1.5M", "3X", "1MM", " 1", "99999999999999G"}) {
    EXPECT_THROW(parse_size(text), std::invalid_argument) << text;
  }
}

TEST(Numbers, TakeTheMiddleSample) {
  EXPECT_EQ(median({9, 1, 2}), 2);
  EXPECT_EQ(median({9, 1, 2, 4}), 3);
  EXPECT_THROW(median({}), std::invalid_argument);
}

TEST(Workload, DrawsFromTheWholeTableAtTheMissRateAsked) {
  for (const KeyShape shape : {KeyShape::random, KeyShape::five_tuples}) {
    const KeyRange range{shape, 500, 2500};
    const std::vector<Key> keys = range.keys();
    const std::set<Key> stored(keys.begin(), keys.end());
    const Trace trace = make_trace(range, 0.2, 50'000, 1);
    std::multiset<Key> hits;
    for (const Key& key : trace.keys) {
      if (stored.contains(key)) hits.insert(key);
    }
    EXPECT_EQ(hits.size(), trace.expected.hits);
    EXPECT_NEAR(hits.size(), 40'000, 500);
    EXPECT_EQ(std::set<Key>(hits.begin(), hits.end()).size(), range.size());
  }
}

TEST(Race, GetsTheRightAnswersFromEverySystem) {
  start_eal();
  for (const System& system : all_systems()) {
    Entrant entrant = enter(system, 5000, 1, KeyShape::random);
    fill({&entrant, 1}, 4001);
    const Trace trace = make_trace(entrant.stored, 0.5, 10'001, 1);
    EXPECT_EQ(entrant.tables[0]->look_up(trace.keys), trace.expected) << system.name;
  }
}

TEST(Race, CarriesOnWithoutTheFewKeysThatATableRefuses) {
  Entrant entrant = enter(system_named(kTimedName), 4096, 1, KeyShape::random);
  while (entrant.refused.size() < 3) fill({&entrant, 1}, entrant.stored.size() + 4);
  EXPECT_GT(entrant.stored.size(), 4000U);
  EXPECT_NO_THROW(race_lookups({&entrant, 1}, 0.2));
}

TEST(Race, StopsAtATableThatLosesKeysOrIsFull) {
  Entrant entrant = enter(system_named(kTimedName), 1024, 1, KeyShape::random);
  fill({&entrant, 1}, 500);
  ++entrant.stored.last;
  EXPECT_THROW(race_lookups({&entrant, 1}, 0), std::runtime_error);
  EXPECT_THROW(fill({&entrant, 1}, 1100), std::runtime_error);
}

}  // namespace
}  // namespace cuckoowall::bench
