#pragma once

// The memory that a worker's tables are made of.

#include <cuckoopp/table.h>

#include <algorithm>
#include <type_traits>

#include "core/net/address.h"

namespace cuckoowall {

using cuckoopp::Hash;
using cuckoopp::kNoSlot;
using cuckoopp::Mask;
using cuckoopp::Paging;
using cuckoopp::SetBits;
using cuckoopp::Slot;

// What all of one worker's tables share.
struct TableSetup {
  cuckoopp::Secret secret;
  int numa_node = -1;
  Paging paging = Paging::lazy;

  template <class Table>
  Table make(size_t entries) const {
    return Table({Table::capacity_for(entries), secret, numa_node, paging});
  }

  // For a feature that is off: its memory costs nothing unless a reload switches it on.
  TableSetup lazy_unless(bool in_use) const {
    return {secret, numa_node, in_use ? paging : Paging::lazy};
  }
};

// A keyed hash of one word, in a third of the instructions of the flow table's. It is weaker, so it
// is only for keys of which nobody outside chooses any bit, and an inside host only a few.
class WordHasher {
 public:
  explicit WordHasher(const cuckoopp::Secret& secret) : keys_(secret.words()) {}

  Hash operator()(uint64_t word, uint32_t buckets) const {
    const uint64_t once = fold(word ^ keys_[0], 0x9e3779b97f4a7c15);
    return Hash::from_digest(fold(once ^ keys_[1], 0xd6e8feb86659fd93), buckets);
  }

  // An inside host chooses half of this one. It sees none of the secret that its half is multiplied
  // by.
  Hash operator()(const Ipv6& address, uint32_t buckets) const {
    const uint64_t once = fold(address.high.raw ^ keys_[0], address.low.raw ^ keys_[1]);
    return Hash::from_digest(fold(once, 0xd6e8feb86659fd93), buckets);
  }

 private:
  static uint64_t fold(uint64_t a, uint64_t b) {
    const Uint128 product = Uint128{a} * b;
    return static_cast<uint64_t>(product >> 64) ^ static_cast<uint64_t>(product);
  }

  cuckoopp::Secret::Words keys_;
};

template <class Table>
constexpr size_t bytes_for_entries(size_t entries) {
  return Table::bytes_for(Table::capacity_for(entries));
}

// A fixed number of records that start as zeros and never move.
template <class Record>
class Records {
  static_assert(std::is_trivially_copyable_v<Record>);

 public:
  Records(size_t count, const TableSetup& setup)
      : region_(count * sizeof(Record), setup.numa_node, setup.paging) {}

  Record& operator[](size_t index) const { return static_cast<Record*>(region_.data())[index]; }

  // For records that are paged in lazily, but used from the front and read by many packets.
  void prefer_huge_pages() const { madvise(region_.data(), region_.size(), MADV_HUGEPAGE); }

 private:
  cuckoopp::Region region_;
};

// Calls `visit` with the position of each set bit. The packets from one port lie side by side in a
// burst, and a plain loop over those takes four instructions fewer for each.
[[gnu::always_inline]] inline void for_each_bit(Mask mask, auto&& visit) {
  if (((mask + (mask & -mask)) & mask) == 0) {
    for (size_t i = std::countr_zero(mask), end = std::bit_width(mask); i < end; ++i) visit(i);
  } else {
    for (const size_t i : SetBits(mask)) visit(i);
  }
}

// A prefetch that GCC keeps. It drops a call to a function that does nothing but plain ones.
inline void prefetch(const void* address) {
  __builtin_prefetch(address);
  asm volatile("");
}

}  // namespace cuckoowall
