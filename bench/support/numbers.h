#pragma once

#include <chrono>
#include <cstddef>
#include <string>
#include <string_view>
#include <vector>

namespace cuckoowall::bench {

/// Throws std::invalid_argument if there are no samples.
double median(std::vector<double> samples);

/// Reads "1000", "512K", "32M" or "1G"; the suffixes are powers of 1024.
/// Throws std::invalid_argument.
size_t parse_size(std::string_view text);

/// The shortest text that parse_size reads as `size`.
std::string format_size(size_t size);

/// This thread's CPU time. Unlike the wall clock, it stops while another program has the core.
double thread_seconds();

/// The seconds that `work()` takes.
double seconds_of(auto&& work) {
  const auto start = std::chrono::steady_clock::now();
  work();
  return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}

}  // namespace cuckoowall::bench
