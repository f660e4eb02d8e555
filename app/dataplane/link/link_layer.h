#pragma once

// The link layer of a router. Before the pipeline it filters frames by MAC address and VLAN. After
// it, it addresses each frame to its next hop, and answers ARP, neighbour discovery and ping.
// A bridge has none of this: it leaves Ethernet headers alone.

#include <chrono>
#include <span>

#include "app/dataplane/link/interface.h"
#include "app/dataplane/link/neighbours.h"
#include "conntrack/clock.h"

namespace cuckoowall {

// Writes the MAC addresses of untagged IPv4 frames that leave by one port. It looks the gateway up
// once, since most packets go there. Use it for one run of packets only: it does not see later
// changes to the neighbour cache.
class NextHopCache {
 public:
  NextHopCache(const Interface& interface, Neighbours& neighbours)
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

  // Returns false, and leaves the packet unchanged, if it needs `try_address` or `route`.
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

// Sends gratuitous ARP or an unsolicited neighbour advertisement for each of the box's addresses,
// so that neighbours forget an earlier owner's MAC address. It sends each twice (RFC 5227 section
// 2.3), and only a few in one tick.
class Announcer {
 public:
  static constexpr uint32_t kRounds = 2;
  static constexpr std::chrono::seconds kPause{2};
  static constexpr size_t kPerTick = 4;

  void restart() {
    *this = {};
    rounds_left_ = kRounds;
  }

  void tick(Time now, PortId port, const Interface& interface, LinkOutput& output);

 private:
  uint32_t rounds_left_ = 0;
  size_t next_ = 0;  // in Interface::claimed
  Time resume_{};
};

struct View;

// One worker's link layer in a router: what comes before and after the pipeline.
class LinkLayer {
 public:
  // `plan` must outlive it, or last until the next `set_plan`.
  LinkLayer(const LinkPlan& plan, LinkOutput& output);
  void set_plan(const LinkPlan& plan);

  // Whether a frame is for this box's MAC address and VLAN.
  bool accepts(const Packet& packet) const;

  // The fast form of `accepts`, for a burst from one port. It counts the leading packets that are
  // untagged IP for the port's own MAC address. The rest need `accepts`.
  size_t count_accepted(std::span<const Packet> packets) const {
    const Interface& interface = plan_->interfaces[packets.front().ingress];
    if (interface.vlan) return 0;
    const auto front = load<uint32_t>(interface.mac.data());
    const auto back = load<uint16_t>(interface.mac.data() + sizeof front);
    size_t count = 0;
    for (const Packet& packet : packets) {
      if (packet.length < sizeof(EthernetHeader) || load<uint32_t>(packet.data) != front ||
          load<uint16_t>(packet.data + sizeof front) != back) {
        break;
      }
      const Be16 type = header_at<EthernetHeader>(packet.data).type;
      if (type != ether_type::kIpv4 && type != ether_type::kIpv6) break;
      ++count;
    }
    return count;
  }

  NextHopCache next_hop_cache(PortId egress) {
    return {plan_->interfaces[egress], neighbours_[egress]};
  }

  // Addresses a forwarded packet to its next hop, if that is known. Otherwise `route` must follow.
  bool try_address(Packet& packet) {
    uint8_t* const network = network_of(packet);
    const Mac* mac = type_before(network) == ether_type::kIpv4
                         ? find_next_hop<Ipv4>(packet.egress, network)
                         : find_next_hop<Ipv6>(packet.egress, network);
    if (mac == nullptr) [[unlikely]]
      return false;
    address_frame(packet, network, plan_->interfaces[packet.egress], *mac);
    return true;
  }

  // Takes a packet whose next hop may have to be resolved. It comes back through LinkOutput's
  // `forward` or `drop`, now or later.
  void route(Packet& packet);

  // Handles ARP, ND or a ping for the box, and may overwrite the packet, which the caller still
  // owns. Returns why it was refused, or DropReason::none.
  DropReason receive_local(Packet& packet);

  void learn(const NeighbourUpdate& update) { neighbours_[update.port].learn(update); }

  // Tells a link of the box's addresses over the next ticks. One worker doing so is enough.
  void announce(PortId port) { announcers_[port].restart(); }

  // Sets the clock and runs the timers. Call it before anything else, and then each millisecond.
  void tick(Time now);

  void drop_held();

 private:
  template <class Ip>
  const Mac* find_next_hop(PortId port, const uint8_t* network) {
    const Ip destination = header_at<IpHeader<Ip>>(network).destination;
    return neighbours_[port].find_fresh(plan_->interfaces[port].routes<Ip>().next_hop(destination));
  }

  DropReason receive_arp(PortId port, const ArpPacket& arp);
  DropReason receive_nd(const Packet& packet, const View& view);
  void report_groups(PortId port);
  DropReason answer_echo(Packet& packet, const View& view);
  void learn_and_share(const NeighbourUpdate& update);

  const LinkPlan* plan_;
  LinkOutput* output_;
  PerPort<Neighbours> neighbours_;
  PerPort<Announcer> announcers_;
  bool gateways_resolved_ = false;
};

}  // namespace cuckoowall
