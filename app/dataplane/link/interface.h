#pragma once

// What all parts of the link layer share: the box's addresses on each link, the Ethernet
// header that it writes there, and the calls that it makes to its worker.

#include <cstdint>
#include <optional>
#include <set>
#include <span>
#include <string>
#include <vector>

#include "config/config.h"
#include "core/net/address.h"
#include "core/net/headers.h"
#include "core/net/side.h"
#include "pipeline/types/packet.h"

namespace cuckoowall {

// A device's position among those of the rule file. It carries one interface or several.
using PortId = uint32_t;

// What the link layer must know of a port's device.
struct Attachment {
  Mac mac{};
  uint32_t mtu = 1500;  // the largest IP packet that it sends
  std::string device;   // as the rule file names it
};

// One interface's connected subnets and gateway, for one IP version. They give the next hop of a
// packet that the pipeline has not routed.
template <class Ip>
struct Subnets {
  RangeSet<typename Ip::Number> on_link;
  Ip gateway{};  // all zeros: none

  Ip next_hop(Ip destination) const {
    return on_link.contains(destination.number()) ? destination : gateway;
  }
  bool is_neighbour(Ip address) const { return address != Ip{} && next_hop(address) == address; }
};

// The box's place on one link. In a bridge only the first five are set.
struct Interface {
  bool exists = false;
  InterfaceId id{};
  PortId port = 0;
  Mac mac{};
  uint32_t mtu = 1500;

  std::optional<uint16_t> vlan;
  bool has_kernel = false;
  // Not where Linux decides the addresses, unless the box is known to be the master: a standby
  // must not draw traffic.
  bool announces = true;
  std::vector<Mac> virtual_macs;
  Subnets<Ipv4> v4;
  Subnets<Ipv6> v6;
  std::vector<Prefix> addresses;
  Ipv6 link_local{};
  // The addresses that the box answers ARP and neighbour solicitations for, sorted: its own unless
  // Linux has them, and on the outside the public addresses of NAT.
  std::vector<Address> claimed;
  // Those among them that the box shares with its peers, and claims because it is the VRRP master.
  // They are at the virtual address's MAC address, so that they move with it.
  std::vector<Address> shared;
  Mac shared_mac{};

  template <class Ip>
  const Subnets<Ip>& subnets() const {
    if constexpr (Ip::kFamily == Family::ipv4) {
      return v4;
    } else {
      return v6;
    }
  }

  uint32_t header_size() const { return sizeof(EthernetHeader) + (vlan ? sizeof(VlanTag) : 0); }
  uint32_t max_frame() const { return mtu + header_size(); }
  bool has(const Address& address) const;
  bool claims(const Address& address) const;
  const Mac& mac_of(const Address& own) const;
  bool is_neighbour(const Address& address) const;

  // The source address for an ARP request or neighbour solicitation to `neighbour`.
  Address source_for(const Address& neighbour) const;
};

// The interfaces that one port carries.
struct PortLinks {
  Mac mac{};
  std::vector<InterfaceId> interfaces;
  std::vector<std::optional<InterfaceId>> by_vlan;  // 0 is untagged

  bool is_shared() const { return interfaces.size() > 1; }
  // It has just one, without a tag.
  bool is_plain() const { return by_vlan.size() == 1; }
};

// A Config compiled for the link layer. It is immutable, and all workers share it.
class LinkPlan {
 public:
  // On an interface with a tap, the box never answers ARP for an address that is `left_to_linux`.
  // A box with [sync] and a tap answers for the public addresses that it shares only as the master:
  // while Linux holds one of the `virtual_addresses` on that interface, or on any if it has no tap.
  LinkPlan(const Config& config, std::span<const Attachment> attachments,
           const std::set<Address>& left_to_linux = {},
           std::span<const KernelAddress> virtual_addresses = {});

  const Interface& operator[](InterfaceId id) const { return interfaces_[index_of(id)]; }
  bool has(InterfaceId id) const { return index_of(id) < interfaces_.size() && (*this)[id].exists; }

  bool is_router;
  std::vector<InterfaceId> in_order;
  std::vector<PortLinks> ports;

 private:
  std::vector<Interface> interfaces_;
};

inline constexpr Mac kBroadcastMac{0xff, 0xff, 0xff, 0xff, 0xff, 0xff};

// Where the IP header starts in a frame that the link filter has accepted.
inline uint8_t* network_of(const Packet& packet) {
  const bool tagged = header_at<EthernetHeader>(packet.data).type == ether_type::kVlan;
  return packet.data + sizeof(EthernetHeader) + (tagged ? sizeof(VlanTag) : 0);
}

// The EtherType of the packet at `network`. With or without a VLAN tag, it comes just before.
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

// ARP or neighbour discovery has shown that `address` is at `mac`.
struct alignas(4) NeighbourUpdate {  // a ring carries it, in units of four bytes
  // What it may do to the neighbour cache.
  enum class Kind : uint8_t {
    update,       // not sent to the box: it changes an entry or answers a probe, but adds none
    no_override,  // the same, but it never changes a MAC address (RFC 4861 section 7.2.5)
    create,       // a request for the box's address: the sender's will soon be needed
  };

  Address address;
  Mac mac{};
  InterfaceId interface = kInside;
  Kind kind = Kind::create;
};

// What the link layer asks of its worker.
class LinkOutput {
 public:
  // Sends a copy of a frame that the box made. Returns why it could not, or DropReason::none.
  virtual DropReason send(InterfaceId interface, ConstBytes frame) = 0;

  // The link layer gives back a packet that `route` took by one of these. It may have changed the
  // packet's data pointer and length.
  virtual void forward(Packet& packet) = 0;
  virtual void drop(Packet& packet, DropReason reason) = 0;

  // Passes an update to the other workers, since only one worker receives each ARP or ND message.
  virtual void share(const NeighbourUpdate& update) = 0;

 protected:
  ~LinkOutput() = default;
};

}  // namespace cuckoowall
