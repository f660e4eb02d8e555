#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <vector>

#include "core/net/address.h"

namespace cuckoowall {

// Whole seconds of the worker's clock.
using Second = uint32_t;

// The MAC addresses of one family's neighbours on one link. It is set-associative, so it is
// bounded and a lookup reads one set. Nothing sweeps it: whoever uses an entry looks at its age.
template <class Ip>
class NeighbourTable {
 public:
  struct Entry {
    Ip address{};  // all zeros: the entry is free
    Second fresh_until = 0;
    Mac mac{};
  };

  // Every host of an IPv4 /16 fits.
  static constexpr size_t kWays = 4;
  static constexpr size_t kSets = Ip::kFamily == Family::ipv4 ? 16384 : 4096;

  Entry* find(Ip address) {
    for (Entry& entry : set_of(address).ways) {
      if (entry.address == address) return &entry;
    }
    return nullptr;
  }

  // Replaces the stalest entry of its set, but never that of `gateway`.
  Entry& insert(Ip address, Ip gateway) {
    Entry& entry = *std::ranges::min_element(set_of(address).ways, {}, [&](const Entry& way) {
      return way.address == gateway && gateway != Ip{} ? ~Second{0} : way.fresh_until;
    });
    entry = {.address = address};
    return entry;
  }

  void erase(Ip address) {
    if (Entry* entry = find(address)) *entry = {};
  }

  void clear() { std::ranges::fill(sets_, Set{}); }

 private:
  struct alignas(64) Set {
    std::array<Entry, kWays> ways;
  };

  Set& set_of(Ipv4 address) { return sets_[address.number() % kSets]; }
  Set& set_of(const Ipv6& address) {
    constexpr uint64_t kGoldenRatio = 0x9e3779b97f4a7c15;
    return sets_[((address.high.value() ^ address.low.value()) * kGoldenRatio >> 48) % kSets];
  }

  std::vector<Set> sets_ = std::vector<Set>(kSets);
};

}  // namespace cuckoowall
