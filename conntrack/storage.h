#pragma once

// The memory that a worker's tables are made of.

#include <cuckoopp/table.h>

#include <algorithm>
#include <type_traits>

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

 private:
  cuckoopp::Region region_;
};

// A prefetch that GCC keeps. It drops a call to a function that does nothing but plain ones.
inline void prefetch(const void* address) {
  __builtin_prefetch(address);
  asm volatile("");
}

}  // namespace cuckoowall
