#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <vector>

namespace cuckoowall::bench {

/// Each key is stored with itself as its value.
using Key = std::array<uint64_t, 2>;

/// The keys of one batch, as in a burst from a NIC.
inline constexpr size_t kBatch = 32;

enum class KeyShape {
  random,
  five_tuples,  ///< Neighbouring hosts, counting up through their ports, to a few servers.
};

/// The keys numbered [first, last) of an endless series without repeats.
struct KeyRange {
  KeyShape shape = KeyShape::random;
  uint64_t first = 0;
  uint64_t last = 0;

  size_t size() const { return last - first; }
  std::vector<Key> keys() const;
  bool operator==(const KeyRange&) const = default;
};

/// What a run of lookups found.
struct Tally {
  size_t hits = 0;
  uint64_t sum = 0;  ///< Of the first word of each value.

  void add(uint64_t word) {
    ++hits;
    sum += word;
  }
  bool operator==(const Tally&) const = default;
};

struct Trace {
  std::vector<Key> keys;
  Tally expected;
};

/// Keys drawn evenly from all of `stored`, mixed at random with keys that were never stored.
Trace make_trace(const KeyRange& stored, double miss_rate, size_t length, uint64_t seed);

/// The mixing function of SplitMix64: one to one, and as good as random on a counter.
constexpr uint64_t scramble(uint64_t value) {
  value = (value ^ (value >> 30)) * 0xbf58476d1ce4e5b9;
  value = (value ^ (value >> 27)) * 0x94d049bb133111eb;
  return value ^ (value >> 31);
}

}  // namespace cuckoowall::bench
