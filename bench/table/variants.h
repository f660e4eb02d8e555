#pragma once

#include <cuckoopp/table.h>

#include <cstdint>

#include "bench/table/horton_placement.h"

// The tables that the paper compares Cuckoo++ with, as policies of the library's own table.

namespace cuckoowall::bench {

/// Standard cuckoo hashing: any key may be in its secondary bucket.
struct NoFilter {
  static bool may_contain(cuckoopp::Tag /*tag*/) { return true; }
  static void add(cuckoopp::Tag /*tag*/) {}
  static void remove(cuckoopp::Tag /*tag*/) {}
};

/// The filter exactly as published: bits are cleared only when the moved counter reaches zero.
class PaperFilter {
 public:
  bool may_contain(cuckoopp::Tag tag) const {
    return (~bits_ & cuckoopp::BloomFilter::bits_of(tag)) == 0;
  }

  void add(cuckoopp::Tag tag) {
    bits_ |= cuckoopp::BloomFilter::bits_of(tag);
    ++moved_;
  }

  void remove(cuckoopp::Tag /*tag*/) {
    if (--moved_ == 0) bits_ = 0;
  }

  uint32_t moved() const { return moved_; }

 private:
  uint64_t bits_;
  uint32_t moved_;
};

template <cuckoopp::Fetch When>
struct UnfilteredPolicy : cuckoopp::DefaultPolicy {
  struct Placement : cuckoopp::CuckooPlacement<NoFilter> {
    static constexpr cuckoopp::Fetch kFetch = When;
  };
};

using OptimisticPolicy = UnfilteredPolicy<cuckoopp::Fetch::secondary>;
using PessimisticPolicy = UnfilteredPolicy<cuckoopp::Fetch::both_buckets>;

struct HortonPolicy : cuckoopp::DefaultPolicy {
  using Placement = HortonPlacement;
};

struct PaperFilterPolicy : cuckoopp::TimedPolicy {
  using Placement = cuckoopp::CuckooPlacement<PaperFilter>;
};

/// Uses only some of each bucket's slots.
template <unsigned Ways>
struct NarrowPolicy : cuckoopp::DefaultPolicy {
  static constexpr unsigned kWays = Ways;
};

}  // namespace cuckoowall::bench
