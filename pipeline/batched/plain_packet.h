#pragma once

// A plain packet is whole TCP or UDP with at most one VLAN tag, no IP options or extension headers,
// no fragmentation, and nothing for a router to object to. Nearly all traffic is. These functions
// do for it what the parser and `rewrite` do for any packet.

#include <bit>
#include <cstddef>
#include <utility>

#include "conntrack/flow.h"
#include "conntrack/tcp_segment.h"
#include "core/net/checksum.h"
#include "pipeline/nat/rewrite.h"

namespace cuckoowall {

// What a router asks of a packet. The defaults are a bridge's.
struct HopLimits {
  uint8_t least_hop_limit = 0;
  uint32_t most_bytes = ~0U;
};

inline uint32_t ip_length(const Ipv4Header& ip) { return ip.total_length.value(); }
inline uint32_t ip_length(const Ipv6Header& ip) { return ip.payload_length.value() + sizeof ip; }

inline bool is_plain_header(const Ipv4Header& ip) {
  constexpr Be16 kFragmented = Be16::of(Ipv4Header::kMoreFragments | Ipv4Header::kOffsetMask);
  return ip.version_and_size == Ipv4Header::kPlain && (ip.fragment.raw & kFragmented.raw) == 0 &&
         Sum().add_fixed<sizeof ip>(reinterpret_cast<const uint8_t*>(&ip)).is_valid();
}

inline bool is_plain_header(const Ipv6Header& ip) {
  return ip.version_class_label.value() >> 28 == 6;
}

// Whether a plain packet is UDP rather than TCP, by one bit of the protocol number.
constexpr bool is_udp(Protocol protocol) { return (static_cast<uint8_t>(protocol) & 1) != 0; }
static_assert(is_udp(Protocol::udp) && !is_udp(Protocol::tcp));

// `available` counts the bytes from `network` on. The transport header is left to `has_sound`.
template <class Ip>
bool is_plain(const uint8_t* network, uint32_t available, HopLimits limits) {
  constexpr uint32_t kShortest = sizeof(IpHeader<Ip>) + sizeof(UdpHeader);
  if (available < kShortest) return false;
  const auto& ip = header_at<IpHeader<Ip>>(network);
  const uint32_t length = ip_length(ip);
  // One test for both protocols, since a branch between them would be mispredicted.
  constexpr int kTcp = static_cast<int>(Protocol::tcp), kUdp = static_cast<int>(Protocol::udp);
  const int number = static_cast<int>(ip.protocol);
  return (number - kTcp) * (number - kUdp) == 0 && length >= kShortest && length <= available &&
         length <= limits.most_bytes && ip.hop_limit >= limits.least_hop_limit &&
         is_plain_header(ip);
}

// Whether the transport header agrees with the `size` that the IP header leaves for it.
template <Protocol kProtocol>
bool has_sound(const uint8_t* payload, uint32_t size) {
  if constexpr (kProtocol == Protocol::tcp) {
    if (size < sizeof(TcpHeader)) return false;
    const uint32_t header = header_at<TcpHeader>(payload).size();
    return header >= sizeof(TcpHeader) && header <= size;
  } else {
    const uint32_t length = header_at<UdpHeader>(payload).length.value();
    return length >= sizeof(UdpHeader) && length <= size;
  }
}

template <class Ip>
View view_of_plain(uint8_t* network) {
  const auto& ip = header_at<IpHeader<Ip>>(network);
  const uint32_t size = ip_length(ip) - sizeof ip;
  return {.network = network,
          .payload = network + sizeof ip,
          .payload_length = size,
          .captured = size,
          .ports = header_at<Ports>(network + sizeof ip),
          .family = Ip::kFamily,
          .protocol = ip.protocol,
          .transport = is_udp(ip.protocol) ? Transport::udp : Transport::tcp};
}

inline bool is_plain_ack(const TcpHeader& tcp) {
  using namespace tcp_flag;
  return (tcp.flags & (kSyn | kAck | kFin | kRst)) == kAck;
}

inline Segment plain_ack_of(const TcpHeader& tcp, uint32_t size) {
  return {{tcp.sequence.value()},
          {tcp.acknowledgement.value()},
          size - tcp.size(),
          tcp.window.value(),
          tcp_flag::kAck};
}

template <Side kFrom>
void make_key(const Ipv4Header& ip, FlowKey<Ipv4>& key) {
  constexpr int kTurn = kFrom == Side::inside ? 0 : 1;
  const auto* from = reinterpret_cast<const uint8_t*>(&ip);
  const uint64_t addresses =
      std::rotl(load<uint64_t>(from + offsetof(Ipv4Header, source)), 32 * kTurn);
  const uint32_t ports = std::rotl(load<uint32_t>(from + sizeof ip), 16 * kTurn);
  const uint64_t rest = ports | static_cast<uint64_t>(ip.protocol) << 32;
  auto* to = reinterpret_cast<uint8_t*>(&key);
  store(to, addresses);
  store(to + offsetof(FlowKey<Ipv4>, inside_port), rest);
}

template <Side kFrom>
void make_key(const Ipv6Header& ip, FlowKey<Ipv6>& key) {
  constexpr bool kOutbound = kFrom == Side::inside;
  const uint32_t ports = std::rotl(load<uint32_t>(&ip + 1), kOutbound ? 0 : 16);
  key.inside = kOutbound ? ip.source : ip.destination;
  key.remote = kOutbound ? ip.destination : ip.source;
  store(reinterpret_cast<uint8_t*>(&key) + offsetof(FlowKey<Ipv6>, inside_port),
        ports | static_cast<uint64_t>(ip.protocol) << 32);
}

// Sets one end, and lowers the TTL by `hops`: 1 in a router and 0 in a bridge.
template <Protocol kProtocol, End kEnd>
void rewrite_plain(uint8_t* network, Ipv4 address, Be16 port, uint8_t hops) {
  using Header = std::conditional_t<kProtocol == Protocol::tcp, TcpHeader, UdpHeader>;
  auto& ip = header_at<Ipv4Header>(network);
  auto& transport = header_at<Header>(network + sizeof ip);
  const Ipv4 old_address = address_at(ip, kEnd);
  if (old_address == address) [[unlikely]] {
    if (hops != 0) lower_hop_limit(ip);
    return;
  }
  const Sum change = Sum().replace(old_address, address);
  address_at(ip, kEnd) = address;
  ip.hop_limit -= hops;
  ip.checksum = Sum(change).replace(Be16::of(hops << 8), Be16{}).update(ip.checksum);
  const Be16 old_port = std::exchange(port_at(transport.ports, kEnd), port);
  const Be16 updated = Sum(change).replace(old_port, port).update(transport.checksum);
  if constexpr (kProtocol == Protocol::tcp) {
    transport.checksum = updated;
  } else {
    transport.checksum = transport.checksum.raw == 0 ? Be16{} : never_zero(updated);
  }
}

}  // namespace cuckoowall
