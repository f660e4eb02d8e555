#pragma once

#include <span>

#include "app/dataplane/link/announcer.h"
#include "app/dataplane/link/ethernet.h"
#include "app/dataplane/link/express.h"
#include "app/dataplane/link/neighbours.h"

namespace cuckoowall {

struct View;

// One worker's link layer in a router: what comes before and after the pipeline.
class Router {
 public:
  // `plan` must outlive it, or last until the next `move_to`.
  Router(const LinkPlan& plan, LinkOutput& output);
  void move_to(const LinkPlan& plan);

  // Whether a frame is for this box's MAC address and VLAN.
  bool admits(const Packet& packet) const;

  // How many of these packets from one side, in a row from the first, it plainly admits.
  size_t count_admitted(std::span<const Packet> packets) const {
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

  Express express(PortId egress) { return {plan_->interfaces[egress], neighbours_[egress]}; }

  // Addresses a forwarded packet to its next hop, if that is known. Otherwise `route` must follow.
  bool try_route(Packet& packet) {
    uint8_t* const network = network_of(packet);
    const Mac* mac = type_before(network) == ether_type::kIpv4
                         ? find_next_hop<Ipv4>(packet.egress, network)
                         : find_next_hop<Ipv6>(packet.egress, network);
    if (mac == nullptr) [[unlikely]]
      return false;
    address_frame(packet, network, plan_->interfaces[packet.egress], *mac);
    return true;
  }

  // Takes the packet, and gives it back through the output, now or later.
  void route(Packet& packet);

  // Acts on a packet whose verdict is `local`, and may overwrite it. The caller still owns it.
  // Returns why it was of no use, or DropReason::none.
  DropReason consume(Packet& packet);

  void learn(const Sighting& sighting) { neighbours_[sighting.port].learn(sighting); }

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

  DropReason consume_arp(PortId port, const ArpPacket& arp);
  DropReason consume_discovery(const Packet& packet, const View& view);
  void report_groups(PortId port);
  DropReason answer_echo(Packet& packet, const View& view);
  void note(const Sighting& sighting);

  const LinkPlan* plan_;
  LinkOutput* output_;
  PerPort<Neighbours> neighbours_;
  PerPort<Announcer> announcers_;
  bool gateways_asked_ = false;
};

}  // namespace cuckoowall
