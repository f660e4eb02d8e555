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
    for (size_t at = home_of(address);; at = (at + 1) & (entries_.size() - 1)) {
      if (entries_[at].address.bits.raw == 0) return nullptr;
      if (entries_[at].address == address) return &entries_[at];
    }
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

  size_t home_of(Ipv4 address) const {
    return (address.number() * uint64_t{0x9e3779b97f4a7c15} >> 32) & (entries_.size() - 1);
  }
  Entry& add(Ipv4 address);

  const Config& config_;
  std::vector<Entry> entries_;  // open addressing, at most a quarter full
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
