#pragma once

// The one description of a packet that every step uses, and the steps that find its flow's key and
// the worker that owns that flow.

#include <optional>

#include "core/net/parser.h"
#include "pipeline/nat/aliases.h"
#include "pipeline/nat/pool.h"

namespace cuckoowall {

// The endpoint to which a TCP or UDP packet is sent.
inline WireEndpoint destination_of(const View& view) {
  return {view.ip<Ipv4>().destination, header_at<Ports>(view.payload).destination};
}

struct Descriptor {
  View view;
  Packet* packet = nullptr;
  Direction direction = Direction::outbound;
  Realm realm = Realm::transit;
  bool screened = false;  // a common packet is screened only if it has no flow to vouch for it
  bool on_link = false;   // the screen passed it as multicast, broadcast or link-local
  std::optional<Decision> decision;  // the screen's, for a packet that was parsed in full

  // For inbound IPv4: the public endpoint that it was sent to, and what is behind that.
  WireEndpoint addressed{};
  Bound bound;

  View quote;  // for an ICMP error

  // For a common packet whose IP header is at `network`. Returns whether it is well formed.
  template <class Ip>
  bool describe(Packet& common, uint8_t* network, Direction its_direction, Realm its_realm) {
    const Protocol protocol = header_at<IpHeader<Ip>>(network).protocol;
    if (!has_valid_length(view_of_common<Ip>(network, protocol))) [[unlikely]]
      return false;
    // Made in place: an assignment would go by the stack, and stall there.
    new (&view) View(view_of_common<Ip>(network, protocol));
    if constexpr (Ip::kFamily == Family::ipv4) addressed = destination_of(view);
    packet = &common;
    direction = its_direction;
    realm = its_realm;
    screened = false;
    return true;
  }
};

// An ICMP error belongs to the flow of the packet that it quotes, which went the other way.
template <class Ip>
void make_key(Descriptor& descriptor, FlowKey<Ip>& key) {
  if (descriptor.view.transport == Transport::icmp_error) {
    make_key(descriptor.quote, reverse(descriptor.direction), key);
  } else {
    make_key(descriptor.view, descriptor.direction, key);
  }
  key.set_scope(descriptor.realm);
  if constexpr (Ip::kFamily == Family::ipv4) descriptor.addressed = inside_of(key);
}

// Starts to fetch a port's entry.
inline uint64_t* locate_port(const Pool& pool, uint32_t index, Protocol protocol, uint16_t port) {
  uint64_t& entry = pool.space(index, protocol).word_of(port);
  prefetch(&entry);
  return &entry;
}

// An inbound IPv4 key starts with a public endpoint. Two steps put the inside one in its place.
//
// The first settles all that the rules can. For a port of the pool it returns the port's entry,
// which it starts to fetch for the second step.
inline uint64_t* locate_host(const PublicMap& map, const Pool& pool, FlowKey<Ipv4>& key,
                             Bound& result) {
  Bound bound = map.inbound(key);
  result.binding = bound.binding;
  if (bound.binding != Binding::mapping) {
    result.index = bound.index;
    key.inside = bound.endpoint.address;
    key.inside_port = bound.endpoint.port;
    return nullptr;
  }
  return locate_port(pool, bound.index, key.protocol, key.inside_port.value());
}

// Returns whether the port is in use.
inline bool read_port(uint64_t& word, FlowKey<Ipv4>& key) {
  PortEntry entry{read_shared(word)};
  key.inside = entry.inside().address;
  key.inside_port = entry.inside().port;
  return entry.use() == PortEntry::Use::mapped;
}

// For a packet without ports to a pool address: the host that has sent such a one from there.
inline std::optional<Ipv4> tunnel_host(const Context& context, Ipv4 external,
                                       const FlowKey<Ipv4>& key) {
  if (!is_tunnel(key.protocol) || !context.public_map().has_tunnels()) return {};
  return context.pool->tunnels().host_of({external, key.remote, key.protocol});
}

// A forward to an IPv6 host names only its worker. That one calls this, which gives the key the
// host's alias. Returns false if there is no room for one.
inline bool locate_alias(const Context& context, const Bound& bound, FlowKey<Ipv4>& key) {
  if (bound.binding != Binding::forward || !is_alias(key.inside)) return true;
  key.inside = context.aliases->find_or_add(context.config().forwards[bound.index].internal.v6());
  return key.inside != Ipv4{};
}

// For a key whose `inside` is still the endpoint of the box that a packet was sent to. Returns
// whether that is Linux's, and not the NAT's. If one of Linux's flows was moved to this port, the
// key gets the port that Linux knows it by.
inline bool locate_own_port(const Context& context, FlowKey<Ipv4>& key) {
  if (const auto host = tunnel_host(context, key.inside, key)) return *host == key.inside;
  FlowKey<Ipv4> located = key;
  Bound bound;
  uint64_t* entry = locate_host(context.public_map(), *context.pool, located, bound);
  if (entry == nullptr)
    return bound.binding == Binding::none || bound.binding == Binding::untranslated;
  if (!read_port(*entry, located)) {
    return context.routes->kernel_ports()->contains(key.protocol, key.inside_port.value());
  }
  if (located.inside != key.inside) return false;
  key = located;
  return true;
}

// The direction of a packet between two inside hosts.
template <class Ip>
Direction direction_between(const Ip& source, const Ip& destination) {
  return source.number() < destination.number() ? Direction::outbound : Direction::inbound;
}

// All of those steps at once, for a packet that is not part of a burst. Returns the flow's owner,
// or nothing if no inside host is behind the endpoint that the packet was sent to.
template <class Ip>
std::optional<uint8_t> steer(const Context& context, Descriptor& descriptor, FlowKey<Ip>& key) {
  make_key(descriptor, key);
  if constexpr (Ip::kFamily == Family::ipv4) {
    if (descriptor.direction == Direction::inbound) {
      uint64_t* entry = locate_host(context.public_map(), *context.pool, key, descriptor.bound);
      if (entry != nullptr && !read_port(*entry, key)) descriptor.bound.binding = Binding::none;
      if (descriptor.bound.binding == Binding::none) {
        const auto host = tunnel_host(context, descriptor.addressed.address, key);
        if (!host) return {};
        key.inside = *host;
        descriptor.bound.binding = Binding::tunnel;
      }
    }
  }
  return context.policy->steering().owner_of(key.inside, key.remote);
}

inline Decision hand_off(Packet& packet, uint8_t owner) {
  packet.owner = owner;
  return Verdict::hand_off;
}

}  // namespace cuckoowall
