#include "app/dataplane/link/link_layer.h"

#include <algorithm>
#include <utility>

#include "app/dataplane/link/arp_nd.h"
#include "core/net/parser.h"

namespace cuckoowall {
namespace {

constexpr uint16_t kVlanIdMask = 0xfff;
constexpr uint8_t kEchoHopLimit = 64;

// A broadcast or multicast frame must not carry a unicast packet (RFC 1812 section 5.3.4). Linux
// also takes a subnet's broadcasts.
bool may_use_group_mac(const Packet& packet, const Interface& interface) {
  View view;
  if (parse(packet.bytes(), packet.wire_length, view) != ParseStatus::ok) return true;
  const auto is_broadcast_of = [&](const Prefix& own) {
    return view.family == Family::ipv4 && own.length < 31 && own.last() == view.destination();
  };
  return visit_address(view.destination(), [](auto ip) { return ip.is_multicast(); }) ||
         (interface.has_kernel && std::ranges::any_of(interface.addresses, is_broadcast_of));
}

}  // namespace

LinkLayer::LinkLayer(const LinkPlan& plan, const Routes& routes, LinkOutput& output)
    : plan_(&plan),
      routes_(&routes),
      output_(&output),
      neighbours_{{Neighbours(Side::inside, plan, routes, output),
                   Neighbours(Side::outside, plan, routes, output)}} {}

void LinkLayer::set_plan(const LinkPlan& plan) {
  for (const Side side : kSides) {
    if (neighbours_[side].set_plan(plan)) gateways_resolved_ = 0;
  }
  plan_ = &plan;
  adjacencies_ = {};
}

void LinkLayer::set_routes(const Routes& routes) {
  if (routes.choices() != routes_->choices()) {
    adjacencies_ = {};
    gateways_resolved_ = 0;
  }
  for (const Side side : kSides) neighbours_[side].set_routes(routes);
  routes_ = &routes;
}

bool LinkLayer::accepts(PortId port, Packet& packet) const {
  // Let the pipeline drop a frame this short, with a more telling reason.
  if (packet.length < sizeof(EthernetHeader) + sizeof(VlanTag)) return true;
  const auto& by_vlan = plan_->ports[port].by_vlan;
  const auto& header = header_at<EthernetHeader>(packet.data);
  // VLAN 0 only carries a priority, and counts as no tag.
  const uint16_t vlan =
      header.type == ether_type::kVlan
          ? header_at<VlanTag>(packet.data + sizeof header).control.value() & kVlanIdMask
          : 0;
  const bool more_tags = announces_tag(type_before(network_of(packet)));
  if (more_tags || vlan >= by_vlan.size() || !by_vlan[vlan]) return false;
  packet.ingress = *by_vlan[vlan];
  const Interface& interface = (*plan_)[packet.ingress];
  if (is_group(header.destination)) return may_use_group_mac(packet, interface);
  return header.destination == interface.mac ||
         std::ranges::count(interface.virtual_macs, header.destination) != 0;
}

auto LinkLayer::find_adjacency(NextHopId id) -> Adjacency {
  Adjacency found{id};
  const NextHop& next = (*routes_)[id];
  if (!next.gateway) return found;
  const Interface& egress = (*plan_)[next.interface];
  const Mac* mac = visit_address(*next.gateway, [&](auto ip) {
    return neighbours_[side_of(egress.id)].find_fresh(egress.id, ip);
  });
  if (mac == nullptr || !plan_->ports[egress.port].is_plain()) return found;
  const EthernetHeader header{*mac, egress.mac};
  return {id, egress.port, egress.max_frame(), load<decltype(Adjacency::macs)>(&header)};
}

void LinkLayer::route(Packet& packet) {
  const Address hop = visit_next_hop(packet, network_of(packet), (*plan_)[packet.egress],
                                     [](auto ip) { return Address(ip); });
  if (hop.number() == 0) {
    output_->drop(packet, DropReason::no_route);
  } else {
    neighbours_[side_of(packet.egress)].deliver(packet, hop);
  }
}

// keepalived repeats its gratuitous ARP when another master stands down, as after a split. That one
// has drawn the shared addresses to itself too.
void LinkLayer::join_announcement(const Packet& from_linux) {
  if ((*plan_)[from_linux.egress].shared.empty()) return;
  View view;
  if (parse(from_linux.bytes(), from_linux.wire_length, view) != ParseStatus::arp) return;
  const auto& arp = header_at<ArpPacket>(view.network);
  if (arp.sender == arp.target) announce({from_linux.egress});
}

void LinkLayer::learn(const NeighbourUpdate& update) {
  if (!plan_->has(update.interface)) return;
  if (routes_->is_gateway(update.interface, update.address)) adjacencies_ = {};
  neighbours_[side_of(update.interface)].learn(update);
}

bool LinkLayer::check_gateway(const Neighbour& gateway) {
  if (!plan_->has(gateway.interface)) return false;
  Neighbours& neighbours = neighbours_[side_of(gateway.interface)];
  neighbours.resolve(gateway.interface, *gateway.gateway);
  return neighbours.has_just_answered(gateway.interface, *gateway.gateway);
}

std::vector<KnownNeighbour> LinkLayer::list_neighbours() {
  std::vector<KnownNeighbour> known;
  for (const Side side : kSides) neighbours_[side].list(known);
  return known;
}

DropReason LinkLayer::receive_local(Packet& packet) {
  View view;
  const ParseStatus status = parse(packet.bytes(), packet.wire_length, view);
  if (status == ParseStatus::arp)
    return receive_arp((*plan_)[packet.ingress], header_at<ArpPacket>(view.network));
  if (status != ParseStatus::ok || !view.is_whole()) return DropReason::malformed;
  if (!has_valid_ip_checksum(view) || !has_valid_transport_checksum(view)) {
    return DropReason::bad_checksum;
  }
  if (view.transport == Transport::icmp_request) return answer_echo(packet, view);
  if (view.transport != Transport::icmp_neighbour) return DropReason::no_service;
  switch (view.icmp().type) {
    case icmpv6_type::kNeighbourSolicitation:
    case icmpv6_type::kNeighbourAdvertisement: return receive_nd(packet, view);
    case icmpv6_type::kListenerQuery:
      report_groups((*plan_)[packet.ingress]);
      return DropReason::none;
    default: return DropReason::none;  // router advertisements and the like
  }
}

DropReason LinkLayer::receive_arp(const Interface& interface, const ArpPacket& arp) {
  if (!is_valid(arp)) return DropReason::malformed;
  const bool asks = arp.operation == kArpRequest && arp.sender != arp.target;
  const bool asks_us = asks && (interface.claims(arp.target) || interface.has(arp.target));
  if (asks && interface.claims(arp.target))
    output_->send(interface.id, reply_to(arp, interface).bytes());
  learn_and_share({arp.sender, arp.sender_mac, interface.id,
                   asks_us ? NeighbourUpdate::Kind::create : NeighbourUpdate::Kind::update});
  return DropReason::none;
}

DropReason LinkLayer::receive_nd(const Packet& packet, const View& view) {
  const std::optional<NdMessage> discovery = read_nd(view);
  if (!discovery) return DropReason::malformed;
  const auto& [target, mac, overrides] = *discovery;
  const Interface& interface = (*plan_)[packet.ingress];
  const Ipv6 source = view.ip<Ipv6>().source;
  if (view.icmp().type == icmpv6_type::kNeighbourAdvertisement) {
    if (mac)
      learn_and_share(
          {target, *mac, interface.id,
           overrides ? NeighbourUpdate::Kind::update : NeighbourUpdate::Kind::no_override});
  } else if (interface.claims(target)) {
    // A solicitation from :: is duplicate address detection, and is answered to all nodes.
    const Mac to = mac.value_or(header_at<EthernetHeader>(packet.data).source);
    const ControlFrame answer = source == Ipv6{} ? announcement(interface, target)
                                                 : advertisement(interface, target, source, to);
    output_->send(interface.id, answer.bytes());
    if (mac) learn_and_share({source, *mac, interface.id, NeighbourUpdate::Kind::create});
  }
  return DropReason::none;
}

void LinkLayer::report_groups(const Interface& interface) {
  // IPv6 addresses sort last.
  for (auto own = interface.claimed.rbegin();
       own != interface.claimed.rend() && own->family() == Family::ipv6; ++own) {
    output_->send(interface.id, listener_report(interface, own->v6()).bytes());
  }
}

DropReason LinkLayer::answer_echo(Packet& packet, const View& view) {
  const Interface& interface = (*plan_)[packet.ingress];
  const Mac asker = header_at<EthernetHeader>(packet.data).source;
  const bool v4 = view.family == Family::ipv4;
  const bool is_ours =
      v4 ? view.icmp().type == icmp_type::kEchoRequest
         : !view.ip<Ipv6>().destination.is_link_local() || interface.has(view.destination());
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
  const Interface& interface = (*plan_)[update.interface];
  const bool is_neighbour =
      interface.is_neighbour(update.address) ||
      (update.address.number() != 0 && routes_->is_neighbour(interface.id, update.address));
  if (!is_neighbour || interface.has(update.address) || interface.claims(update.address)) return;
  learn(update);
  output_->share(update);
}

void LinkLayer::tick(Time now) {
  for (const Side side : kSides) neighbours_[side].tick(now);
  announcer_.tick(now, *plan_, *output_);
  resolve_gateways();
  const auto second = std::chrono::floor<std::chrono::seconds>(now);
  if (std::exchange(second_, second) != second) adjacencies_ = {};  // some may have gone stale
}

// Gateways are resolved at once. A start under load would otherwise drop what it cannot hold.
void LinkLayer::resolve_gateways() {
  constexpr size_t kPerTick = 16;
  const std::span<const NextHop> all = routes_->next_hops();
  const size_t end = std::min(gateways_resolved_ + kPerTick, all.size());
  for (; gateways_resolved_ < end; ++gateways_resolved_) {
    const NextHop& next = all[gateways_resolved_];
    Neighbours& neighbours = neighbours_[side_of(next.interface)];
    const auto find = [&](auto ip) { return neighbours.find_fresh(next.interface, ip); };
    if (next.gateway && visit_address(*next.gateway, find) == nullptr)
      neighbours.resolve(next.interface, *next.gateway);
  }
}

void LinkLayer::drop_held() {
  for (const Side side : kSides) neighbours_[side].drop_held();
}

void Announcer::restart(std::vector<InterfaceId> interfaces) {
  std::ranges::sort(interfaces);
  const auto restarts = [&](const Turn& turn) {
    return std::ranges::binary_search(interfaces, turn.interface);
  };
  std::erase_if(due_, restarts);
  std::erase_if(pausing_, restarts);
  for (const InterfaceId id : interfaces) due_.push_front({id});
}

void Announcer::tick(Time now, const LinkPlan& plan, LinkOutput& output) {
  for (; !pausing_.empty() && pausing_.front().resume <= now; pausing_.pop_front()) {
    due_.push_back(pausing_.front());
  }
  for (size_t turns = std::min(kPerTick, due_.size()); turns != 0; --turns) {
    Turn turn = due_.front();
    due_.pop_front();
    if (!plan.has(turn.interface) || !plan[turn.interface].announces) continue;
    const Interface& interface = plan[turn.interface];
    const size_t end = std::min(turn.next + kPerTick, interface.claimed.size());
    for (; turn.next < end; ++turn.next) {
      const Address& own = interface.claimed[turn.next];
      if (own.family() == Family::ipv6)
        output.send(interface.id, listener_report(interface, own.v6()).bytes());
      visit_address(
          own, [&](auto ip) { output.send(interface.id, announcement(interface, ip).bytes()); });
    }
    if (turn.next < interface.claimed.size()) {
      due_.push_back(turn);
    } else if (turn.rounds_left > 1) {
      pausing_.push_back({turn.interface, turn.rounds_left - 1, 0, now + kPause});
    }
  }
}

}  // namespace cuckoowall
