#include <cuckoopp/region.h>
#include <gtest/gtest.h>
#include <sys/mman.h>

#include <algorithm>
#include <cstdint>
#include <vector>

namespace cuckoopp::testing {
namespace {

size_t resident_pages(const Region& region) {
  std::vector<unsigned char> pages((region.size() + Region::kPage - 1) / Region::kPage);
  EXPECT_EQ(mincore(region.data(), region.size(), pages.data()), 0);
  return std::ranges::count_if(pages, [](unsigned char page) { return page & 1; });
}

TEST(Region, TakesNoMemoryWhileLazy) {
  const Region region(size_t{1} << 30, -1, Paging::lazy);
  EXPECT_EQ(resident_pages(region), 0U);
}

TEST(Region, IsZeroedResidentAndAlignedForHugePagesWhenEager) {
  const Region region(3 * Region::kHugePage + 1, 0, Paging::eager);
  EXPECT_EQ(resident_pages(region), 3 * 512 + 1U);
  EXPECT_EQ(reinterpret_cast<uintptr_t>(region.data()) % Region::kHugePage, 0U);
  const auto* bytes = static_cast<const char*>(region.data());
  EXPECT_EQ(std::count(bytes, bytes + region.size(), 0), std::ptrdiff_t(region.size()));
}

TEST(Region, WorksOnANodeThatDoesNotExist) {
  EXPECT_EQ(resident_pages(Region(100, 999, Paging::eager)), 1U);
  EXPECT_EQ(resident_pages(Region(100, 99999, Paging::eager)), 1U);
}

TEST(Region, HandsItsMemoryOverWhenMoved) {
  Region owner;
  EXPECT_EQ(owner.size(), 0U);
  {
    Region first(100, -1, Paging::lazy);
    *static_cast<char*>(first.data()) = 'x';
    owner = std::move(first);
  }
  EXPECT_EQ(owner.size(), 100U);
  EXPECT_EQ(*static_cast<char*>(owner.data()), 'x');
}

TEST(Region, ThrowsWhenThereIsNoSuchMemory) {
  EXPECT_THROW(Region(size_t{1} << 60, -1, Paging::lazy), std::bad_alloc);
  EXPECT_THROW(Region(size_t{1} << 60, -1, Paging::eager), std::bad_alloc);
  EXPECT_THROW(Region(SIZE_MAX, -1, Paging::eager), std::bad_alloc);
}

}  // namespace
}  // namespace cuckoopp::testing
