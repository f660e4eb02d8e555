#pragma once

#include "app/link/ethernet.h"
#include "app/link/neighbours.h"

namespace cuckoowall {

// Addresses untagged IPv4 frames that leave one side of a router. It remembers the last next hop,
// so it must not outlive a stretch in which the link layer does nothing else.
class Express {
 public:
  Express(const Interface& interface, Neighbours& neighbours)
      : interface_(interface), neighbours_(neighbours) {
    const auto& subnets = interface.v4.on_link.ranges();
    if (!subnets.empty()) {
      lowest_ = subnets.front().first;
      span_ = subnets.back().last - lowest_;
    }
  }

  // If it returns false, the packet is unchanged.
  bool operator()(const Packet& packet) {
    auto& header = header_at<EthernetHeader>(packet.data);
    if (header.type != ether_type::kIpv4) return false;
    const Ipv4 destination = header_at<Ipv4Header>(packet.data + sizeof header).destination;
    const bool distant = destination.number() - lowest_ > span_;
    const Ipv4 hop = distant ? interface_.v4.gateway : interface_.v4.next_hop(destination);
    if (mac_ == nullptr || hop != hop_) {
      hop_ = hop;
      mac_ = interface_.vlan ? nullptr : neighbours_.find_fresh(hop);
      if (mac_ == nullptr) return false;
    }
    header.destination = *mac_;
    header.source = interface_.mac;
    return true;
  }

 private:
  const Interface& interface_;
  Neighbours& neighbours_;
  uint32_t lowest_ = 0;  // the bounds of the link's subnets
  uint32_t span_ = 0;
  Ipv4 hop_{};
  const Mac* mac_ = nullptr;
};

}  // namespace cuckoowall
