#pragma once

#include <cstdint>
#include <map>
#include <vector>

#include "core/net/address.h"

namespace cuckoowall {

// Finds the /24 and /64 prefixes that send the most, in bounded memory (Misra and Gries, "Finding
// repeated elements"). Counts are exact up to kMaxPrefixes prefixes, and too low beyond that.
class SourceCensus {
 public:
  static constexpr size_t kMaxPrefixes = 4096;

  void count(const Address& source);

  // At most `limit` of them, the busiest first.
  std::vector<Prefix> busiest(size_t limit) const;

 private:
  std::map<Address, uint64_t> frames_;  // by the prefix's first address
};

}  // namespace cuckoowall
