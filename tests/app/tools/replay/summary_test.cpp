#include "app/tools/replay/summary.h"

#include <gmock/gmock.h>

namespace cuckoowall {
namespace {

TEST(TopTalkers, RanksPrefixesOfBothFamilies) {
  TopTalkers talkers;
  for (const char* source :
       {"10.0.0.1", "2001:db8::1", "2001:db8::2", "10.0.1.1", "10.0.1.2", "10.0.1.3"}) {
    talkers.count(*Address::parse(source));
  }
  const std::vector<Prefix> busiest = talkers.busiest(2);
  ASSERT_EQ(busiest.size(), 2U);
  EXPECT_EQ(to_string(busiest[0]), "10.0.1.0/24");
  EXPECT_EQ(to_string(busiest[1]), "2001:db8::/64");
}

TEST(TopTalkers, FindsALateTalkerInAFloodOfSourcesAndStaysSmall) {
  TopTalkers talkers;
  for (uint32_t i = 0; i < 10 * TopTalkers::kMaxPrefixes; ++i) {
    talkers.count(Ipv4::of(i << 8));
    if (i > 5 * TopTalkers::kMaxPrefixes && i % 100 == 0) talkers.count(Ipv4::of(0xc0000201));
  }
  const std::vector<Prefix> all = talkers.busiest(SIZE_MAX);
  EXPECT_LE(all.size(), TopTalkers::kMaxPrefixes);
  EXPECT_EQ(to_string(all.at(0)), "192.0.2.0/24");
}

}  // namespace
}  // namespace cuckoowall
