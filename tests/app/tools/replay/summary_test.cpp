#include "app/tools/replay/source_census.h"

#include <gmock/gmock.h>

namespace cuckoowall {
namespace {

TEST(SourceCensus, RanksPrefixesOfBothFamilies) {
  SourceCensus census;
  for (const char* source :
       {"10.0.0.1", "2001:db8::1", "2001:db8::2", "10.0.1.1", "10.0.1.2", "10.0.1.3"}) {
    census.count(*Address::parse(source));
  }
  const std::vector<Prefix> busiest = census.busiest(2);
  ASSERT_EQ(busiest.size(), 2U);
  EXPECT_EQ(to_string(busiest[0]), "10.0.1.0/24");
  EXPECT_EQ(to_string(busiest[1]), "2001:db8::/64");
}

TEST(SourceCensus, FindsALateTalkerInAFloodOfSourcesAndStaysSmall) {
  SourceCensus census;
  for (uint32_t i = 0; i < 10 * SourceCensus::kMaxPrefixes; ++i) {
    census.count(Ipv4::of(i << 8));
    if (i > 5 * SourceCensus::kMaxPrefixes && i % 100 == 0) census.count(Ipv4::of(0xc0000201));
  }
  const std::vector<Prefix> all = census.busiest(SIZE_MAX);
  EXPECT_LE(all.size(), SourceCensus::kMaxPrefixes);
  EXPECT_EQ(to_string(all.at(0)), "192.0.2.0/24");
}

}  // namespace
}  // namespace cuckoowall
