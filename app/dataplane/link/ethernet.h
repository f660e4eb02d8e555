#pragma once

// A router's Ethernet header: plain, or with the one VLAN tag of its side.

#include "app/dataplane/link/plan.h"
#include "core/net/headers.h"
#include "pipeline/packet.h"

namespace cuckoowall {

inline constexpr Mac kBroadcastMac{0xff, 0xff, 0xff, 0xff, 0xff, 0xff};

// Where the IP header starts in a frame that the router has admitted.
inline uint8_t* network_of(const Packet& packet) {
  const bool tagged = header_at<EthernetHeader>(packet.data).type == ether_type::kVlan;
  return packet.data + sizeof(EthernetHeader) + (tagged ? sizeof(VlanTag) : 0);
}

// The EtherType always lies just before what it announces.
inline Be16 type_before(const uint8_t* network) { return load<Be16>(network - sizeof(Be16)); }

// Writes all of the header but the last EtherType.
inline void write_header(uint8_t* frame, const Interface& from, const Mac& to) {
  auto& header = header_at<EthernetHeader>(frame);
  header.destination = to;
  header.source = from.mac;
  if (from.vlan) {
    header.type = ether_type::kVlan;
    header_at<VlanTag>(frame + sizeof header).control = Be16::of(*from.vlan);
  }
}

// Gives the packet a new header. There must be room for a VLAN tag before its data.
inline void address_frame(Packet& packet, uint8_t* network, const Interface& from, const Mac& to) {
  uint8_t* const frame = network - from.header_size();
  if (frame != packet.data) [[unlikely]] {
    packet.length += packet.data - frame;
    packet.wire_length += packet.data - frame;
    packet.data = frame;
  }
  write_header(frame, from, to);
}

}  // namespace cuckoowall
