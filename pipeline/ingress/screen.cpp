#include "pipeline/ingress/screen.h"

#include <algorithm>

#include "pipeline/routing/topology.h"
#include "pipeline/services/port_control.h"

namespace cuckoowall {
namespace {

DropReason reason_for(ParseStatus status) {
  switch (status) {
    case ParseStatus::ok:
    case ParseStatus::arp: return DropReason::none;
    case ParseStatus::not_ip: return DropReason::not_ip;
    case ParseStatus::truncated: return DropReason::truncated;
    case ParseStatus::source_route: return DropReason::source_route;
    case ParseStatus::header_chain: return DropReason::header_chain;
    case ParseStatus::tiny_fragment: return DropReason::fragment_tiny;
    case ParseStatus::malformed: break;
  }
  return DropReason::malformed;
}

// ARP and neighbour discovery are a router's own business, and cross a bridge.
Decision link_control(const Policy& policy, Packet& packet) {
  if (policy.is_router() && policy.has_kernel(packet.ingress))
    packet.next_hop = NextHopId::link_control;
  return policy.is_router() ? Verdict::local : Verdict::forward;
}

// Spanning tree, LLDP and LACP. The switches on either side of a bridge must hear each other: if
// ARP crosses and spanning tree does not, a redundant link becomes a loop.
bool is_switch_control(ConstBytes frame) {
  const Mac& destination = header_at<EthernetHeader>(frame.data()).destination;
  size_t at = 2 * sizeof(Mac);
  while (announces_tag(load<Be16>(&frame[at]))) at += sizeof(VlanTag);
  const uint16_t type = load<Be16>(&frame[at]).value();
  const auto has_llc = [&](std::initializer_list<uint8_t> header) {
    constexpr uint16_t kLongestLength = 1500;  // above it, the field is an EtherType
    const ConstBytes rest = frame.subspan(at + sizeof(Be16));
    return type <= kLongestLength && rest.size() >= header.size() &&
           std::ranges::equal(header, rest.first(header.size()));
  };
  // Cisco's per-VLAN spanning tree has an address and a SNAP header of its own.
  if (destination == Mac{0x01, 0x00, 0x0c, 0xcc, 0xcc, 0xcd}) {
    return has_llc({0xaa, 0xaa, 0x03, 0x00, 0x00, 0x0c, 0x01, 0x0b});
  }
  Mac block = destination;
  block.back() &= 0xf0;
  if (block != Mac{0x01, 0x80, 0xc2, 0x00, 0x00, 0x00}) return false;  // IEEE 802.1Q table 8-1
  constexpr uint16_t kSlowProtocols = 0x8809, kLldp = 0x88cc;
  return type == kSlowProtocols || type == kLldp || has_llc({0x42, 0x42, 0x03});
}

// The hop limit proves that the sender is on the link (RFC 4861 section 6.1, RFC 3810 section 5).
// Fragments could hide what a message is (RFC 6980).
bool is_on_link_control(const View& view) {
  const Ipv6Header& ip = view.ip<Ipv6>();
  const uint8_t type = view.icmp().type;
  if (view.is_fragment()) return false;
  if (type >= icmpv6_type::kRouterSolicitation && type <= icmpv6_type::kRedirect) {
    return ip.hop_limit == 255;
  }
  return ip.hop_limit == 1 && (ip.source.is_link_local() || ip.source == Ipv6{});
}

// Only a capture taken before segmentation offload has a length of 0.
bool may_be_unsized(const Policy& policy, const View& view) {
  constexpr uint32_t kEthernetMtu = 1500;
  return policy.traffic() == Traffic::inside_capture ||
         (policy.traffic() == Traffic::wire_capture && view.ip_length() > kEthernetMtu);
}

bool verifies_checksums(const Policy& policy) {
  return policy.traffic() != Traffic::inside_capture;
}

// A host asks its default router, which in IPv6 it knows by a link-local address.
template <class Ip>
bool is_port_control(const Policy& policy, const Descriptor& descriptor) {
  const View& view = descriptor.view;
  const Ip destination = view.ip<Ip>().destination;
  return policy.has_pcp() && view.transport == Transport::udp && !view.is_fragment() &&
         view.ports.destination == Be16::of(kPortControlPort) &&
         side_of(descriptor.packet->ingress) == Side::inside &&
         (policy.is_own(Side::inside, destination) ||
          (Ip::kFamily == Family::ipv6 && destination.is_link_local()));
}

// Packets for the router itself. It answers pings, on its own addresses and the pool's.
template <class Ip>
std::optional<Decision> screen_for_router(const Policy& policy, const Descriptor& descriptor) {
  const View& view = descriptor.view;
  const Ip destination = view.ip<Ip>().destination;
  const bool ping = view.transport == Transport::icmp_request && view.ports.destination == Be16{};
  const PublicMap::Entry* shared = nullptr;
  if (ping) [[unlikely]] {
    shared = policy.find_public(destination);
    if (shared != nullptr && shared->static_host != Ipv4{}) return {};
  } else if (policy.is_public(destination)) {
    return {};
  }
  bool own = policy.is_own(destination);
  if constexpr (Ip::kFamily == Family::ipv6) own |= destination.is_link_local();
  if (!own && (shared == nullptr || shared->pool_index == PublicMap::kNotPooled)) return {};
  const bool visible = side_of(descriptor.packet->ingress) == Side::inside ||
                       !policy.is_own(Side::inside, destination);
  if (ping && visible && !view.is_fragment()) return Verdict::local;
  if (is_port_control<Ip>(policy, descriptor)) {
    descriptor.packet->next_hop = NextHopId::port_control;
    return Verdict::local;
  }
  return shared == nullptr ? std::optional<Decision>(DropReason::no_service) : std::nullopt;
}

// Whether a packet is for the link alone: for a group, or between addresses that no router passes.
template <class Ip>
bool is_link_traffic(const Descriptor& descriptor) {
  const auto& ip = descriptor.view.ip<Ip>();
  if (descriptor.view.transport == Transport::icmp_error) return false;
  if (ip.destination.is_multicast()) return descriptor.view.protocol != Protocol::tcp;
  if (ip.destination.is_link_local() || ip.source.is_link_local()) return true;
  // A subnet's broadcast address ends in ones. The bridge knows no netmask, so the frame must tell.
  constexpr Mac kEveryone{0xff, 0xff, 0xff, 0xff, 0xff, 0xff};
  return Ip::kFamily == Family::ipv4 && descriptor.view.protocol == Protocol::udp &&
         ip.destination.number() % 4 == 3 &&
         header_at<EthernetHeader>(descriptor.packet->data).destination == kEveryone;
}

// A host that has no address yet sends from the unspecified or a link-local one. Any other source,
// and the target of a unicast packet, must be on its own side.
template <class Ip>
[[gnu::noinline]] DropReason check_link_addresses(const Policy& policy,
                                                  const Descriptor& descriptor) {
  const auto& ip = descriptor.view.ip<Ip>();
  const AddressSet& networks = policy.config().networks;
  const bool outbound = descriptor.direction == Direction::outbound;
  if (ip.source.is_routable()) {
    if (networks.contains(ip.source) != outbound) return DropReason::spoofed;
  } else if (!ip.source.is_link_local() && ip.source != Ip{}) {
    return DropReason::unroutable;
  }
  if (ip.destination.is_multicast() || ip.destination.is_link_local()) return DropReason::none;
  if (!ip.destination.is_routable()) return DropReason::unroutable;
  if (!ip.source.is_link_local() || networks.contains(ip.destination) != outbound) {
    return DropReason::none;
  }
  return outbound ? DropReason::not_for_outside : DropReason::not_for_inside;
}

// Topology's answers, for a box with one inside interface and no routes.
struct OneInside {
  const AddressSet& networks;

  bool is_inside(const auto& address) const { return networks.contains(address); }
  bool accepts(InterfaceId /*interface*/, const auto& source) const { return is_inside(source); }
};

template <class Ip>
DropReason check_addresses(const Policy& policy, const auto& topology, Descriptor& descriptor) {
  const Config& config = policy.config();
  const Ip source = descriptor.view.ip<Ip>().source;
  const Ip destination = descriptor.view.ip<Ip>().destination;
  const InterfaceId ingress = descriptor.packet->ingress;
  const bool outbound = descriptor.direction == Direction::outbound;
  const bool error = descriptor.view.transport == Transport::icmp_error;
  if (!destination.is_routable()) {
    return destination.is_multicast() ? DropReason::multicast : DropReason::unroutable;
  }
  // Path MTU discovery needs the errors of routers that have only a link-local address: in IPv4
  // those at the ends of many tunnels, and in IPv6 those next to a bridge.
  const bool neighbour = error && source.is_link_local() &&
                         (Ip::kFamily == Family::ipv4 ? !outbound : !policy.is_router());
  if (!source.is_routable() && !neighbour) return DropReason::unroutable;
  if (!descriptor.packet->is_hairpin() && policy.is_own(source)) return DropReason::spoofed;

  if (outbound) {
    // An inside router may have its address on a transit subnet. Its error passes only if it quotes
    // a flow, which shows that it is on that flow's path.
    if (!topology.accepts(ingress, source) &&
        (!error || policy.find_public(source) || topology.is_inside(source))) {
      return DropReason::spoofed;
    }
    if (!topology.is_inside(destination)) return DropReason::none;
    if (!policy.has_internal() || topology.accepts(ingress, destination))
      return DropReason::not_for_outside;
    descriptor.realm = Realm::internal;
    return DropReason::none;
  }
  if (topology.is_inside(source) ||
      (!descriptor.packet->is_hairpin() && policy.is_public(source))) {
    return DropReason::spoofed;
  }
  if constexpr (Ip::kFamily == Family::ipv6) {
    // It would pass for an IPv4 host's. In an inside capture it is one, which answers nothing.
    if (config.nat64 && config.nat64->prefix.contains(source)) {
      return policy.traffic() == Traffic::inside_capture ? DropReason::unsolicited
                                                         : DropReason::spoofed;
    }
  }
  if (policy.is_public(destination)) return DropReason::none;
  if (!topology.is_inside(destination)) return DropReason::not_for_inside;
  // An error may come from any router. The flow that it quotes shows whether it is exempt.
  if (Ip::kFamily == Family::ipv6 || !config.nat || error || config.nat->exempt.contains(source)) {
    return DropReason::none;
  }
  // In an inside capture, this is a frame for which there was no public endpoint to readdress to.
  return policy.traffic() == Traffic::inside_capture ? DropReason::unsolicited
                                                     : DropReason::untranslated;
}

// Only an error that NAT64 has translated may quote a packet to an alias.
[[gnu::noinline]] DropReason check_error(const Policy& policy, Descriptor& descriptor) {
  const View& quote = descriptor.quote;
  const DropReason reason = screen_error(policy, descriptor.view, descriptor.quote);
  const bool forged = reason == DropReason::none && policy.config().nat64 &&
                      !descriptor.packet->from_ipv6 && quote.family == Family::ipv4 &&
                      is_alias(quote.ip<Ipv4>().destination);
  return forged ? DropReason::icmp_no_flow : reason;
}

DropReason check_transport(const Policy& policy, Descriptor& descriptor) {
  if (descriptor.view.transport == Transport::tcp) return screen_tcp(policy, descriptor.view);
  switch (descriptor.view.transport) {
    case Transport::icmp_error: return check_error(policy, descriptor);
    case Transport::icmp_other: return DropReason::icmp_type;
    default: return DropReason::none;
  }
}

// For a packet that NAT64 has made IPv4, which has checked its source. It may only leave, or make a
// hairpin.
[[gnu::noinline]] DropReason check_nat64(const Policy& policy, const auto& topology,
                                         Descriptor& descriptor) {
  const Ipv4 destination = descriptor.view.ip<Ipv4>().destination;
  const bool is_public = policy.find_public(destination) != nullptr;
  if (destination.is_multicast()) return DropReason::multicast;
  if (topology.is_inside(destination)) return DropReason::not_for_outside;
  if (!is_public && policy.is_own(destination)) return DropReason::no_service;
  if (!policy.config().nat64->prefix.may_embed(destination)) return DropReason::unroutable;
  return check_transport(policy, descriptor);
}

template <class Ip>
std::optional<Decision> screen_crossing(const Policy& policy, const auto& topology,
                                        Descriptor& descriptor) {
  if (Ip::kFamily == Family::ipv4 && descriptor.packet->from_ipv6 &&
      !descriptor.packet->is_hairpin()) [[unlikely]] {
    descriptor.on_link = false;
    const DropReason reason = check_nat64(policy, topology, descriptor);
    return reason == DropReason::none ? std::nullopt : std::optional<Decision>(reason);
  }
  if (policy.is_router() && !descriptor.packet->is_hairpin()) {
    if (auto decision = screen_for_router<Ip>(policy, descriptor)) return decision;
  }
  descriptor.on_link = policy.filters_link_traffic(Ip::kFamily) && is_link_traffic<Ip>(descriptor);
  DropReason reason = descriptor.on_link ? check_link_addresses<Ip>(policy, descriptor)
                                         : check_addresses<Ip>(policy, topology, descriptor);
  if (reason == DropReason::none) reason = check_transport(policy, descriptor);
  return reason == DropReason::none ? std::nullopt : std::optional<Decision>(reason);
}

// For a packet that came by an interface with a tap. The box still answers pings itself.
template <class Ip>
bool is_for_kernel(const Context& context, Descriptor& descriptor) {
  const Policy& policy = *context.policy;
  const View& view = descriptor.view;
  const Ip destination = view.ip<Ip>().destination;
  if (descriptor.packet->from_ipv6 || is_port_control<Ip>(policy, descriptor)) return false;
  if (destination.is_multicast()) return true;
  bool own = policy.is_own(destination);
  if constexpr (Ip::kFamily == Family::ipv4) {
    if (policy.is_broadcast(destination)) return true;
  } else {
    own |= destination.is_link_local();
  }
  if (is_dhcp_reply(policy.config(), descriptor))
    return own || !Topology(context).is_inside(destination);
  const bool ping = view.transport == Transport::icmp_request && view.ports.destination == Be16{};
  if (!own || (ping && !view.is_fragment())) return false;
  if constexpr (Ip::kFamily == Family::ipv4) {
    if (policy.find_public(destination) == nullptr) return true;
    // The port tells whose it is. A later fragment has none, and will follow its first.
    const bool error = view.transport == Transport::icmp_error;
    if (view.transport == Transport::fragment ||
        (error && screen_error(policy, descriptor.view, descriptor.quote) != DropReason::none)) {
      return false;
    }
    FlowKey<Ip> key;
    make_key(error ? descriptor.quote : view, error ? Direction::outbound : Direction::inbound,
             key);
    return locate_own_port(context, key);
  }
  return true;
}

// A host that has no address yet sends from the unspecified or a link-local one.
template <class Ip>
DropReason check_source_for_kernel(const Context& context, const Descriptor& descriptor) {
  const Policy& policy = *context.policy;
  const Ip source = descriptor.view.ip<Ip>().source;
  if (source == Ip{} || source.is_link_local() || is_dhcp_reply(policy.config(), descriptor)) {
    return DropReason::none;
  }
  if (!source.is_routable()) return DropReason::unroutable;
  const InterfaceId ingress = descriptor.packet->ingress;
  const Topology topology(context);
  const bool belongs = side_of(ingress) == Side::inside ? topology.accepts(ingress, source)
                                                        : !topology.is_inside(source);
  return belongs && !policy.is_own(source) && !policy.find_public(source) ? DropReason::none
                                                                          : DropReason::spoofed;
}

template <class Ip>
[[gnu::noinline]] std::optional<Decision> screen_routed(const Context& context,
                                                        Descriptor& descriptor) {
  const Policy& policy = *context.policy;
  Packet& packet = *descriptor.packet;
  descriptor.screened = true;
  descriptor.direction = packet.direction();
  descriptor.realm = Realm::transit;
  if (policy.is_router() && policy.has_kernel(packet.ingress) && !packet.is_hairpin() &&
      is_for_kernel<Ip>(context, descriptor)) {
    DropReason reason = check_source_for_kernel<Ip>(context, descriptor);
    if (reason == DropReason::none) reason = check_transport(policy, descriptor);
    if (reason != DropReason::none) return reason;
    descriptor.realm = Realm::local;
    packet.next_hop = NextHopId::again;
    return Verdict::local;
  }
  const auto decision = screen_crossing<Ip>(policy, Topology(context), descriptor);
  if (decision || descriptor.realm != Realm::internal) return decision;
  // An error travels as an answer to the packet that it quotes would.
  const bool error = descriptor.view.transport == Transport::icmp_error;
  const auto& ip = (error ? descriptor.quote : descriptor.view).template ip<Ip>();
  const Direction direction = direction_between(ip.source, ip.destination);
  descriptor.direction = error ? reverse(direction) : direction;
  return {};
}

// Whatever Linux sends passes. Only what may be answered needs to meet its flow first.
std::optional<Decision> screen_from_kernel(ParseStatus status, Descriptor& descriptor) {
  const View& view = descriptor.view;
  descriptor.packet->egress = descriptor.packet->ingress;
  descriptor.packet->next_hop = NextHopId::as_addressed;
  if (status != ParseStatus::ok ||
      visit_address(view.destination(), [](auto ip) { return ip.is_multicast(); })) {
    return Verdict::forward;
  }
  const bool has_flow = view.transport == Transport::icmp_error
                            ? parse_quote(view, descriptor.quote) == ParseStatus::ok
                            : view.has_ports() || view.transport == Transport::portless;
  descriptor.realm = Realm::local;
  return has_flow ? std::nullopt : std::optional<Decision>(Verdict::forward);
}

}  // namespace

// RFC 5508 REQ-3. An error goes to the sender of what it quotes, and never quotes another error.
[[gnu::noinline]] DropReason screen_error(const Policy& policy, const View& view, View& quote) {
  if (view.is_fragment()) return DropReason::icmp_type;
  if (verifies_checksums(policy) && !has_valid_transport_checksum(view)) {
    return DropReason::bad_checksum;
  }
  if (parse_quote(view, quote) != ParseStatus::ok) {
    return view.is_whole() ? DropReason::malformed : DropReason::truncated;
  }
  if (verifies_checksums(policy) && !has_valid_ip_checksum(quote)) return DropReason::bad_checksum;
  const bool of_a_flow = quote.has_ports() || quote.transport == Transport::portless;
  return of_a_flow && quote.source() == view.destination() ? DropReason::none
                                                           : DropReason::icmp_no_flow;
}

DropReason screen_form(const Policy& policy, ParseStatus status, const View& view) {
  if (status != ParseStatus::ok) return reason_for(status);
  if (view.unsized && !may_be_unsized(policy, view)) return DropReason::malformed;
  if (verifies_checksums(policy) && !has_valid_ip_checksum(view)) return DropReason::bad_checksum;
  return DropReason::none;
}

bool is_dhcp_reply(const Config& config, const Descriptor& descriptor) {
  const View& view = descriptor.view;
  const bool v4 = view.family == Family::ipv4;
  return view.transport == Transport::udp && view.ports.source == Be16::of(v4 ? 67 : 547) &&
         view.ports.destination == Be16::of(v4 ? 68 : 546) &&
         config[descriptor.packet->ingress].follows_kernel;
}

[[gnu::noinline]] std::optional<Decision> parse_and_screen(const Context& context, Packet& packet,
                                                           Descriptor& descriptor) {
  const Policy& policy = *context.policy;
  const View& view = descriptor.view;
  descriptor.packet = &packet;
  descriptor.direction = packet.direction();
  descriptor.realm = Realm::transit;
  packet.egress = egress_for(descriptor.direction);
  packet.next_hop = NextHopId::unset;
  const ParseStatus status = parse(packet.bytes(), packet.wire_length, descriptor.view);
  if (packet.is_from_kernel()) return screen_from_kernel(status, descriptor);
  if (status == ParseStatus::arp) return link_control(policy, packet);
  if (status == ParseStatus::not_ip && !policy.is_router() &&
      policy.traffic() != Traffic::inside_capture && is_switch_control(packet.bytes())) {
    return Verdict::forward;
  }
  if (const auto bad = screen_form(policy, status, view); bad != DropReason::none) return bad;
  if (view.transport == Transport::icmp_neighbour) {
    return is_on_link_control(view) ? link_control(policy, packet) : DropReason::icmp_type;
  }
  const auto decision = view.family == Family::ipv4 ? screen<Ipv4>(context, descriptor)
                                                    : screen<Ipv6>(context, descriptor);
  if (descriptor.realm != Realm::local) return decision;
  packet.next_hop = NextHopId::unset;  // it has no key yet, so it needs no second pass
  return {};
}

template <class Ip>
[[gnu::flatten]] std::optional<Decision> screen(const Context& context, Descriptor& descriptor) {
  if (context.policy->is_routed()) [[unlikely]]
    return screen_routed<Ip>(context, descriptor);
  return screen_unrouted<Ip>(*context.policy, descriptor);
}

template <class Ip>
[[gnu::flatten]] std::optional<Decision> screen_unrouted(const Policy& policy,
                                                         Descriptor& descriptor) {
  descriptor.screened = true;
  return screen_crossing<Ip>(policy, OneInside{policy.config().networks}, descriptor);
}

DropReason screen_tcp(const Policy& policy, const View& view) {
  const uint8_t flags = control_flags(view.tcp());
  if (!are_possible(flags)) return DropReason::tcp_flags;
  // A reset changes the state for good, so a damaged one must not count.
  const bool suspect = (flags & tcp_flag::kRst) != 0 && verifies_checksums(policy) &&
                       (view.is_fragment() || !has_valid_transport_checksum(view));
  return suspect ? DropReason::bad_checksum : DropReason::none;
}

template std::optional<Decision> screen_unrouted<Ipv4>(const Policy&, Descriptor&);
template std::optional<Decision> screen_unrouted<Ipv6>(const Policy&, Descriptor&);
template std::optional<Decision> screen<Ipv4>(const Context&, Descriptor&);
template std::optional<Decision> screen<Ipv6>(const Context&, Descriptor&);

}  // namespace cuckoowall
