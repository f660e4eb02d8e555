#pragma once

#include <chrono>
#include <type_traits>

#include "conntrack/clock.h"
#include "conntrack/table_setup.h"
#include "core/net/parser.h"
#include "core/net/side.h"

namespace cuckoowall {

// Senders emit a datagram's fragments back to back. A short wait leaves less time for the 16-bit
// IPv4 identifier to come round again (RFC 4963).
inline constexpr std::chrono::seconds kFragmentTimeout{10};

// What the fragments of one datagram share. It is hashed as bytes.
struct DatagramKey {
  Ipv6 source;
  Ipv6 destination;
  uint32_t id;
  Family family;
  Protocol protocol;  // 0 for IPv6, where it does not count (RFC 8200 section 4.5)
  Side from;
  bool hairpin;  // the second pass of one is a datagram of its own

  static DatagramKey of(const View& view, Side from) {
    const Protocol protocol = view.family == Family::ipv4 ? view.protocol : Protocol{};
    return {.source = view.source().v6(),
            .destination = view.destination().v6(),
            .id = view.fragment_id,
            .family = view.family,
            .protocol = protocol,
            .from = from};
  }
  bool operator==(const DatagramKey&) const = default;
};

static_assert(std::has_unique_object_representations_v<DatagramKey>);

// A Record for each of the latest datagrams. When there is no room, the oldest is forgotten.
template <class Record>
class DatagramTable {
  using Index = cuckoopp::Table<DatagramKey, uint32_t>;

  struct Entry {
    DatagramKey key;
    bool used;
    Time expiry;
    Record record;
  };

 public:
  DatagramTable(uint32_t capacity, const TableSetup& setup)
      : index_(setup.make<Index>(capacity)),
        region_(capacity * sizeof(Entry), setup.numa_node, setup.paging),
        ring_(static_cast<Entry*>(region_.data()), capacity) {}

  static constexpr size_t bytes_for(size_t capacity) {
    return bytes_for_entries<Index>(capacity) + capacity * sizeof(Entry);
  }

  Record* find(const DatagramKey& key, Time now) {
    const Slot slot = index_.find(key);
    if (slot == kNoSlot) return nullptr;
    Entry& entry = ring_[index_.value(slot)];
    return now < entry.expiry ? &entry.record : nullptr;
  }

  // The caller fills the record in.
  Record& insert(const DatagramKey& key, Time now) {
    erase(key);
    Entry& entry = ring_[next_];
    if (entry.used) index_.erase(entry.key);
    entry.key = key;
    entry.used = index_.insert(key, next_).inserted;
    entry.expiry = now + kFragmentTimeout;
    next_ = (next_ + 1) % ring_.size();
    return entry.record;
  }

  void erase(const DatagramKey& key) {
    const Slot slot = index_.find(key);
    if (slot == kNoSlot) return;
    ring_[index_.value(slot)].used = false;
    index_.erase_at(slot);
  }

 private:
  Index index_;
  cuckoopp::Region region_;
  std::span<Entry> ring_;
  uint32_t next_ = 0;
};

}  // namespace cuckoowall
