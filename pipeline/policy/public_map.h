#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <vector>

#include "config/config.h"
#include "conntrack/flow.h"
#include "core/net/sorted_index.h"

namespace cuckoowall {

// Finds which of some fixed ranges of IPv4 endpoints holds a given one. For bare addresses, leave
// the protocol and ports at zero.
class EndpointIndex {
 public:
  struct Item {
    Ipv4 address{};
    Protocol protocol{};
    PortRange ports;
  };

  EndpointIndex() = default;
  explicit EndpointIndex(const std::vector<Item>& items);

  // The position of the first item that holds it.
  std::optional<uint32_t> find(Ipv4 address, Protocol protocol = {}, uint16_t port = 0) const {
    if (is_empty_) return {};
    const uint32_t position = positions_[cuts_.rank(number_of(address, protocol, port))];
    return position == kNone ? std::nullopt : std::optional(position);
  }

 private:
  static constexpr uint32_t kNone = ~0U;

  static uint64_t number_of(Ipv4 address, Protocol protocol, uint16_t port) {
    return uint64_t{address.number()} << 24 | static_cast<uint64_t>(protocol) << 16 | port;
  }

  bool is_empty_ = true;
  SortedIndex<uint64_t> cuts_;
  std::vector<uint32_t> positions_{kNone};  // by rank among the cuts
};

// How an inside endpoint and a public one are tied.
enum class Binding : uint8_t {
  untranslated,  // they are the same
  mapping,       // a port of the pool, given out on demand
  forward,
  fixed,   // a static
  tunnel,  // only inbound: a protocol without ports, which a host has sent from this address
  none,    // there can be no tie
};

// A binding, with the endpoint at its other end. A mapping's endpoint is not known from the rules.
// Nor is an IPv6 host's alias: a forward to one gives the alias with number 0.
struct Bound {
  Binding binding = Binding::untranslated;
  WireEndpoint endpoint{};
  uint32_t index = 0;  // of the forward, or for an inbound mapping of the pool address
};

// Whether the inside end of this flow has a port, or an ICMP identifier, that can be translated.
inline bool has_inside_port(const FlowKey<Ipv4>& key) {
  return key.protocol == Protocol::tcp || key.protocol == Protocol::udp ||
         (key.protocol == Protocol::icmp && key.query == Direction::outbound);
}

// The protocols that `portless` lets through the pool.
constexpr bool is_tunnel(Protocol protocol) {
  return protocol > Protocol::udp &&
         (protocol == Protocol::gre || protocol == Protocol::esp || protocol == Protocol::ipv6);
}

// The prefix for which a host's limits and blocks count.
inline Prefix subscriber_of(const Config& config, const Address& host) {
  if (host.family() == Family::ipv4) return {host, 32};
  const uint8_t length = config.nat64 ? config.nat64->subscriber_length : 128;
  return {Ipv6::of(host.number() & ~Uint128{0} << (128 - length)), length};
}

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

  // The addresses at the front of the pool that are consecutive, which is usually all of them.
  // Their indices need no search, which saves an inbound packet 30 instructions.
  struct PoolRun {
    Ipv4::Number first = 0;
    uint32_t size = 0;
    uint32_t first_port = 0;
    uint32_t port_count = 0;
    uint32_t forward_blocks = 0;  // of all those addresses together

    uint32_t index_of(Ipv4 address) const { return address.number() - first; }  // if below `size`
    bool has_port(uint32_t port) const { return port - first_port < port_count; }

    // Whether `inbound` would surely say `mapping` of this TCP or UDP endpoint.
    bool maps(uint32_t index, uint32_t port) const {
      if (index >= size || !has_port(port)) [[unlikely]]
        return false;
      return (forward_blocks >> (port / kBlock) & 1) == 0;
    }
  };

  explicit PublicMap(const Config& config);

  const PoolRun& pool_run() const { return pool_run_; }

  const Entry* find(Ipv4 address) const {
    // Most addresses that are asked about are remote. This test settles those predictably.
    return bounds_.contains(address.number()) ? find_likely(address) : nullptr;
  }

  bool contains(Ipv4 address) const {
    return bounds_.contains(address.number()) &&
           (pool_run_.index_of(address) < pool_run_.size || find_likely(address) != nullptr);
  }

  static bool may_be_forwarded(const Entry& entry, uint16_t port) {
    return (entry.forward_blocks >> (port / kBlock) & 1) != 0;
  }
  bool is_forwarded(const Entry& entry, Protocol protocol, uint16_t port) const {
    return may_be_forwarded(entry, port) && by_external_.find(entry.address, protocol, port);
  }

  // For a key whose `inside` is still the address that an inbound packet is sent to.
  Bound inbound(const FlowKey<Ipv4>& key) const {
    const Entry* entry = find_likely(key.inside);
    if (entry == nullptr) return {Binding::untranslated, inside_of(key)};
    const uint16_t port = key.inside_port.value();
    if (may_be_forwarded(*entry, port)) {
      if (const Bound bound = forward_at(key); bound.binding != Binding::none) return bound;
    }
    if (entry->pool_index != kNotPooled && has_inside_port(key) && pool_run_.has_port(port)) {
      return {.binding = Binding::mapping, .index = entry->pool_index};
    }
    if (entry->static_host == Ipv4{}) return {Binding::none};
    return {Binding::fixed, {entry->static_host, key.inside_port}};
  }

  uint32_t pool_index_of(Ipv4 address) const {
    if (const uint32_t index = pool_run_.index_of(address); index < pool_run_.size) [[likely]]
      return index;
    // An unused entry ends the search, and is not pooled.
    const Entry* entry = &entries_[position_of(address)];
    while (entry->address != address && entry->address != Ipv4{}) ++entry;
    return entry->pool_index;
  }

  // How a new flow from the inside is to be translated.
  Bound outbound(const FlowKey<Ipv4>& key) const {
    return has_only_pool_ && has_inside_port(key) ? Bound{Binding::mapping} : search_outbound(key);
  }
  Bound outbound(const Ipv6& host, const FlowKey<Ipv4>& key) const;  // under NAT64

  bool has_tunnels() const { return has_tunnels_; }

  // The host's static address, or else the address of a forward to it.
  const Entry* address_for(Ipv4 host) const;

 private:
  static constexpr uint16_t kBlock = 2048;

  // Fibonacci hashing, under which consecutive addresses do not collide.
  size_t position_of(Ipv4 address) const { return address.number() * 0x9e3779b9U >> shift_; }

  // `find`, for an address that is likely to be there.
  const Entry* find_likely(Ipv4 address) const {
    for (const Entry* entry = &entries_[position_of(address)]; entry->address != Ipv4{}; ++entry) {
      if (entry->address == address) [[likely]]
        return entry;
    }
    return nullptr;
  }

  Entry& add(Ipv4 address);
  void find_pool_run(const std::vector<Ipv4>& pool);
  Bound search_outbound(const FlowKey<Ipv4>& key) const;
  Bound forward_at(const FlowKey<Ipv4>& key) const;
  Bound forward_from(uint32_t index, const FlowKey<Ipv4>& key) const;

  const Config& config_;
  PoolRun pool_run_;
  Range<uint32_t> bounds_;  // of the addresses
  unsigned shift_ = 0;
  bool has_tunnels_ = false;
  bool has_only_pool_ = false;  // there is NAT, without forwards, statics or exemptions
  std::vector<Entry> entries_;  // linear probing, at most a quarter full, with room to run over
  EndpointIndex by_external_;
  EndpointIndex by_internal_;
  EndpointIndex static_by_host_;
  EndpointIndex forward_by_host_;
  std::vector<Ipv4> forward_hosts_;  // by forward
  // `by_internal_` has an IPv6 host under an alias of its own, which this gives and no flow has.
  std::map<Ipv6::Number, Ipv4> ipv6_hosts_;
};

}  // namespace cuckoowall
