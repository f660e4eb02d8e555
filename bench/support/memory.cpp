#include "bench/support/memory.h"

#include <algorithm>
#include <fstream>
#include <string>
#include <string_view>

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

}  // namespace cuckoowall::bench
