#include "app/support/memory.h"

#include <algorithm>
#include <fstream>
#include <sstream>
#include <string>
#include <string_view>

namespace cuckoowall {
namespace {

namespace fs = std::filesystem;

// Where a version of control groups keeps its memory figures.
struct CgroupFiles {
  const char* mount;
  const char* limit;
  const char* usage;
  const char* cache_key;  // in memory.stat
};

constexpr CgroupFiles kCgroupV1{"sys/fs/cgroup/memory", "memory.limit_in_bytes",
                                "memory.usage_in_bytes", "total_inactive_file"};
constexpr CgroupFiles kCgroupV2{"sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"};

std::optional<uint64_t> read_number(std::istream&& input) {
  uint64_t number = 0;
  return input >> number ? std::optional(number) : std::nullopt;
}

// From a file whose lines are "KEY NUMBER".
std::optional<uint64_t> read_field(const fs::path& file, std::string_view key) {
  std::ifstream input(file);
  for (std::string word, rest; input >> word && std::getline(input, rest);) {
    if (word == key) return read_number(std::istringstream(rest));
  }
  return std::nullopt;
}

std::optional<uint64_t> least(std::optional<uint64_t> a, std::optional<uint64_t> b) {
  return !a || (b && *b < *a) ? b : a;
}

std::optional<uint64_t> limit_of_group(const fs::path& group, const CgroupFiles& files) {
  return read_number(std::ifstream(group / files.limit));  // "max" is none
}

std::optional<uint64_t> room_in_group(const fs::path& group, const CgroupFiles& files) {
  const auto limit = limit_of_group(group, files);
  if (!limit) return std::nullopt;
  const uint64_t usage = read_number(std::ifstream(group / files.usage)).value_or(0);
  const uint64_t cache = read_field(group / "memory.stat", files.cache_key).value_or(0);
  return *limit - std::min(*limit, usage - std::min(usage, cache));
}

// The least of a field of /proc/meminfo and of `measure` for each group above this process.
std::optional<uint64_t> tightest(const fs::path& root, std::string_view meminfo_key,
                                 decltype(room_in_group) measure) {
  std::optional<uint64_t> bytes = read_field(root / "proc/meminfo", meminfo_key);
  if (bytes) *bytes *= 1024;
  std::ifstream groups(root / "proc/self/cgroup");
  for (std::string line; std::getline(groups, line);) {  // ID:CONTROLLERS:PATH
    const bool is_v2 = line.starts_with("0::");
    if (!is_v2 && line.find(":memory:") == std::string::npos) continue;
    const CgroupFiles& files = is_v2 ? kCgroupV2 : kCgroupV1;
    fs::path group = root / files.mount;
    bytes = least(bytes, measure(group, files));
    const fs::path path = line.substr(line.find(':', line.find(':') + 1) + 1);
    for (const fs::path& name : path.relative_path()) {
      bytes = least(bytes, measure(group /= name, files));
    }
  }
  return bytes;
}

}  // namespace

std::optional<uint64_t> available_memory(const fs::path& root) {
  return tightest(root, "MemAvailable:", room_in_group);
}

std::optional<uint64_t> total_memory(const fs::path& root) {
  return tightest(root, "MemTotal:", limit_of_group);
}

uint64_t free_hugepage_memory(const fs::path& root) {
  return read_field(root / "proc/meminfo", "HugePages_Free:").value_or(0) *
         read_field(root / "proc/meminfo", "Hugepagesize:").value_or(0) * 1024;
}

std::optional<uint64_t> room_for_tables() {
  const std::optional<uint64_t> ordinary = available_memory();
  return ordinary ? std::optional(*ordinary + free_hugepage_memory()) : std::nullopt;
}

}  // namespace cuckoowall
