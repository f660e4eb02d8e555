#pragma once

// Changes to a packet's headers. Each updates the checksums by the difference (RFC 1624).

#include "conntrack/flow.h"
#include "core/net/parser.h"

namespace cuckoowall {

enum class End : uint8_t { source, destination };

// Which end of a packet from `from` is the inside one.
constexpr End inside_end(Side from) {
  return from == Side::inside ? End::source : End::destination;
}

inline Ipv4& address_at(Ipv4Header& ip, End end) {
  return end == End::source ? ip.source : ip.destination;
}

inline Be16& port_at(Ports& ports, End end) {
  return end == End::source ? ports.source : ports.destination;
}

// Sets one end of an IPv4 packet or quote. The port is set only where that end has one.
void rewrite(const View& view, End end, WireEndpoint to);

// Sets one end of an ICMP error, and the opposite end of the packet that it quotes.
void rewrite_error(const View& error, const View& quote, End end, WireEndpoint to);

void rewrite_id(Ipv4Header& ip, Be16 id);

inline void lower_hop_limit(Ipv6Header& ip) { --ip.hop_limit; }

inline void lower_hop_limit(Ipv4Header& ip) {
  --ip.hop_limit;
  ip.checksum = Sum().replace(Be16::of(0x0100), Be16{}).update(ip.checksum);
}

}  // namespace cuckoowall
