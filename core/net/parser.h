#pragma once

#include <cstddef>
#include <cstdint>

#include "core/net/checksum.h"
#include "core/net/headers.h"

namespace cuckoowall {

enum class ParseStatus : uint8_t {
  ok,
  arp,            // `View::network` points at a whole ArpPacket
  not_ip,         // any other EtherType
  malformed,      // the headers contradict each other or the frame's length
  truncated,      // a capture's snap length cut the headers
  source_route,   // an IPv4 source route option, or an IPv6 routing header with segments left
  header_chain,   // too many VLAN tags or IPv6 extension headers, or in a forbidden order
  tiny_fragment,  // a first fragment without the whole transport header
};

// What follows the IP headers.
enum class Transport : uint8_t {
  tcp,
  udp,
  icmp_request,    // echo or timestamp
  icmp_reply,      // likewise
  icmp_error,      // quotes another packet
  icmp_neighbour,  // IPv6 neighbour discovery or multicast listener discovery
  icmp_other,
  portless,  // any other protocol
  fragment,  // a later fragment, which has no transport header
};

// Where the parts of an IP packet are. After ParseStatus::ok, the whole IP header and the fixed
// part of the transport header may be read and written. In a quote, `captured` must be checked
// for anything past the ports or the ICMP identifier.
struct View {
  uint8_t* network = nullptr;
  uint8_t* payload = nullptr;   // the transport header, or a later fragment's data
  uint32_t payload_length = 0;  // as the IP header states it
  uint32_t captured = 0;        // how much of that is in memory
  uint32_t fragment_id = 0;
  uint16_t fragment_offset = 0;  // in bytes
  // The bytes from the start of the fragmented part to `payload`: IPv6 headers may lie between.
  uint16_t fragment_lead = 0;
  // In an ICMP query the requester's port is the identifier. The responder's is 0 for an echo,
  // and otherwise the request's type.
  Ports ports{};
  Family family = Family::ipv4;
  Protocol protocol{};
  Transport transport = Transport::portless;
  bool more_fragments : 1 = false;
  bool unsized : 1 = false;  // the length field was 0, as segmentation offload leaves it

  bool is_fragment() const { return more_fragments || fragment_offset != 0; }
  bool is_whole() const { return captured == payload_length && !is_fragment(); }
  bool has_ports() const { return transport <= Transport::icmp_reply; }
  uint32_t ip_length() const { return static_cast<uint32_t>(payload - network) + payload_length; }

  template <class Ip>
  IpHeader<Ip>& ip() const {
    return header_at<IpHeader<Ip>>(network);
  }
  TcpHeader& tcp() const { return header_at<TcpHeader>(payload); }
  UdpHeader& udp() const { return header_at<UdpHeader>(payload); }
  IcmpHeader& icmp() const { return header_at<IcmpHeader>(payload); }

  Address source() const {
    return family == Family::ipv4 ? Address(ip<Ipv4>().source) : Address(ip<Ipv6>().source);
  }
  Address destination() const {
    return family == Family::ipv4 ? Address(ip<Ipv4>().destination)
                                  : Address(ip<Ipv6>().destination);
  }
};

inline constexpr size_t kMaxVlanTags = 4;
inline constexpr size_t kMaxExtensionHeaders = 8;

// Parses an Ethernet frame that had `wire_length` bytes, of which `frame` were kept. Whatever the
// status, `view.network` is set only if a whole ARP packet or fixed IP header is there.
ParseStatus parse(Bytes frame, uint32_t wire_length, View& view);

// The quick case of `parse`, for nearly all traffic: a whole TCP or UDP packet with at most one
// VLAN tag, no IP options or extension headers, and a right IPv4 header checksum. If this returns
// false, the frame may still be valid, and only `parse` can tell.
inline bool parse_common(Bytes frame, View& view);

// Parses the packet that an ICMP error quotes.
ParseStatus parse_quote(const View& error, View& quote);

bool has_valid_ip_checksum(const View& view);

// True also where there is nothing to verify: a cut packet, a fragment, UDP's "no checksum", or a
// protocol other than TCP, UDP and ICMP.
bool has_valid_transport_checksum(const View& view);

// Computes the checksums of a whole packet from scratch.
void set_checksums(const View& view);

template <class Ip>
bool parse_common_ip(uint8_t* network, uint32_t available, View& view) {
  const auto& ip = header_at<IpHeader<Ip>>(network);
  uint32_t length = 0;  // of the transport header and data
  if constexpr (Ip::kFamily == Family::ipv4) {
    constexpr Be16 kFragmented = Be16::of(Ipv4Header::kMoreFragments | Ipv4Header::kOffsetMask);
    if (ip.version_and_size != Ipv4Header::kPlain || (ip.fragment.raw & kFragmented.raw) != 0 ||
        !Sum().add_fixed<sizeof ip>(network).is_valid()) {
      return false;
    }
    length = ip.total_length.value() - sizeof ip;
  } else {
    if (available < sizeof ip || network[0] >> 4 != 6) return false;
    length = ip.payload_length.value();
  }
  if (length > available - sizeof ip) return false;

  // TCP's data offset and UDP's length are checked by one table, indexed by the protocol number's
  // last bit. A branch between the two protocols would be mispredicted.
  struct Shape {
    uint32_t least, offset, shift, scale;
    Protocol protocol;
  };
  static constexpr Shape kShapes[] = {
      {sizeof(TcpHeader), offsetof(TcpHeader, data_offset), 12, 2, Protocol::tcp},
      {sizeof(UdpHeader), offsetof(UdpHeader, length), 0, 0, Protocol::udp}};
  static_assert(Transport::tcp == Transport{0} && Transport::udp == Transport{1});
  const uint8_t kind = static_cast<uint8_t>(ip.protocol) & 1;
  const Shape& shape = kShapes[kind];
  uint8_t* payload = network + sizeof ip;
  if (ip.protocol != shape.protocol || length < shape.least) return false;
  const uint32_t stated = load<Be16>(payload + shape.offset).value() >> shape.shift << shape.scale;
  if (stated < shape.least || stated > length) return false;
  view = {.network = network,
          .payload = payload,
          .payload_length = length,
          .captured = length,
          .ports = header_at<Ports>(payload),
          .family = Ip::kFamily,
          .protocol = shape.protocol,
          .transport = Transport{kind}};
  return true;
}

inline bool parse_common(Bytes frame, View& view) {
  if (frame.size() < sizeof(EthernetHeader) + sizeof(VlanTag) + sizeof(Ipv4Header)) return false;
  uint8_t* network = frame.data() + sizeof(EthernetHeader);
  uint32_t available = frame.size() - sizeof(EthernetHeader);
  if (load<Be16>(network - sizeof(Be16)) == ether_type::kVlan) [[unlikely]] {
    network += sizeof(VlanTag);
    available -= sizeof(VlanTag);
  }
  const Be16 type = load<Be16>(network - sizeof(Be16));
  if (type == ether_type::kIpv4) [[likely]]
    return parse_common_ip<Ipv4>(network, available, view);
  return type == ether_type::kIpv6 && parse_common_ip<Ipv6>(network, available, view);
}

}  // namespace cuckoowall
