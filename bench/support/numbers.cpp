#include "bench/support/numbers.h"

#include <fmt/format.h>

#include <algorithm>
#include <cctype>
#include <charconv>
#include <cstdint>
#include <ctime>
#include <stdexcept>

namespace cuckoowall::bench {
namespace {

constexpr std::string_view kSizeSuffixes = "KMG";

}  // namespace

double median(std::vector<double> samples) {
  if (samples.empty()) throw std::invalid_argument("no samples to take the median of");
  std::ranges::sort(samples);
  return (samples[(samples.size() - 1) / 2] + samples[samples.size() / 2]) / 2;
}

size_t parse_size(std::string_view text) {
  std::string_view digits = text;
  size_t shift = 0;
  if (!text.empty()) {
    const size_t suffix = kSizeSuffixes.find(std::toupper(static_cast<uint8_t>(text.back())));
    if (suffix != std::string_view::npos) {
      shift = 10 * (suffix + 1);
      digits.remove_suffix(1);
    }
  }
  size_t count = 0;
  const auto [end, error] = std::from_chars(digits.begin(), digits.end(), count);
  if (error != std::errc{} || end != digits.end() || count > (SIZE_MAX >> shift)) {
    throw std::invalid_argument(fmt::format("'{}' is not a size such as 1000, 512K or 32M", text));
  }
  return count << shift;
}

std::string format_size(size_t size) {
  std::string suffix;
  for (const char larger : kSizeSuffixes) {
    if (size == 0 || size % 1024 != 0) break;
    size /= 1024;
    suffix = larger;
  }
  return std::to_string(size) + suffix;
}

double thread_seconds() {
  timespec time{};
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
  return time.tv_sec + time.tv_nsec / 1e9;
}

}  // namespace cuckoowall::bench
