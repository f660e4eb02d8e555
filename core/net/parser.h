#pragma once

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

}  // namespace cuckoowall
