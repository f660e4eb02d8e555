#pragma once

#include <cuckoopp/table.h>

namespace cuckoowall {

using cuckoopp::kNoSlot;
using cuckoopp::Slot;

// What all of one worker's tables share.
struct TableSetup {
  cuckoopp::Secret secret;
  int numa_node = -1;
  cuckoopp::Paging paging = cuckoopp::Paging::lazy;

  template <class Table>
  Table make(size_t entries) const {
    return Table({Table::capacity_for(entries), secret, numa_node, paging});
  }
};

template <class Table>
constexpr size_t bytes_for_entries(size_t entries) {
  return Table::bytes_for(Table::capacity_for(entries));
}

}  // namespace cuckoowall
