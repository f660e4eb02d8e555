#pragma once

#include "pipeline/batched/plain_batch.h"
#include "pipeline/batched/plain_packet.h"

namespace cuckoowall {

// Starts a batch with those of `which` that are plain and of its family. Each must have room for
// an Ethernet header and a tag.
template <Side kFrom, class Ip>
[[gnu::noinline, gnu::flatten]] void gather(PlainBatch<Ip>& batch, Mask which, HopLimits limits) {
  constexpr Be16 kType = Ip::kFamily == Family::ipv4 ? ether_type::kIpv4 : ether_type::kIpv6;
  const Packet* packets = batch.packets;
  Mask udp = 0;
  for (const size_t i : SetBits(which)) {
    uint8_t* network = packets[i].data + sizeof(EthernetHeader);
    uint32_t available = packets[i].length - sizeof(EthernetHeader);
    if (load<Be16>(network - sizeof(Be16)) == ether_type::kVlan) [[unlikely]] {
      network += sizeof(VlanTag);
      available -= sizeof(VlanTag);
    }
    if (load<Be16>(network - sizeof(Be16)) != kType || !is_plain<Ip>(network, available, limits))
        [[unlikely]] {
      which ^= bit(i);
      continue;
    }
    const auto& ip = header_at<IpHeader<Ip>>(network);
    udp |= Mask{is_udp(ip.protocol)} << i;
    make_key<kFrom>(ip, batch.keys[i]);
    batch.networks[i] = network;
  }
  batch.udp = udp;
  batch.plain = which;
}

}  // namespace cuckoowall
