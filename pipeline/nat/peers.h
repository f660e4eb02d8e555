#pragma once

#include "conntrack/flow.h"
#include "conntrack/table_setup.h"

namespace cuckoowall {

// For address-dependent filtering: the remote addresses that each inside endpoint has flows to.
class Peers {
  using Table = cuckoopp::Table<FlowKey<Ipv4>, uint32_t>;

 public:
  Peers(size_t limit, const TableSetup& setup) : table_(setup.make<Table>(limit + 1)) {}

  static constexpr size_t bytes_for(size_t limit) { return bytes_for_entries<Table>(limit + 1); }

  bool knows(const FlowKey<Ipv4>& key) const { return table_.find(any_port(key)) != kNoSlot; }

  bool add(const FlowKey<Ipv4>& key) {
    const Slot slot = table_.insert(any_port(key), 0).slot;
    if (slot != kNoSlot) ++table_.value(slot);
    return slot != kNoSlot;
  }

  void remove(const FlowKey<Ipv4>& key) {
    const Slot slot = table_.find(any_port(key));
    if (--table_.value(slot) == 0) table_.erase_at(slot);
  }

 private:
  static FlowKey<Ipv4> any_port(FlowKey<Ipv4> key) {
    key.remote_port = {};
    return key;
  }

  Table table_;
};

}  // namespace cuckoowall
