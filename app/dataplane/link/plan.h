#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "config/config.h"
#include "core/net/headers.h"

namespace cuckoowall {

// What the link layer must know of a side's device.
struct Attachment {
  Mac mac{};
  uint32_t mtu = 1500;  // the largest IP packet that it sends
};

// Where one family's packets go on one side.
template <class Ip>
struct Routes {
  RangeSet<typename Ip::Number> on_link;
  Ip gateway{};  // all zeros: none

  Ip next_hop(Ip destination) const {
    return on_link.contains(destination.number()) ? destination : gateway;
  }
  bool is_neighbour(Ip address) const { return address != Ip{} && next_hop(address) == address; }
};

// The box's presence on one link. A bridge has only the attachment.
struct Interface : Attachment {
  std::optional<uint16_t> vlan;
  Routes<Ipv4> v4;
  Routes<Ipv6> v6;
  std::vector<Prefix> addresses;
  Ipv6 link_local{};
  // The addresses that it answers ARP and neighbour solicitations for, in order.
  std::vector<Address> claimed;

  template <class Ip>
  const Routes<Ip>& routes() const {
    if constexpr (Ip::kFamily == Family::ipv4) {
      return v4;
    } else {
      return v6;
    }
  }

  uint32_t header_size() const { return sizeof(EthernetHeader) + (vlan ? sizeof(VlanTag) : 0); }
  bool claims(const Address& address) const;
  bool is_neighbour(const Address& address) const;

  // The source address for a question to `neighbour`.
  Address source_for(const Address& neighbour) const;
};

// A Config compiled for the link layer. It is immutable, and all workers share it.
struct LinkPlan {
  LinkPlan(const Config& config, const PerPort<Attachment>& attachments);

  bool is_router;
  PerPort<Interface> interfaces;
};

}  // namespace cuckoowall
