#pragma once

#include <array>

#include "conntrack/prefetch_list.h"
#include "pipeline/nat/mappings.h"

namespace cuckoowall {

// Fetches what Mappings::acquire will touch for a burst of keys. Each stage needs the memory that
// the one before asked for, so the caller does other work between them.
class MappingPrefetch {
 public:
  MappingPrefetch(const Mappings& mappings, const FlowKey<Ipv4>* keys, cuckoopp::Mask which)
      : mappings_(mappings), keys_(keys), which_(which) {
    for (const unsigned i : cuckoopp::SetBits(which)) hashes_[i] = mappings.hash(keys[i]);
    mappings.table().fetch_buckets(hashes_.data(), which);
  }

  // A host's own port on its own public address is the one that it will ask for.
  void note_host(size_t position, const Host& host) {
    const FlowKey<Ipv4>& key = keys_[position];
    if (!mappings_.find_space({host.paired, key.inside_port}, key.protocol, spaces_[position]))
      return;
    paired_ |= cuckoopp::Mask{1} << position;
  }

  void fetch_ports() {
    for (const unsigned i : cuckoopp::SetBits(paired_))
      spaces_[i].foresee_asking(port_of(i), list_);
    list_.issue();
    crowded_ = mappings_.table().fetch_free_slots(hashes_.data(), which_);
  }

  void fetch_neighbours() {
    for (const unsigned i : cuckoopp::SetBits(paired_))
      spaces_[i].foresee_taking(port_of(i), list_);
    list_.issue();
    mappings_.table().fetch_room(hashes_.data(), crowded_);
  }

 private:
  static_assert(kBurstSize * PortSpace::kMostForeseen <= PrefetchList::kCapacity);

  uint16_t port_of(size_t position) const { return keys_[position].inside_port.value(); }

  const Mappings& mappings_;
  const FlowKey<Ipv4>* keys_;
  cuckoopp::Mask which_;
  cuckoopp::Mask paired_ = 0;   // those that have a port space
  cuckoopp::Mask crowded_ = 0;  // those whose primary bucket is full
  std::array<cuckoopp::Hash, kBurstSize> hashes_;
  std::array<PortSpace, kBurstSize> spaces_;
  PrefetchList list_;
};

}  // namespace cuckoowall
