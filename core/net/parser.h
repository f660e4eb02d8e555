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
  bool more_fragments = false;
  bool unsized = false;  // the length field was 0, as segmentation offload leaves it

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

// Parses the packet that an ICMP error quotes.
ParseStatus parse_quote(const View& error, View& quote);

bool has_valid_ip_checksum(const View& view);

// True also where there is nothing to verify: a cut packet, a fragment, UDP's "no checksum", or a
// protocol other than TCP, UDP and ICMP.
bool has_valid_transport_checksum(const View& view);

// Computes the checksums of a whole packet from scratch.
void set_checksums(const View& view);

// In an unsized packet, UDP's own length may be 0 too (RFC 2675 section 4).
inline uint32_t udp_length(const View& view) {
  const uint32_t stated = view.udp().length.value();
  return view.unsized && stated == 0 ? view.payload_length : stated;
}

// Whether the length in a TCP or UDP header agrees with the IP packet's.
inline bool has_valid_length(const View& view) {
  if (view.transport == Transport::tcp) {
    constexpr uint32_t kLeast = sizeof(TcpHeader);
    return view.payload_length >= kLeast &&
           view.tcp().size() - kLeast <= view.payload_length - kLeast;
  }
  const uint32_t length = udp_length(view);
  return length >= sizeof(UdpHeader) && (length <= view.payload_length || view.more_fragments);
}

// ---- The quick case of `parse`
//
// Nearly all traffic is *common*: whole TCP or UDP packets with at most one VLAN tag, no IP options
// or extension headers, and a right IPv4 header checksum. The place of such a packet's IP header
// is all that must be remembered of it.

// This tells TCP from UDP without a branch, which a mix of the two would mispredict.
constexpr bool is_odd(Protocol protocol) { return (static_cast<uint8_t>(protocol) & 1) != 0; }

static_assert(Transport{is_odd(Protocol::tcp)} == Transport::tcp &&
              Transport{is_odd(Protocol::udp)} == Transport::udp);

// Likewise without a branch between the two.
inline constexpr auto kIsTcpOrUdp = [] {
  std::array<bool, 256> table{};
  table[static_cast<uint8_t>(Protocol::tcp)] = table[static_cast<uint8_t>(Protocol::udp)] = true;
  return table;
}();

// The shortest common packet.
template <class Ip>
inline constexpr uint32_t kLeastCommon = sizeof(IpHeader<Ip>) + sizeof(UdpHeader);

template <class Ip>
View view_of_common(uint8_t* network, Protocol protocol) {
  const auto& ip = header_at<IpHeader<Ip>>(network);
  uint32_t length = 0;
  if constexpr (Ip::kFamily == Family::ipv4) {
    length = ip.total_length.value() - sizeof ip;
  } else {
    length = ip.payload_length.value();
  }
  return {
      .network = network,
      .payload = network + sizeof ip,
      .payload_length = length,
      .captured = length,
      .ports = {load<Be16>(network + sizeof ip), load<Be16>(network + sizeof ip + sizeof(Be16))},
      .family = Ip::kFamily,
      .protocol = protocol,
      .transport = Transport{is_odd(protocol)}};
}

// `available` must be at least kLeastCommon.
template <class Ip>
[[gnu::always_inline]] inline bool is_common(const uint8_t* network, uint32_t available) {
  const auto& ip = header_at<IpHeader<Ip>>(network);
  uint32_t length = 0;
  if constexpr (Ip::kFamily == Family::ipv4) {
    constexpr Be16 kFragmented = Be16::of(Ipv4Header::kMoreFragments | Ipv4Header::kOffsetMask);
    if (ip.version_and_size != Ipv4Header::kPlain || (ip.fragment.raw & kFragmented.raw) != 0 ||
        !has_valid_plain_checksum(network)) [[unlikely]] {
      return false;
    }
    length = ip.total_length.value();
  } else {
    if (network[0] >> 4 != 6) return false;
    length = sizeof ip + ip.payload_length.value();
  }
  if (length - kLeastCommon<Ip> > available - kLeastCommon<Ip>) [[unlikely]]
    return false;
  return kIsTcpOrUdp[static_cast<uint8_t>(ip.protocol)];
}

// Whether a frame is a common packet of this version. If so, `network` is its IP header. The ports
// may be read at once, and the rest of the transport header once `has_valid_length` has passed it.
// If this returns false the frame may still be valid, and only `parse` can tell.
template <class Ip>
[[gnu::always_inline]] inline bool find_common(Bytes frame, uint8_t*& network) {
  constexpr Be16 kType = Ip::kFamily == Family::ipv4 ? ether_type::kIpv4 : ether_type::kIpv6;
  if (frame.size() < sizeof(EthernetHeader) + sizeof(VlanTag) + kLeastCommon<Ipv4>) [[unlikely]]
    return false;
  network = frame.data() + sizeof(EthernetHeader);
  uint32_t available = frame.size() - sizeof(EthernetHeader);
  if (const Be16 type = load<Be16>(network - sizeof(Be16)); type != kType) [[unlikely]] {
    if (type != ether_type::kVlan || header_at<VlanTag>(network).type != kType) return false;
    network += sizeof(VlanTag);
    available -= sizeof(VlanTag);
  }
  return (Ip::kFamily == Family::ipv4 || available >= kLeastCommon<Ip>) &&
         is_common<Ip>(network, available);
}

}  // namespace cuckoowall
