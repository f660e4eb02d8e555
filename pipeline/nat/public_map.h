#pragma once

#include <cstdint>
#include <vector>

#include "config/config.h"
#include "conntrack/flow.h"
#include "pipeline/nat/endpoint_index.h"

namespace cuckoowall {

// How an inside endpoint and a public one are tied.
enum class Binding : uint8_t {
  untranslated,  // they are the same
  mapping,       // a port of the pool, given out on demand
  forward,
  fixed,  // a static
  none,   // there can be no tie
};

// The other end of a binding. A mapping's is not known here: it belongs to a worker.
struct Bound {
  Binding binding = Binding::untranslated;
  WireEndpoint endpoint{};
  uint32_t index = 0;  // of the forward, or for an inbound mapping of the pool address
};

// What the rule file says of the public addresses, indexed both ways. Empty without NAT.
class PublicMap {
 public:
  static constexpr uint32_t kNotPooled = ~0U;

  struct Entry {
    Ipv4 address{};  // 0 in an unused entry
    Ipv4 static_host{};
    uint32_t pool_index = kNotPooled;
    uint32_t forward_blocks = 0;  // a bit for each 2,048 ports that hold a forward
  };

  explicit PublicMap(const Config& config);

  const Entry* find(Ipv4 address) const {
    // Most that are asked about are remote, and whether their home is empty cannot be predicted.
    if (!bounds_.contains(address.number())) return nullptr;
    const Entry* entry = &entries_[home_of(address)];
    for (; entry->address != Ipv4{}; ++entry) {
      if (entry->address == address) return entry;
    }
    return nullptr;
  }

  // Whether this port can only be a mapping's, by a test that errs towards false.
  static bool is_only_pooled(const Entry& entry, uint16_t port) {
    return entry.pool_index != kNotPooled && !may_be_forwarded(entry, port);
  }

  static bool may_be_forwarded(const Entry& entry, uint16_t port) {
    return (entry.forward_blocks >> (port / kBlock) & 1) != 0;
  }
  bool is_forwarded(const Entry& entry, Protocol protocol, uint16_t port) const {
    return may_be_forwarded(entry, port) && by_external_.find(entry.address, protocol, port);
  }

  // For a key whose `inside` is still the address that an inbound packet is sent to.
  Bound inbound(const FlowKey<Ipv4>& key) const;

  // How a new flow from the inside is to be translated.
  Bound outbound(const FlowKey<Ipv4>& key) const;

  // The host's static address, or else the address of a forward to it.
  const Entry* address_for(Ipv4 host) const;

 private:
  static constexpr uint16_t kBlock = 2048;

  // Fibonacci hashing, under which consecutive addresses do not collide.
  size_t home_of(Ipv4 address) const { return address.number() * 0x9e3779b9U >> shift_; }
  Entry& add(Ipv4 address);

  const Config& config_;
  Range<uint32_t> bounds_;  // of the addresses
  unsigned shift_ = 0;
  std::vector<Entry> entries_;  // linear probing, at most a quarter full, with room to run over
  EndpointIndex by_external_;
  EndpointIndex by_internal_;
  EndpointIndex static_by_host_;
  EndpointIndex forward_by_host_;
};

// Whether the inside end of this flow has a port, or an ICMP identifier, that can be translated.
inline bool has_inside_port(const FlowKey<Ipv4>& key) {
  return key.protocol == Protocol::tcp || key.protocol == Protocol::udp ||
         (key.protocol == Protocol::icmp && key.requester == Side::inside);
}

}  // namespace cuckoowall
