#include "app/tools/capture/link_type.h"

#include <fmt/core.h>
#include <pcap/pcap.h>

#include <algorithm>

#include "app/tools/capture/byte_stream.h"
#include "core/net/headers.h"

namespace cuckoowall {
namespace {

// Locally administered addresses, and IEEE 802's EtherType for experiments.
constexpr EthernetHeader kMadeUp{{2, 0, 0, 0, 0, 2}, {2, 0, 0, 0, 0, 1}, Be16::of(0x88b5)};

struct CookedHeader {
  Be16 packet_type;
  Be16 hardware_type;
  Be16 address_size;
  Mac address;
  Be16 rest_of_address;
  Be16 type;
};

struct CookedV2Header {
  Be16 type;
  Be16 reserved;
  Be32 interface;
  Be16 hardware_type;
  uint8_t packet_type;
  uint8_t address_size;
  Mac address;
  Be16 rest_of_address;
};

static_assert(sizeof(CookedHeader) == 16 && sizeof(CookedV2Header) == 20);

EthernetHeader from_cooked(const uint8_t* header) {
  const auto& cooked = header_at<CookedHeader>(header);
  const bool has_mac = cooked.address_size.value() == sizeof(Mac);
  return {kMadeUp.destination, has_mac ? cooked.address : kMadeUp.source, cooked.type};
}

EthernetHeader from_cooked_v2(const uint8_t* header) {
  const auto& cooked = header_at<CookedV2Header>(header);
  const bool has_mac = cooked.address_size == sizeof(Mac);
  return {kMadeUp.destination, has_mac ? cooked.address : kMadeUp.source, cooked.type};
}

EthernetHeader from_raw_ip(const uint8_t* packet) {
  EthernetHeader ethernet = kMadeUp;
  if (packet[0] >> 4 == 4) ethernet.type = ether_type::kIpv4;
  if (packet[0] >> 4 == 6) ethernet.type = ether_type::kIpv6;
  return ethernet;
}

// The header is an address family, in the byte order and numbering of the system that captured.
EthernetHeader from_loopback(const uint8_t* header) {
  constexpr uint32_t kInet = 2;
  constexpr uint32_t kInet6[] = {10, 23, 24, 28, 30};  // Linux, Windows, NetBSD, FreeBSD, macOS
  const auto word = load<uint32_t>(header);
  const uint32_t family = std::min(word, swap_bytes(word));
  EthernetHeader ethernet = kMadeUp;
  if (family == kInet) ethernet.type = ether_type::kIpv4;
  if (std::ranges::count(kInet6, family) != 0) ethernet.type = ether_type::kIpv6;
  return ethernet;
}

struct Framing {
  uint32_t header_size;
  EthernetHeader (*convert)(const uint8_t* frame);
};

[[noreturn]] void refuse_link_type(LinkType link) {
  const int number = static_cast<int>(link);
  const char* name = pcap_datalink_val_to_name(number);
  const char* description = pcap_datalink_val_to_description(number);
  throw BadCapture(fmt::format(
      "link type {}{} is not supported; Ethernet, Linux cooked, raw IP and BSD loopback are",
      number, name != nullptr ? fmt::format(" ({}, {})", name, description) : ""));
}

// For every link type but Ethernet.
Framing framing_of(LinkType link) {
  switch (link) {
    case LinkType::linux_cooked: return {sizeof(CookedHeader), from_cooked};
    case LinkType::linux_cooked_v2: return {sizeof(CookedV2Header), from_cooked_v2};
    case LinkType::bsd_loopback:
    case LinkType::openbsd_loopback: return {sizeof(uint32_t), from_loopback};
    case LinkType::raw_ip:
    case LinkType::raw_ip_native:
    case LinkType::raw_ip_openbsd:
    case LinkType::raw_ipv4:
    case LinkType::raw_ipv6: return {0, from_raw_ip};
    default: refuse_link_type(link);
  }
}

}  // namespace

void require_supported(LinkType link) {
  if (link != LinkType::ethernet) framing_of(link);
}

void to_ethernet(const CaptureRecord& record, CapturedFrame& frame) {
  frame.time = record.time;
  frame.wire_length = std::max<uint32_t>(record.wire_length, record.bytes.size());
  if (record.link == LinkType::ethernet) {
    frame.bytes.assign(record.bytes.begin(), record.bytes.end());
    return;
  }

  const Framing framing = framing_of(record.link);
  frame.bytes.clear();
  if (frame.wire_length < framing.header_size) {
    frame.wire_length = 0;
    return;
  }
  frame.wire_length = std::min<uint64_t>(
      uint64_t{frame.wire_length} - framing.header_size + sizeof(EthernetHeader), UINT32_MAX);
  if (record.bytes.empty() || record.bytes.size() < framing.header_size) return;

  const ConstBytes packet = record.bytes.subspan(framing.header_size);
  const size_t kept = std::min(packet.size(), kMaxCapturedLength - sizeof(EthernetHeader));
  frame.bytes.resize(sizeof(EthernetHeader) + kept);
  store(frame.bytes.data(), framing.convert(record.bytes.data()));
  std::copy_n(packet.begin(), kept, frame.bytes.begin() + sizeof(EthernetHeader));
}

}  // namespace cuckoowall
