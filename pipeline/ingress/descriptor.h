#pragma once

// The one description of a packet that every step uses, and the steps that find its flow's key and
// the worker that owns that flow.

#include <optional>

#include "core/net/parser.h"
#include "pipeline/nat/pool.h"

namespace cuckoowall {

struct alignas(64) Descriptor {
  View view;
  Packet* packet = nullptr;
  Direction direction = Direction::outbound;
  bool screened = false;  // a common packet is screened only if it has no flow to vouch for it
  bool on_link = false;   // the screen passed it as multicast, broadcast or link-local
  std::optional<Decision> decision;  // the screen's, for a packet that was parsed in full

  // For inbound IPv4: the public endpoint that it was sent to, and what is behind that.
  WireEndpoint addressed{};
  Bound bound;
  uint64_t* port_entry = nullptr;  // if that is a port of the pool

  View quote;  // for an ICMP error

  // For a packet whose view is set, and that has not been handed back as a hairpin.
  void start(Packet& arrived) {
    packet = &arrived;
    direction = direction_from(side_of(arrived.ingress));
    screened = false;
  }
};

static_assert(sizeof(Descriptor) == 128);

// An ICMP error belongs to the flow of the packet that it quotes, which went the other way.
template <class Ip>
void make_key(const Descriptor& descriptor, FlowKey<Ip>& key) {
  if (descriptor.view.transport == Transport::icmp_error) {
    make_key(descriptor.quote, reverse(descriptor.direction), key);
  } else {
    make_key(descriptor.view, descriptor.direction, key);
  }
}

// An inbound IPv4 key starts with a public endpoint. Two steps put the inside one in its place.
//
// The first settles all that the rules can. For a port of the pool it returns true, and starts to
// fetch the port's entry for the second step.
inline bool locate_host(const PublicMap& map, const Pool& pool, Descriptor& descriptor,
                        FlowKey<Ipv4>& key) {
  descriptor.addressed = inside_of(key);
  const Bound bound = map.inbound(key);
  descriptor.bound.binding = bound.binding;
  descriptor.bound.index = bound.index;
  if (bound.binding != Binding::mapping) {
    key.inside = bound.endpoint.address;
    key.inside_port = bound.endpoint.port;
    return false;
  }
  descriptor.port_entry = &pool.space(bound.index, key.protocol).word_of(key.inside_port.value());
  prefetch(descriptor.port_entry);
  return true;
}

// Returns whether the port is in use.
inline bool read_port(Descriptor& descriptor, FlowKey<Ipv4>& key) {
  const PortEntry entry{read_shared(*descriptor.port_entry)};
  const bool mapped = entry.use() == PortEntry::Use::mapped;
  key.inside = entry.inside().address;
  key.inside_port = entry.inside().port;
  descriptor.bound.binding = mapped ? Binding::mapping : Binding::none;
  return mapped;
}

// All of those steps at once, for a packet that is not part of a burst. Returns the flow's owner,
// or nothing if no inside host is behind the endpoint that the packet was sent to.
template <class Ip>
std::optional<uint8_t> steer(const Policy& policy, const Pool& pool, Descriptor& descriptor,
                             FlowKey<Ip>& key) {
  make_key(descriptor, key);
  if constexpr (Ip::kFamily == Family::ipv4) {
    if (descriptor.direction == Direction::inbound) {
      if (locate_host(policy.public_map(), pool, descriptor, key)) read_port(descriptor, key);
      if (descriptor.bound.binding == Binding::none) return {};
    }
  }
  return policy.steering().owner_of(key.inside, key.remote);
}

inline Decision hand_off(Packet& packet, uint8_t owner) {
  packet.owner = owner;
  return Verdict::hand_off;
}

}  // namespace cuckoowall
