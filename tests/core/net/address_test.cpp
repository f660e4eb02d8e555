#include <gtest/gtest.h>

#include <random>

#include "core/net/range_set.h"

namespace cuckoowall {
namespace {

TEST(Address, RoundTripsAndRefusesWhatIsAmbiguous) {
  for (const char* text : {"0.0.0.0", "192.0.2.1", "::", "2001:db8::1"}) {
    EXPECT_EQ(to_string(Address::parse(text).value()), text);
  }
  for (const char* text : {"", "010.0.0.1", "10.1", "256.0.0.1", "1::2::3"}) {
    EXPECT_FALSE(Address::parse(text)) << text;
  }
}

TEST(Prefix, HoldsOnlyItsOwnFamily) {
  const Prefix all{*Address::parse("10.1.2.3"), 0};
  EXPECT_EQ(to_string(all.last()), "255.255.255.255");
  EXPECT_FALSE(all.contains(*Address::parse("::1")));
  EXPECT_EQ(to_string(Prefix{*Address::parse("2001:db8::ff"), 121}.first()), "2001:db8::80");
}

TEST(RangeSet, AgreesWithItsRangesAtEverySize) {
  std::mt19937 random(1);
  for (const size_t count : {0, 1, 4, 5, 60, 700}) {
    std::vector<PortRange> ranges;
    std::vector<bool> model(0x10000);
    for (size_t n = 0; n < count; ++n) {
      // Clustered at both ends, which leaves the index with crowded and empty cells.
      const uint16_t first = n % 3 == 0 ? random() : random() % 400 - 200;
      ranges.push_back(
          {first, static_cast<uint16_t>(std::min<uint32_t>(first + random() % 4, 0xffff))});
      for (uint32_t port = first; port <= ranges.back().last; ++port) model[port] = true;
    }
    const PortSet set(ranges);
    for (uint32_t port = 0; port <= 0xffff; ++port)
      ASSERT_EQ(set.contains(port), model[port]) << port;
  }
}

}  // namespace
}  // namespace cuckoowall
