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
//
// There are usually far fewer, and spread over so large a table each would be on a page of its own.
// So they go in a small table while that has room, and the large one is read only if it has any.
template <class Ip>
class Hosts {
  using Table = cuckoopp::Table<Ip, Host>;

 public:
  Hosts(size_t limit, const TableSetup& setup)
      : small_limit_(small_share(limit)),
        small_(setup.make<Table>(small_limit_)),
        large_(setup.make<Table>(limit + 1 - small_limit_)) {}

  static constexpr size_t bytes_for(size_t limit) {
    return bytes_for_entries<Table>(small_share(limit)) +
           bytes_for_entries<Table>(limit + 1 - small_share(limit));
  }
  size_t size() const { return small_.size() + large_.size(); }

  const Host* find(Ip address) const {
    for (const Table* table : {&small_, &large_}) {
      if (const Slot slot = table->find(address); slot != kNoSlot) return &table->value(slot);
    }
    return nullptr;
  }

  // A batched lookup. Calls `visit(position, host)` for each of `which` that is known.
  void find_each(const Ip* addresses, cuckoopp::Mask which, auto&& visit) const {
    std::array<Slot, cuckoopp::kMaxBatch> slots;
    for (const Table* table : {&small_, &large_}) {
      if (table->size() == 0) continue;
      const cuckoopp::Mask found = table->find_masked(addresses, which, slots.data());
      for (const unsigned i : cuckoopp::SetBits(found)) visit(i, table->value(slots[i]));
      which ^= found;
    }
  }

  // Calls `change(Host&)`, which must not add hosts, on a record that is made if need be and
  // dropped if it then counts nothing. Returns false if there is no room for it.
  bool update(Ip address, auto&& change) {
    Table* table = &small_;
    Slot slot = small_.find(address);
    if (slot == kNoSlot) {
      if (small_.size() == small_limit_ ||
          (large_.size() != 0 && large_.find(address) != kNoSlot)) {
        table = &large_;
      }
      slot = table->insert(address, {}).slot;
    }
    if (slot == kNoSlot) return false;
    Host& host = table->value(slot);
    change(host);
    if (host.flows == 0 && host.ports == 0) table->erase_at(slot);
    return true;
  }

 private:
  static constexpr size_t small_share(size_t limit) { return limit / 16 + 1; }

  size_t small_limit_;
  Table small_;
  Table large_;
};

}  // namespace cuckoowall
