#pragma once

// A plain packet is whole, valid TCP or UDP with at most one VLAN tag, no IP options or extension
// headers, no fragmentation, and nothing for a router to object to. Nearly all traffic is. The
// tests here are joined with `&`, not `&&`, so that a mix of TCP and UDP costs no mispredictions.

#include <bit>

#include "conntrack/flow.h"
#include "core/net/checksum.h"
#include "pipeline/nat/rewrite.h"

namespace cuckoowall {

// Enough for the tag and the headers to be read before any length is known.
template <class Ip>
inline constexpr uint32_t kShortestPlain = sizeof(IpHeader<Ip>) + sizeof(UdpHeader);

struct HopLimits {
  uint8_t least_hop_limit = 0;
  PerSide<uint32_t> most_bytes{{~0U, ~0U}};  // by the side that a packet comes from
};

inline uint32_t payload_length(const Ipv4Header& ip) { return ip.total_length.value() - sizeof ip; }
inline uint32_t payload_length(const Ipv6Header& ip) { return ip.payload_length.value(); }

inline bool is_plain_header(const Ipv4Header& ip) {
  const auto* bytes = reinterpret_cast<const uint8_t*>(&ip);
  constexpr Be16 kFragmented = Be16::of(Ipv4Header::kMoreFragments | Ipv4Header::kOffsetMask);
  return (ip.version_and_size == Ipv4Header::kPlain) & ((ip.fragment.raw & kFragmented.raw) == 0) &
         Sum().add_fixed<sizeof ip>(bytes).is_valid();
}

inline bool is_plain_header(const Ipv6Header& ip) {
  return ip.version_class_label.value() >> 28 == 6;
}

// `available`, the bytes from `network` on, is at least kShortestPlain.
template <class Ip>
bool is_plain(const uint8_t* network, uint32_t available, Side from, const HopLimits& limits) {
  const auto& ip = header_at<IpHeader<Ip>>(network);
  const uint8_t* payload = network + sizeof ip;
  const uint64_t size = payload_length(ip);
  const bool tcp = ip.protocol == Protocol::tcp;
  const bool fits = sizeof ip + size <= std::min(available, limits.most_bytes[from]);
  // A TCP header's own size is read only where it surely is.
  const size_t size_at =
      available >= sizeof ip + sizeof(TcpHeader) ? offsetof(TcpHeader, data_offset) : 0;
  const uint32_t tcp_size = (payload[size_at] >> 4U) * 4;
  const uint32_t udp_size = header_at<UdpHeader>(payload).length.value();
  const bool valid_tcp = tcp & (tcp_size >= sizeof(TcpHeader)) & (tcp_size <= size);
  const bool valid_udp =
      (ip.protocol == Protocol::udp) & (udp_size >= sizeof(UdpHeader)) & (udp_size <= size);
  return is_plain_header(ip) & fits & (valid_tcp | valid_udp) &
         (ip.hop_limit >= limits.least_hop_limit);
}

// The same as key_of for a View.
inline void make_key(const Ipv4Header& ip, Side from, FlowKey<Ipv4>& key) {
  const auto* addresses = reinterpret_cast<const uint8_t*>(&ip) + offsetof(Ipv4Header, source);
  const int turn = static_cast<int>(from);
  const uint32_t ports = std::rotl(load<uint32_t>(addresses + 8), 16 * turn);
  auto* bytes = reinterpret_cast<uint8_t*>(&key);
  store(bytes, std::rotl(load<uint64_t>(addresses), 32 * turn));
  store(bytes + offsetof(FlowKey<Ipv4>, inside_port), ports | static_cast<uint64_t>(ip.protocol)
                                                                  << 32);
}

inline void make_key(const Ipv6Header& ip, Side from, FlowKey<Ipv6>& key) {
  const auto& ports = header_at<Ports>(reinterpret_cast<const uint8_t*>(&ip + 1));
  key =
      from == Side::inside
          ? FlowKey<Ipv6>{ip.source, ip.destination, ports.source, ports.destination, ip.protocol}
          : FlowKey<Ipv6>{ip.destination, ip.source, ports.destination, ports.source, ip.protocol};
}

// The endpoint at the inside end of a plain packet.
inline WireEndpoint inside_end_of(const uint8_t* network, Side from) {
  const size_t turn = static_cast<size_t>(from);
  return {load<Ipv4>(network + offsetof(Ipv4Header, source) + turn * sizeof(Ipv4)),
          load<Be16>(network + sizeof(Ipv4Header) + turn * sizeof(Be16))};
}

// `rewrite` and `lower_hop_limit` in one. `hops` is 1 in a router and 0 in a bridge.
template <Protocol kProtocol>
void rewrite_plain(uint8_t* network, Side from, WireEndpoint to, uint8_t hops) {
  auto& ip = header_at<Ipv4Header>(network);
  const WireEndpoint old = inside_end_of(network, from);
  if (old == to) {
    if (hops != 0) lower_hop_limit(ip);
    return;
  }
  uint8_t* payload = network + sizeof ip;
  const Sum address_change = Sum().replace(old.address, to.address);
  const Be16 header_checksum = Sum(address_change).replace(Be16{hops}, Be16{}).update(ip.checksum);
  Be16& checksum = kProtocol == Protocol::tcp ? header_at<TcpHeader>(payload).checksum
                                              : header_at<UdpHeader>(payload).checksum;
  const Be16 updated = Sum(address_change).replace(old.port, to.port).update(checksum);
  if (kProtocol == Protocol::tcp) {
    checksum = updated;
  } else if (checksum.raw != 0) {
    checksum = never_zero(updated);
  }
  ip.hop_limit -= hops;
  ip.checksum = header_checksum;
  const size_t turn = static_cast<size_t>(from);
  store(network + offsetof(Ipv4Header, source) + turn * sizeof(Ipv4), to.address);
  store(payload + turn * sizeof(Be16), to.port);
}

}  // namespace cuckoowall
