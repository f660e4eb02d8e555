#pragma once

// Changes to a packet's headers. Each updates the checksums by the difference (RFC 1624), so a
// packet that arrived damaged stays detectably damaged.

#include <cstddef>
#include <utility>

#include "conntrack/flow.h"
#include "core/net/parser.h"

namespace cuckoowall {

enum class End : uint8_t { source, destination };

// Which end of a packet is the inside one.
constexpr End inside_end(Direction direction) {
  return direction == Direction::outbound ? End::source : End::destination;
}

// For `rewrite`: whatever is neither TCP nor UDP. It takes no view, so that the caller's can stay
// in registers.
void rewrite_other_transport(uint8_t* payload, uint32_t captured, Protocol protocol,
                             Transport transport, End end, Be16 port, Sum address_change);

inline void lower_hop_limit(Ipv6Header& ip, uint8_t hops) { ip.hop_limit -= hops; }

// `change` is whatever else has changed in the header.
inline void lower_hop_limit(Ipv4Header& ip, uint8_t hops, Sum change = {}) {
  ip.hop_limit -= hops;
  Be16 lost{hops};  // the TTL is the first byte of its word
  ip.checksum = change.replace(lost, Be16{}).update(ip.checksum);
}

// Sets the port at one end of a packet or quote, if that end has one. `change` is whatever has
// changed in the addresses.
inline void rewrite_transport(const View& view, End end, Be16 to, Sum change) {
  if (view.transport != Transport::tcp && view.transport != Transport::udp) {
    rewrite_other_transport(view.payload, view.captured, view.protocol, view.transport, end, to,
                            change);
    return;
  }
  Ports& ports = header_at<Ports>(view.payload);
  Be16& port = end == End::source ? ports.source : ports.destination;
  change.replace(std::exchange(port, to), to);
  // A quote may end before its checksum. UDP's "no checksum" stays as it is.
  if (view.transport == Transport::tcp) {
    if (view.captured < offsetof(TcpHeader, urgent)) return;
    view.tcp().checksum = change.update(view.tcp().checksum);
  } else if (view.captured >= sizeof(UdpHeader) && view.udp().checksum != Be16{}) {
    view.udp().checksum = never_zero(change.update(view.udp().checksum));
  }
}

// Sets one end of an IPv4 packet or quote, and lowers its TTL by `hops`. The port is set only where
// that end has one.
inline void rewrite(const View& view, End end, WireEndpoint to, uint8_t hops = 0) {
  Ipv4Header& ip = view.ip<Ipv4>();
  Ipv4& address = end == End::source ? ip.source : ip.destination;
  if (address == to.address) [[unlikely]] {  // every translation changes the address
    if (hops != 0) lower_hop_limit(ip, hops);
    return;
  }
  Sum change = Sum().replace(std::exchange(address, to.address), to.address);
  lower_hop_limit(ip, hops, change);
  rewrite_transport(view, end, to.port, change);
}

// Calls `edit`, which may change the headers that an ICMP error quotes, and keeps the error's
// checksum in step.
void edit_quote(const View& error, const View& quote, auto&& edit) {
  const ConstBytes headers(quote.network,
                           quote.payload + std::min<size_t>(quote.captured, sizeof(TcpHeader)));
  const Sum before = Sum().add(headers);
  edit();
  error.icmp().checksum = Sum().replace(before, Sum().add(headers)).update(error.icmp().checksum);
}

// Sets the end of a quoted packet that is opposite to `end` of the error that quotes it.
void rewrite_quote(const View& error, const View& quote, End end, WireEndpoint to);

void rewrite_id(Ipv4Header& ip, Be16 id);

}  // namespace cuckoowall
