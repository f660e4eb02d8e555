#pragma once

// Headers as they lie on the wire. None needs alignment; `header_at` lays one over a frame.

#include <cstddef>
#include <cstdint>
#include <type_traits>

#include "core/net/address.h"
#include "core/net/bytes.h"
#include "core/net/protocol.h"

namespace cuckoowall {

template <class Header>
Header& header_at(uint8_t* at) {
  static_assert(alignof(Header) == 1);
  return *reinterpret_cast<Header*>(at);
}

template <class Header>
const Header& header_at(const uint8_t* at) {
  static_assert(alignof(Header) == 1);
  return *reinterpret_cast<const Header*>(at);
}

namespace ether_type {
inline constexpr Be16 kIpv4 = Be16::of(0x0800);
inline constexpr Be16 kArp = Be16::of(0x0806);
inline constexpr Be16 kVlan = Be16::of(0x8100);
inline constexpr Be16 kIpv6 = Be16::of(0x86dd);
inline constexpr Be16 kQinQ = Be16::of(0x88a8);
inline constexpr Be16 kLegacyQinQ = Be16::of(0x9100);
}  // namespace ether_type

constexpr bool announces_tag(Be16 type) {
  return type == ether_type::kVlan || type == ether_type::kQinQ || type == ether_type::kLegacyQinQ;
}

struct EthernetHeader {
  Mac destination;
  Mac source;
  Be16 type;
};

// What follows an EtherType that announces a tag.
struct VlanTag {
  Be16 control;
  Be16 type;
};

struct ArpPacket {
  Be16 hardware_type;
  Be16 protocol_type;
  uint8_t hardware_size;
  uint8_t protocol_size;
  Be16 operation;
  Mac sender_mac;
  Ipv4 sender;
  Mac target_mac;
  Ipv4 target;
};

struct Ipv4Header {
  static constexpr uint8_t kPlain = 0x45;  // version 4, no options
  static constexpr uint16_t kDontFragment = 0x4000;
  static constexpr uint16_t kMoreFragments = 0x2000;
  static constexpr uint16_t kOffsetMask = 0x1fff;

  uint8_t version_and_size;
  uint8_t traffic_class;
  Be16 total_length;
  Be16 id;
  Be16 fragment;
  uint8_t hop_limit;  // the TTL
  Protocol protocol;
  Be16 checksum;
  Ipv4 source;
  Ipv4 destination;

  uint32_t size() const { return (version_and_size & 15U) * 4; }
  bool is_fragment() const { return (fragment.value() & (kMoreFragments | kOffsetMask)) != 0; }
  bool may_fragment() const { return (fragment.value() & kDontFragment) == 0; }
};

struct Ipv6Header {
  static constexpr Be32 kPlain = Be32::of(0x60000000);  // version 6, no class or label

  Be32 version_class_label;
  Be16 payload_length;
  Protocol protocol;  // the next header
  uint8_t hop_limit;
  Ipv6 source;
  Ipv6 destination;
};

template <class Ip>
using IpHeader = std::conditional_t<Ip::kFamily == Family::ipv4, Ipv4Header, Ipv6Header>;

struct Ipv6FragmentHeader {
  Protocol protocol;
  uint8_t reserved;
  Be16 offset_and_more;
  Be32 id;
};

// The start of a TCP or UDP header.
struct Ports {
  Be16 source;
  Be16 destination;
};

struct UdpHeader {
  Ports ports;
  Be16 length;
  Be16 checksum;
};

namespace tcp_flag {
inline constexpr uint8_t kFin = 0x01;
inline constexpr uint8_t kSyn = 0x02;
inline constexpr uint8_t kRst = 0x04;
inline constexpr uint8_t kPsh = 0x08;
inline constexpr uint8_t kAck = 0x10;
inline constexpr uint8_t kUrg = 0x20;
inline constexpr uint8_t kEce = 0x40;
inline constexpr uint8_t kCwr = 0x80;
}  // namespace tcp_flag

struct TcpHeader {
  Ports ports;
  Be32 sequence;
  Be32 acknowledgement;
  uint8_t data_offset;  // in the upper four bits
  uint8_t flags;
  Be16 window;
  Be16 checksum;
  Be16 urgent;

  uint32_t size() const { return uint32_t{data_offset} >> 2 & 60; }
};

// ICMP and ICMPv6. An error uses the last four bytes for its MTU or pointer.
struct IcmpHeader {
  uint8_t type;
  uint8_t code;
  Be16 checksum;
  Be16 id;
  Be16 sequence;
};

namespace icmp_type {
inline constexpr uint8_t kEchoReply = 0;
inline constexpr uint8_t kUnreachable = 3;
inline constexpr uint8_t kEchoRequest = 8;
inline constexpr uint8_t kTimeExceeded = 11;
inline constexpr uint8_t kParameterProblem = 12;
inline constexpr uint8_t kTimestampRequest = 13;
inline constexpr uint8_t kTimestampReply = 14;
}  // namespace icmp_type

namespace icmpv6_type {
inline constexpr uint8_t kUnreachable = 1;
inline constexpr uint8_t kPacketTooBig = 2;
inline constexpr uint8_t kTimeExceeded = 3;
inline constexpr uint8_t kParameterProblem = 4;
inline constexpr uint8_t kEchoRequest = 128;
inline constexpr uint8_t kEchoReply = 129;
inline constexpr uint8_t kListenerQuery = 130;
inline constexpr uint8_t kListenerReport = 131;
inline constexpr uint8_t kListenerDone = 132;
inline constexpr uint8_t kRouterSolicitation = 133;
inline constexpr uint8_t kRouterAdvertisement = 134;
inline constexpr uint8_t kNeighbourSolicitation = 135;
inline constexpr uint8_t kNeighbourAdvertisement = 136;
inline constexpr uint8_t kRedirect = 137;
inline constexpr uint8_t kListenerReportV2 = 143;
}  // namespace icmpv6_type

static_assert(sizeof(EthernetHeader) == 14 && sizeof(ArpPacket) == 28);
static_assert(sizeof(Ipv4Header) == 20 && sizeof(Ipv6Header) == 40);
static_assert(sizeof(TcpHeader) == 20 && sizeof(UdpHeader) == 8 && sizeof(IcmpHeader) == 8);

}  // namespace cuckoowall
