#pragma once

#include <array>

#include "conntrack/table_setup.h"
#include "core/net/address.h"

namespace cuckoowall {

struct Host {
  uint32_t flows = 0;  // that it opened
  uint32_t ports = 0;  // of the pool
  Ipv4 paired{};       // the pool address that its ports come from
};

// The inside hosts that have flows or ports. Each has a flow, so the flow limit bounds them.
template <class Ip>
class Hosts {
  using Table = cuckoopp::Table<Ip, Host>;

 public:
  Hosts(size_t limit, const TableSetup& setup) : table_(setup.make<Table>(limit + 1)) {}

  static constexpr size_t bytes_for(size_t limit) { return bytes_for_entries<Table>(limit + 1); }
  size_t size() const { return table_.size(); }

  const Host* find(Ip address) const {
    const Slot slot = table_.find(address);
    return slot == kNoSlot ? nullptr : &table_.value(slot);
  }

  // One batched lookup. Calls `visit(position, host)` for each of `which` that is known.
  void find_each(const Ip* addresses, cuckoopp::Mask which, auto&& visit) const {
    std::array<Slot, cuckoopp::kMaxBatch> slots;
    for (const unsigned i : cuckoopp::SetBits(table_.find_masked(addresses, which, slots.data()))) {
      visit(i, table_.value(slots[i]));
    }
  }

  // Calls `change(Host&)`, which must not add hosts, on a record that is made if need be and
  // dropped if it then counts nothing. Returns false if there is no room for it.
  bool update(Ip address, auto&& change) {
    const cuckoopp::Hash hash = table_.hash(address);
    Slot slot = table_.find(address, hash);
    if (slot == kNoSlot) slot = table_.insert(address, hash, {}).slot;
    if (slot == kNoSlot) return false;
    Host& host = table_.value(slot);
    change(host);
    if (host.flows == 0 && host.ports == 0) table_.erase_at(slot);
    return true;
  }

 private:
  Table table_;
};

}  // namespace cuckoowall
