#include "app/dataplane/link/arp.h"

namespace cuckoowall {
namespace {

constexpr Be16 kEthernetHardware = Be16::of(1);

Message arp_message(const Interface& from, const Mac& to, Be16 operation, Ipv4 sender,
                    Ipv4 target) {
  Message message(from, to, ether_type::kArp);
  message.append(ArpPacket{.hardware_type = kEthernetHardware,
                           .protocol_type = ether_type::kIpv4,
                           .hardware_size = sizeof(Mac),
                           .protocol_size = sizeof(Ipv4),
                           .operation = operation,
                           .sender_mac = from.mac,
                           .sender = sender,
                           .target_mac = operation == kArpReply ? to : Mac{},
                           .target = target});
  return message;
}

}  // namespace

bool is_valid(const ArpPacket& arp) {
  return arp.hardware_type == kEthernetHardware && arp.protocol_type == ether_type::kIpv4 &&
         arp.hardware_size == sizeof(Mac) && arp.protocol_size == sizeof(Ipv4) &&
         (arp.operation == kArpRequest || arp.operation == kArpReply) && !is_group(arp.sender_mac);
}

Message solicitation(const Interface& from, Ipv4 neighbour) {
  return arp_message(from, kBroadcastMac, kArpRequest, from.source_for(neighbour).v4(), neighbour);
}

Message announcement(const Interface& from, Ipv4 own) {
  return arp_message(from, kBroadcastMac, kArpRequest, own, own);
}

Message reply_to(const ArpPacket& request, const Interface& from) {
  return arp_message(from, request.sender_mac, kArpReply, request.target, request.sender);
}

}  // namespace cuckoowall
