#pragma once

#include "app/dataplane/link/ethernet.h"
#include "app/dataplane/link/neighbours.h"

namespace cuckoowall {

// Addresses untagged IPv4 frames that leave one side of a router. It remembers the gateway's
// address, so it must not outlive a stretch in which the link layer does nothing else.
class Express {
 public:
  Express(const Interface& interface, Neighbours& neighbours)
      : interface_(interface), neighbours_(neighbours) {
    const auto& subnets = interface.v4.on_link.ranges();
    if (!subnets.empty()) {
      lowest_ = subnets.front().first;
      span_ = subnets.back().last - lowest_;
    }
    if (EthernetHeader header{}; address(header, interface.v4.gateway)) {
      has_gateway_ = true;
      to_gateway_ = load<decltype(to_gateway_)>(&header);
    }
  }

  // If it returns false, the packet is unchanged.
  bool operator()(const Packet& packet) {
    auto& header = header_at<EthernetHeader>(packet.data);
    if (header.type != ether_type::kIpv4) return false;
    const Ipv4 destination = header_at<Ipv4Header>(packet.data + sizeof header).destination;
    if (destination.number() - lowest_ > span_ && has_gateway_) [[likely]] {
      store(packet.data, to_gateway_);
      return true;
    }
    return address(header, interface_.v4.next_hop(destination));
  }

 private:
  bool address(EthernetHeader& header, Ipv4 hop) {
    const Mac* mac = interface_.vlan ? nullptr : neighbours_.find_fresh(hop);
    if (mac == nullptr) return false;
    header.destination = *mac;
    header.source = interface_.mac;
    return true;
  }

  const Interface& interface_;
  Neighbours& neighbours_;
  uint32_t lowest_ = 0;  // the bounds of the link's subnets
  uint32_t span_ = 0;
  bool has_gateway_ = false;
  std::array<uint32_t, 3> to_gateway_{};  // both MAC addresses
};

}  // namespace cuckoowall
