#pragma once

// The link layer of a router. Before the pipeline it finds each frame's interface, by its port,
// VLAN and MAC address. After it, it addresses each frame to its next hop, and answers ARP,
// neighbour discovery and ping. A bridge has none of this: it leaves Ethernet headers alone.

#include <chrono>
#include <deque>
#include <span>

#include "app/dataplane/link/interface.h"
#include "app/dataplane/link/neighbours.h"
#include "conntrack/clock.h"

namespace cuckoowall {

// Writes the MAC addresses of untagged frames of one IP version that leave by one interface, in a
// box that is not routed. It looks the gateway up once, since most packets go there. Use it for one
// run of packets only: it does not see later changes to the neighbour cache.
template <class Ip>
class NextHopCache {
 public:
  NextHopCache(const Interface& interface, Neighbours& neighbours)
      : interface_(interface), neighbours_(neighbours) {
    const auto& subnets = interface.subnets<Ip>().on_link.ranges();
    if (!subnets.empty()) {
      lowest_ = subnets.front().first;
      span_ = subnets.back().last - lowest_;
    }
    if (EthernetHeader header{}; address(header, interface.subnets<Ip>().gateway)) {
      has_gateway_ = true;
      to_gateway_ = load<decltype(to_gateway_)>(&header);
    }
  }

  // Returns false, and leaves the packet unchanged, if it needs `try_address` or `route`.
  bool operator()(const Packet& packet) {
    auto& header = header_at<EthernetHeader>(packet.data);
    if (header.type != kType) return false;
    const Ip destination = header_at<IpHeader<Ip>>(packet.data + sizeof header).destination;
    if (destination.number() - lowest_ > span_ && has_gateway_) [[likely]] {
      store(packet.data, to_gateway_);
      return true;
    }
    return address(header, interface_.subnets<Ip>().next_hop(destination));
  }

 private:
  static constexpr Be16 kType = Ip::kFamily == Family::ipv4 ? ether_type::kIpv4 : ether_type::kIpv6;

  bool address(EthernetHeader& header, Ip hop) {
    const Mac* mac = interface_.vlan ? nullptr : neighbours_.find_fresh(interface_.id, hop);
    if (mac == nullptr) return false;
    header.destination = *mac;
    header.source = interface_.mac;
    return true;
  }

  const Interface& interface_;
  Neighbours& neighbours_;
  Ip::Number lowest_ = 0;  // the bounds of the link's subnets
  Ip::Number span_ = 0;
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
  static constexpr size_t kPerTick = 4;  // of interfaces, and of addresses on each

  // Puts these interfaces first.
  void restart(std::vector<InterfaceId> interfaces);

  void tick(Time now, const LinkPlan& plan, LinkOutput& output);

 private:
  struct Turn {
    InterfaceId interface;
    uint32_t rounds_left = kRounds;
    size_t next = 0;  // in Interface::claimed
    Time resume{};
  };

  std::deque<Turn> due_;
  std::deque<Turn> pausing_;
};

struct View;

// One worker's link layer in a router: what comes before and after the pipeline.
class LinkLayer {
 public:
  // The plan and the routes must outlive it, or last until they are replaced. After a reload, set
  // the plan first.
  LinkLayer(const LinkPlan& plan, const Routes& routes, LinkOutput& output);
  void set_plan(const LinkPlan& plan);
  void set_routes(const Routes& routes);

  // Whether a frame from this port is for one of its VLANs, and for the box's MAC address there.
  // Sets the packet's `ingress`.
  bool accepts(PortId port, Packet& packet) const;

  // The fast form of `accepts`, for a burst whose `ingress` is the port's first interface. It
  // counts the leading packets that are untagged IP for the port's own MAC address.
  size_t count_accepted(PortId port, std::span<const Packet> packets) const {
    const PortLinks& links = plan_->ports[port];
    if (!links.is_plain()) return 0;
    const auto front = load<uint32_t>(links.mac.data());
    const auto back = load<uint16_t>(links.mac.data() + sizeof front);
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

  template <class Ip>
  NextHopCache<Ip> next_hop_cache(InterfaceId egress) {
    return {(*plan_)[egress], neighbours_[side_of(egress)]};
  }

  // What a packet needs in order to leave for a gateway.
  struct Adjacency {
    NextHopId id = NextHopId::unset;
    PortId port = 0;
    uint32_t max_frame = 0;  // 0: its packets need `try_address`
    std::array<uint32_t, 3> macs{};
  };

  // For the untagged frames of a routed box. It is good until the next call to the link layer.
  const Adjacency& adjacency_of(NextHopId id) {
    Adjacency& cached = adjacencies_[static_cast<size_t>(id) % adjacencies_.size()];
    if (cached.id != id) [[unlikely]]
      cached = find_adjacency(id);
    return cached;
  }

  // Addresses a forwarded packet to its next hop, if that is known. Otherwise `route` must follow.
  bool try_address(Packet& packet) {
    if (packet.next_hop == NextHopId::as_addressed) [[unlikely]] {
      join_announcement(packet);
      return true;
    }
    uint8_t* const network = network_of(packet);
    const Interface& egress = (*plan_)[packet.egress];
    const Mac* mac = visit_next_hop(packet, network, egress, [&](auto ip) {
      return neighbours_[side_of(egress.id)].find_fresh(egress.id, ip);
    });
    if (mac == nullptr) [[unlikely]]
      return false;
    address_frame(packet, network, egress, *mac);
    return true;
  }

  // Takes a packet whose next hop may have to be resolved. It comes back through LinkOutput's
  // `forward` or `drop`, now or later.
  void route(Packet& packet);

  // Handles ARP, ND or a ping for the box, and may overwrite a ping, which the caller still owns.
  // Returns why it was refused, or DropReason::none.
  DropReason receive_local(Packet& packet);

  void learn(const NeighbourUpdate& update);

  // Whether a gateway has answered since the last call, a second ago. It is asked again.
  bool check_gateway(const Neighbour& gateway);

  std::vector<KnownNeighbour> list_neighbours();
  uint64_t neighbours_crowded_out() const {
    return neighbours_[Side::inside].crowded_out() + neighbours_[Side::outside].crowded_out();
  }

  // Tells these links of the box's addresses over the next ticks. One worker doing so is enough.
  void announce(std::vector<InterfaceId> interfaces) { announcer_.restart(std::move(interfaces)); }

  // Sets the clock and runs the timers. Call it before anything else, and then each millisecond.
  void tick(Time now);

  void drop_held();

 private:
  // Calls `visit` with the address of the neighbour that is to get a packet: all zeros if none.
  template <class Visit>
  std::invoke_result_t<Visit, Ipv4> visit_next_hop(const Packet& packet, const uint8_t* network,
                                                   const Interface& egress, Visit&& visit) const {
    const bool is_routed = packet.next_hop != NextHopId::unset;
    if (is_routed && (*routes_)[packet.next_hop].gateway) {
      return visit_address(*(*routes_)[packet.next_hop].gateway, visit);
    }
    const auto towards = [&]<class Ip>(Ip) {
      const Ip destination = header_at<IpHeader<Ip>>(network).destination;
      return visit(is_routed ? destination : egress.subnets<Ip>().next_hop(destination));
    };
    return type_before(network) == ether_type::kIpv4 ? towards(Ipv4{}) : towards(Ipv6{});
  }

  Adjacency find_adjacency(NextHopId id);
  void resolve_gateways();
  void join_announcement(const Packet& from_linux);
  DropReason receive_arp(const Interface& interface, const ArpPacket& arp);
  DropReason receive_nd(const Packet& packet, const View& view);
  void report_groups(const Interface& interface);
  DropReason answer_echo(Packet& packet, const View& view);
  void learn_and_share(const NeighbourUpdate& update);

  const LinkPlan* plan_;
  const Routes* routes_;
  LinkOutput* output_;
  PerSide<Neighbours> neighbours_;
  Announcer announcer_;
  std::array<Adjacency, 64> adjacencies_;
  std::chrono::sys_seconds second_{};
  size_t gateways_resolved_ = 0;  // how far through the next hops
};

}  // namespace cuckoowall
