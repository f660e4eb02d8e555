#pragma once

// ARP for IPv4 over Ethernet (RFC 826).

#include "app/dataplane/link/message.h"

namespace cuckoowall {

inline constexpr Be16 kArpRequest = Be16::of(1);
inline constexpr Be16 kArpReply = Be16::of(2);

bool is_valid(const ArpPacket& arp);

Message solicitation(const Interface& from, Ipv4 neighbour);
Message announcement(const Interface& from, Ipv4 own);
Message reply_to(const ArpPacket& request, const Interface& from);

}  // namespace cuckoowall
