#pragma once

#include <cstdint>

#include "conntrack/side_shim.h"
#include "conntrack/tcp_state.h"
#include "core/net/parser.h"

namespace cuckoowall {

// A flow's 5-tuple as the inside sees it, the same for both directions. It is hashed as bytes.
template <class Ip>
struct FlowKey {
  Ip inside;
  Ip remote;
  Be16 inside_port;
  Be16 remote_port;
  Protocol protocol;
  Side requester;  // tells an ICMP query that comes in from one that goes out
  Be16 zero;

  bool operator==(const FlowKey&) const = default;
};

// The key of a packet that travels from `from`, with its addresses as they stand.
template <class Ip>
FlowKey<Ip> key_of(const View& view, Side from) {
  const auto& ip = view.ip<Ip>();
  Side requester = Side::inside;
  if (view.transport == Transport::icmp_request) requester = from;
  if (view.transport == Transport::icmp_reply) requester = opposite(from);
  const Ports ports = view.ports;
  if (from == Side::inside) {
    return {ip.source, ip.destination, ports.source, ports.destination, view.protocol, requester};
  }
  return {ip.destination, ip.source, ports.destination, ports.source, view.protocol, requester};
}

// An IPv4 address and port as they lie in a header.
struct WireEndpoint {
  Ipv4 address;
  Be16 port;

  Endpoint unpacked() const { return {address, port.value()}; }
  bool operator==(const WireEndpoint&) const = default;
};

inline WireEndpoint inside_of(const FlowKey<Ipv4>& key) { return {key.inside, key.inside_port}; }

struct Flow {
  WireEndpoint external;  // IPv4: the inside endpoint as the remote host sees it
  uint8_t epoch;          // counts reloads. An old one means: check against the rules again
  Side opener : 1;
  bool answered : 1;
  bool hairpin : 1;        // the remote address is a public one of this box
  bool holds_mapping : 1;  // `external` is a port of the pool
  bool known_peer : 1;     // outbound: counted for address filtering. Inbound: admitted by it
  uint32_t rule;           // that admits it
  TcpState tcp;
};

// For a flow that has just been filled in. A plain copy's wide loads would stall until those narrow
// stores had reached the cache.
inline void copy_by_fields(const Flow& from, Flow& to) {
  const auto& [external, epoch, opener, answered, hairpin, holds_mapping, known_peer, rule, tcp] =
      from;
  to.external.address = external.address;
  to.external.port = external.port;
  to.epoch = epoch;
  to.opener = opener;
  to.answered = answered;
  to.hairpin = hairpin;
  to.holds_mapping = holds_mapping;
  to.known_peer = known_peer;
  to.rule = rule;
  to.tcp = tcp;
}

static_assert(sizeof(FlowKey<Ipv4>) == 16 && sizeof(FlowKey<Ipv6>) == 40);
static_assert(sizeof(FlowKey<Ipv4>) + sizeof(Flow) == 64, "an IPv4 flow is one cache line");

}  // namespace cuckoowall
