#include "app/dataplane/link/link_layer.h"

#include <algorithm>
#include <utility>

#include "app/dataplane/link/arp_nd.h"
#include "core/net/parser.h"

namespace cuckoowall {
namespace {

constexpr uint16_t kVlanIdMask = 0xfff;
constexpr uint8_t kEchoHopLimit = 64;

// A broadcast or multicast frame must not carry a unicast packet (RFC 1812 section 5.3.4).
bool may_use_group_mac(const Packet& packet) {
  View view;
  const ParseStatus status = parse(packet.bytes(), packet.wire_length, view);
  return status != ParseStatus::ok ||
         visit_address(view.destination(), [](auto ip) { return ip.is_multicast(); });
}

}  // namespace

LinkLayer::LinkLayer(const LinkPlan& plan, LinkOutput& output)
    : plan_(&plan),
      output_(&output),
      neighbours_{{Neighbours(kInsidePort, plan.interfaces[kInsidePort], output),
                   Neighbours(kOutsidePort, plan.interfaces[kOutsidePort], output)}} {}

void LinkLayer::set_plan(const LinkPlan& plan) {
  for (const PortId port : kPorts) {
    const Interface& from = plan_->interfaces[port];
    const Interface& to = plan.interfaces[port];
    gateways_resolved_ &= to.v4.gateway == from.v4.gateway && to.v6.gateway == from.v6.gateway &&
                          to.vlan == from.vlan;
    neighbours_[port].set_interface(to);
  }
  plan_ = &plan;
}

bool LinkLayer::accepts(const Packet& packet) const {
  // Let the pipeline drop a frame this short, with a more telling reason.
  if (packet.length < sizeof(EthernetHeader) + sizeof(VlanTag)) return true;
  const Interface& interface = plan_->interfaces[packet.ingress];
  const auto& header = header_at<EthernetHeader>(packet.data);
  // VLAN 0 only carries a priority, and counts as no tag.
  const uint16_t vlan =
      header.type == ether_type::kVlan
          ? header_at<VlanTag>(packet.data + sizeof header).control.value() & kVlanIdMask
          : 0;
  const bool more_tags = announces_tag(type_before(network_of(packet)));
  if (more_tags || vlan != interface.vlan.value_or(0)) return false;
  return is_group(header.destination) ? may_use_group_mac(packet)
                                      : header.destination == interface.mac;
}

void LinkLayer::route(Packet& packet) {
  const Interface& interface = plan_->interfaces[packet.egress];
  const uint8_t* const network = network_of(packet);
  const Address hop =
      type_before(network) == ether_type::kIpv4
          ? Address(interface.v4.next_hop(header_at<Ipv4Header>(network).destination))
          : Address(interface.v6.next_hop(header_at<Ipv6Header>(network).destination));
  if (hop.number() == 0) {
    output_->drop(packet, DropReason::no_route);
  } else {
    neighbours_[packet.egress].deliver(packet, hop);
  }
}

DropReason LinkLayer::receive_local(Packet& packet) {
  View view;
  const ParseStatus status = parse(packet.bytes(), packet.wire_length, view);
  if (status == ParseStatus::arp)
    return receive_arp(packet.ingress, header_at<ArpPacket>(view.network));
  if (status != ParseStatus::ok || !view.is_whole()) return DropReason::malformed;
  if (!has_valid_ip_checksum(view) || !has_valid_transport_checksum(view)) {
    return DropReason::bad_checksum;
  }
  if (view.transport == Transport::icmp_request) return answer_echo(packet, view);
  if (view.transport != Transport::icmp_neighbour) return DropReason::no_service;
  switch (view.icmp().type) {
    case icmpv6_type::kNeighbourSolicitation:
    case icmpv6_type::kNeighbourAdvertisement: return receive_nd(packet, view);
    case icmpv6_type::kListenerQuery: report_groups(packet.ingress); return DropReason::none;
    default: return DropReason::none;  // router advertisements and the like
  }
}

DropReason LinkLayer::receive_arp(PortId port, const ArpPacket& arp) {
  if (!is_valid(arp)) return DropReason::malformed;
  const Interface& interface = plan_->interfaces[port];
  const bool asks_us =
      arp.operation == kArpRequest && arp.sender != arp.target && interface.claims(arp.target);
  if (asks_us) output_->send(port, reply_to(arp, interface).bytes());
  learn_and_share({arp.sender, arp.sender_mac, port,
                   asks_us ? NeighbourUpdate::Kind::create : NeighbourUpdate::Kind::update});
  return DropReason::none;
}

DropReason LinkLayer::receive_nd(const Packet& packet, const View& view) {
  const std::optional<NdMessage> discovery = read_nd(view);
  if (!discovery) return DropReason::malformed;
  const auto& [target, mac, overrides] = *discovery;
  const PortId port = packet.ingress;
  const Interface& interface = plan_->interfaces[port];
  const Ipv6 source = view.ip<Ipv6>().source;
  if (view.icmp().type == icmpv6_type::kNeighbourAdvertisement) {
    if (mac)
      learn_and_share(
          {target, *mac, port,
           overrides ? NeighbourUpdate::Kind::update : NeighbourUpdate::Kind::no_override});
  } else if (interface.claims(target)) {
    // A solicitation from :: is duplicate address detection, and is answered to all nodes.
    const Mac to = mac.value_or(header_at<EthernetHeader>(packet.data).source);
    const ControlFrame answer = source == Ipv6{} ? announcement(interface, target)
                                                 : advertisement(interface, target, source, to);
    output_->send(port, answer.bytes());
    if (mac) learn_and_share({source, *mac, port, NeighbourUpdate::Kind::create});
  }
  return DropReason::none;
}

void LinkLayer::report_groups(PortId port) {
  const Interface& interface = plan_->interfaces[port];
  // IPv6 addresses sort last.
  for (auto own = interface.claimed.rbegin();
       own != interface.claimed.rend() && own->family() == Family::ipv6; ++own) {
    output_->send(port, listener_report(interface, own->v6()).bytes());
  }
}

DropReason LinkLayer::answer_echo(Packet& packet, const View& view) {
  const Interface& interface = plan_->interfaces[packet.ingress];
  const Mac asker = header_at<EthernetHeader>(packet.data).source;
  const bool v4 = view.family == Family::ipv4;
  const bool is_ours =
      v4 ? view.icmp().type == icmp_type::kEchoRequest
         : !view.ip<Ipv6>().destination.is_link_local() || interface.claims(view.destination());
  if (!is_ours) return DropReason::no_service;
  if (view.ip_length() > interface.mtu) return DropReason::too_big;
  const bool has_unicast_source = visit_address(view.source(), [&]<class Ip>(Ip source) {
    auto& ip = view.ip<Ip>();
    ip.source = std::exchange(ip.destination, source);
    ip.hop_limit = kEchoHopLimit;
    return source != Ip{} && !source.is_multicast();
  });
  if (!has_unicast_source || is_group(asker)) return DropReason::unroutable;
  view.icmp().type = v4 ? icmp_type::kEchoReply : icmpv6_type::kEchoReply;
  set_checksums(view);
  address_frame(packet, view.network, interface, asker);
  return output_->send(packet.ingress, packet.bytes());
}

void LinkLayer::learn_and_share(const NeighbourUpdate& update) {
  const Interface& interface = plan_->interfaces[update.port];
  if (!interface.is_neighbour(update.address) || interface.claims(update.address)) return;
  learn(update);
  output_->share(update);
}

void LinkLayer::tick(Time now) {
  for (const PortId port : kPorts) {
    const Interface& interface = plan_->interfaces[port];
    neighbours_[port].tick(now);
    announcers_[port].tick(now, port, interface, *output_);
    if (gateways_resolved_) continue;
    // Resolve the gateways at once. A start under load would otherwise drop what it cannot hold.
    for (const Address gateway : {Address(interface.v4.gateway), Address(interface.v6.gateway)}) {
      if (gateway.number() != 0) neighbours_[port].resolve(gateway);
    }
  }
  gateways_resolved_ = true;
}

void LinkLayer::drop_held() {
  for (const PortId port : kPorts) neighbours_[port].drop_held();
}

void Announcer::tick(Time now, PortId port, const Interface& interface, LinkOutput& output) {
  if (rounds_left_ == 0 || now < resume_) return;
  const size_t end = std::min(next_ + kPerTick, interface.claimed.size());
  for (; next_ < end; ++next_) {
    const Address& own = interface.claimed[next_];
    if (own.family() == Family::ipv6)
      output.send(port, listener_report(interface, own.v6()).bytes());
    visit_address(own, [&](auto ip) { output.send(port, announcement(interface, ip).bytes()); });
  }
  if (next_ < interface.claimed.size()) return;
  next_ = 0;
  --rounds_left_;
  resume_ = now + kPause;
}

}  // namespace cuckoowall
