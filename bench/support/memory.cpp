#include "bench/support/memory.h"

#include <cuckoopp/region.h>
#include <sys/mman.h>

#include <algorithm>
#include <fstream>
#include <numeric>
#include <random>
#include <string>
#include <string_view>
#include <vector>

namespace cuckoowall::bench {
namespace {

// From a file of "Name: 123 kB" lines; 0 if there is no such line.
size_t bytes_in_field(const char* path, std::string_view name) {
  std::ifstream file(path);
  for (std::string line; std::getline(file, line);) {
    if (line.starts_with(name)) return std::stoull(line.substr(name.size())) * 1024;
  }
  return 0;
}

}  // namespace

size_t huge_page_bytes() {
  const char* path = "/proc/self/smaps_rollup";
  return bytes_in_field(path, "AnonHugePages:") + bytes_in_field(path, "Private_Hugetlb:");
}

size_t available_bytes() {
  const size_t available = bytes_in_field("/proc/meminfo", "MemAvailable:");
  size_t limit = 0;
  if (std::ifstream("/sys/fs/cgroup/memory.max") >> limit) return std::min(available, limit);
  return available;
}

void shuffle_free_pages(size_t bytes) {
  // Pieces of several huge pages keep some locality in the page tables, as unshuffled memory has.
  const size_t piece = (bytes < (size_t{1} << 30) ? 2 : 8) * cuckoopp::Region::kHugePage;
  std::vector<size_t> order(bytes / piece + 1);
  std::iota(order.begin(), order.end(), 0);
  std::ranges::shuffle(order, std::mt19937(1));
  const cuckoopp::Region region(order.size() * piece, -1, cuckoopp::Paging::eager);
  for (const size_t index : order) {
    madvise(static_cast<std::byte*>(region.data()) + index * piece, piece, MADV_DONTNEED);
  }
}

}  // namespace cuckoowall::bench
