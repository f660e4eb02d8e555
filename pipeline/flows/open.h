#pragma once

// The members of FlowPath that deal with a miss: they screen the packet, ask the rules, find its
// route and open its flow. Only flow_path.cpp includes this.

#include "pipeline/flows/flow_path.h"

namespace cuckoowall {

// How an inbound packet reached its host.
template <class Ip>
Bound inbound_binding(const Descriptor& descriptor, Direction direction) {
  const bool located = Ip::kFamily == Family::ipv4 && direction == Direction::inbound;
  return located ? descriptor.bound : Bound{};
}

// The SYN proxy sits out hairpins: its answer would have to pass the hairpin's first flow too.
inline bool may_be_proxied(const Policy& policy, const Descriptor& descriptor) {
  return policy.has_syn_proxy() && descriptor.view.transport == Transport::tcp &&
         !descriptor.packet->is_hairpin();
}

inline bool may_bear_cookie(const Policy& policy, const Descriptor& descriptor) {
  return may_be_proxied(policy, descriptor) &&
         (control_flags(descriptor.view.tcp()) & ~tcp_flag::kFin) == tcp_flag::kAck;
}

// The screen runs only to name the right reason.
template <class Ip>
[[gnu::noinline, gnu::flatten]] Decision FlowPath<Ip>::refuse_unmapped(Descriptor& descriptor) {
  if (!descriptor.screened) {
    if (const auto decision = screen<Ip>(context_, descriptor)) return *decision;
  }
  const bool error = descriptor.view.transport == Transport::icmp_error;
  return error ? DropReason::icmp_no_flow : DropReason::unsolicited;
}

// It is compiled once for each direction, with and without routes. Each copy has only what it
// needs.
template <class Ip>
Decision FlowPath<Ip>::open(Descriptor& descriptor, const Key& key, const Hash& hash,
                            Slot replaced) {
  using enum Direction;
  if (context_.policy->is_routed()) [[unlikely]] {
    return descriptor.direction == outbound ? open<outbound, true>(descriptor, key, hash, replaced)
                                            : open<inbound, true>(descriptor, key, hash, replaced);
  }
  return descriptor.direction == outbound ? open<outbound, false>(descriptor, key, hash, replaced)
                                          : open<inbound, false>(descriptor, key, hash, replaced);
}

template <class Ip>
template <Direction kDirection, bool kRouted>
[[gnu::noinline, gnu::flatten]] Decision FlowPath<Ip>::open(Descriptor& descriptor, const Key& key,
                                                            const Hash& hash, Slot replaced) {
  const Policy& policy = *context_.policy;
  const View& view = descriptor.view;
  if (!descriptor.screened) {
    auto decision =
        kRouted ? screen<Ip>(context_, descriptor) : screen_unrouted<Ip>(policy, descriptor);
    if (decision) return *decision;
  }
  if (view.transport == Transport::icmp_error) return DropReason::icmp_no_flow;
  Bound bound = inbound_binding<Ip>(descriptor, kDirection);
  if (bound.binding == Binding::tunnel) return DropReason::unsolicited;
  Start start = start_of(descriptor);
  if (start.refusal != DropReason::none) return start.refusal;
  if constexpr (Flows<Ip>::kTranslates && kDirection == Direction::inbound) {
    if (is_nat64(context_, key) && !context_.config().nat64->prefix.may_embed(key.remote))
      return DropReason::unroutable;
  }

  // The rules may ask for the egress interface, so a routed box finds the way before it asks them.
  Opening opening{.direction = kDirection,
                  .binding = bound.binding,
                  .external = descriptor.addressed,
                  .replaced = replaced,
                  .routed = kRouted,
                  .ends = {.realm = kRouted ? key.realm() : Realm::transit}};
  Hop hop;
  if constexpr (kRouted) {
    // The port is Linux's, but the packet has not come by an interface with a tap.
    if (bound.binding == Binding::mapping && policy.is_own(key.inside))
      return DropReason::no_service;
    bind(key, opening);
    hop = plan_route(descriptor, key, opening);
  }
  Admission admission = flows_.admission_for(key, kDirection, bound, opening.ends);
  if (!admission.allows() && admission.rule == kNoRule && policy.has_pinholes() &&
      flows_.find_pinhole(key, kDirection) != kNoSlot) [[unlikely]] {
    admission.action = Action::allow;
  }
  if (start.midstream && admission.allows()) [[unlikely]] {
    const RuleId rule = rule_against_pick_up(context_, key, opening.ends);
    if (rule != kNoRule) admission = {policy.action_of(rule), rule};
  }
  if (!admission.allows()) return refuse(descriptor, key, admission, opening.ends);
  if (admission.rule != kNoRule) descriptor.packet->rule = admission.rule;
  opening.known_peer = admission.by_peer;
  if constexpr (!kRouted) {
    bind(key, opening);
    hop = policy.hop(kDirection, opening.hairpin);
    if (policy.lacks_routes()) [[unlikely]]
      hop.mtu = std::min(hop.mtu, route(descriptor, key, {}, opening.hairpin).mtu);
  }

  DropReason refusal =
      fits_hop<Ip>(view, hop) ? DropReason::none : refuse_hop(descriptor, key, hop);
  if (kRouted && kDirection == Direction::outbound && refusal == DropReason::none &&
      opening.binding == Binding::mapping && opening.pool == nullptr) {
    replier_.complain(*descriptor.packet, view, Complaint::no_route);
    refusal = DropReason::no_pool;
  }
  if (refusal == DropReason::none && opening.binding == Binding::none)
    refusal = DropReason::no_ports;
  if (refusal == DropReason::none && may_be_proxied(policy, descriptor) && !opening.hairpin &&
      admission.rule != kNoRule && policy.proxies(admission.rule) && !start.has_cookie &&
      !start.midstream) [[unlikely]] {
    const bool outbound = kDirection == Direction::outbound;
    proxy_.answer_syn(*descriptor.packet, view, outbound ? key.remote : key.inside);
    return DropReason::syn_proxy;
  }

  Slot slot = kNoSlot;
  if (refusal == DropReason::none) refusal = flows_.open(key, hash, opening, slot);
  if (refusal == DropReason::ports_exhausted &&
      ask_for_port(descriptor, opening.external.address)) {
    return Verdict::hand_off;  // it comes back, and its rule is counted then
  }
  note_match(context_, key, kDirection, admission, opening.ends);
  if (refusal == DropReason::ports_exhausted || refusal == DropReason::host_port_limit) {
    replier_.complain(*descriptor.packet, view, Complaint::no_port);
  }
  return refusal != DropReason::none ? refusal : begin(descriptor, kDirection, key, slot, start);
}

// Says how a new flow is translated. An inbound one knows already, by the endpoint it was sent to.
template <class Ip>
void FlowPath<Ip>::bind(const Key& key, Opening& opening) const {
  opening.hairpin = context_.policy->is_public(key.remote);
  if constexpr (Flows<Ip>::kTranslates) {
    if (opening.direction == Direction::inbound) return;
    Bound outbound = opening.ends.realm == Realm::internal ? Bound{.endpoint = inside_of(key)}
                                                           : bind_outbound(context_, key);
    opening.binding = outbound.binding;
    opening.external = outbound.endpoint;
  }
}

// Chooses a new flow's pool and uplink, and routes its first packet.
template <class Ip>
[[gnu::noinline]] Hop FlowPath<Ip>::plan_route(const Descriptor& descriptor, const Key& key,
                                               Opening& opening) {
  const Policy& policy = *context_.policy;
  const Topology topology(context_);
  const bool outbound = opening.direction == Direction::outbound;
  InterfaceId from = descriptor.packet->ingress;
  opening.uplink = {policy.first_uplink()};
  if constexpr (Flows<Ip>::kTranslates) {
    if (opening.hairpin && !outbound) from = topology.interface_of_public(opening.external.address);
    if (outbound && opening.binding == Binding::mapping) {
      opening.pool = topology.choose_pool(key.inside, key.remote);
      opening.uplink = topology.uplink_for(opening.pool);
      if (policy.has_helpers()) keep_to_control_address(key, opening);
    } else if (opening.binding != Binding::untranslated) {
      opening.uplink = topology.uplink_for(opening.external.address, opening.direction,
                                           outbound ? policy.first_uplink() : from);
    }
  }
  const Hop hop = route(descriptor, key, opening.uplink, opening.hairpin);

  InterfaceId to = opening.uplink.interface;
  if (const NextHopId next = descriptor.packet->next_hop; next >= NextHopId::first_real) {
    to = (*context_.routes)[next].interface;
  } else if (side_ahead(key, opening.direction) == Side::inside) {
    to = topology.interface_of(address_ahead(key, opening.direction));
  } else if constexpr (Flows<Ip>::kTranslates) {
    if (opening.hairpin) to = topology.interface_of_public(key.remote);
  }
  opening.ends = outbound ? Ends{from, to, key.realm()} : Ends{to, from, key.realm()};
  if (opening.uplink.pin == Pin::none && key.realm() == Realm::transit) {
    opening.uplink.interface = opening.ends.remote;
  }
  return hop;
}

// Whether this is a kind of packet that opens flows.
template <class Ip>
auto FlowPath<Ip>::start_of(const Descriptor& descriptor) -> Start {
  const View& view = descriptor.view;
  if (view.transport == Transport::icmp_reply) {
    return {descriptor.packet->direction() == Direction::outbound ? DropReason::icmp_no_flow
                                                                  : DropReason::unsolicited};
  }
  // UDP may leave its source port 0 when it wants no answer (RFC 768).
  const bool tcp = view.transport == Transport::tcp;
  if (view.transport <= Transport::udp &&
      (view.ports.destination == Be16{} || (tcp && view.ports.source == Be16{}))) {
    return {DropReason::unroutable};
  }
  return !tcp || control_flags(view.tcp()) == tcp_flag::kSyn ? Start{} : late_start_of(descriptor);
}

// For a TCP segment that is no SYN.
template <class Ip>
[[gnu::noinline]] auto FlowPath<Ip>::late_start_of(const Descriptor& descriptor) -> Start {
  const View& view = descriptor.view;
  if (may_bear_cookie(*context_.policy, descriptor)) {
    if (const auto handshake = proxy_.check_cookie(*descriptor.packet, view)) {
      handshake_ = *handshake;
      return {.has_cookie = true};
    }
  }
  const bool internal = descriptor.realm == Realm::internal;
  if (descriptor.direction == Direction::inbound && !internal) return {DropReason::unsolicited};
  // Between two inside hosts there is no telling which may have opened it, so it is not picked up.
  Midstream midstream = context_.config().firewall.tcp_midstream;
  // A peer may have this flow. A reset would end it, and so would a new public port.
  if (const Sharing* sharing = context_.sharing;
      sharing != nullptr && (midstream == Midstream::reject ? sharing->peers.may_lack_flows
                                                            : sharing->peers.awaits_copy)) {
    midstream = Midstream::no;
  }
  if (midstream == Midstream::yes && !internal &&
      (control_flags(view.tcp()) & ~tcp_flag::kFin) == tcp_flag::kAck) {
    return {.midstream = true};
  }
  if (midstream == Midstream::reject) {
    replier_.complain(*descriptor.packet, view, Complaint::lost_flow);
  }
  return {DropReason::tcp_no_flow};
}

// The first packet of a flow that has just been made.
template <class Ip>
Decision FlowPath<Ip>::begin(Descriptor& descriptor, Direction direction, const Key& key, Slot slot,
                             Start start) {
  Flow& flow = flows_.table().value(slot);
  FlowDetails& details = flows_.details(flow);
  const Peer from = sender_of(direction);
  if (start.has_cookie || start.midstream) [[unlikely]] {
    start_tcp(flow.tcp, details.syn, from,
              start.has_cookie ? handshake_.syn : segment_of(descriptor.view));
  } else if (descriptor.view.transport == Transport::tcp) {
    start_with_syn(flow.tcp, details.syn, from, segment_of(descriptor.view, tcp_flag::kSyn));
  }
  const bool has_services = context_.policy->has_pinholes();
  if (start.midstream || start.has_cookie || descriptor.on_link || has_services) [[unlikely]] {
    if (has_services) start_services(key, slot);
    flow.two_openers = details.midstream = start.midstream;
    details.on_link = descriptor.on_link;
    details.spliced = start.has_cookie;
    if (start.has_cookie) flows_.splice(flow) = handshake_.splice;
    flows_.note_extras(slot);
  }
  flows_.note_start(slot);
  if (has_services && !start.has_cookie && flows_.is_helped(flow)) [[unlikely]]
    return help_and_forward(descriptor, key, slot);
  if (!start.has_cookie) [[likely]]
    return forward(*descriptor.packet, descriptor.view, direction, key, flow, flow.hairpin);
  flows_.note_packet(slot, key, flow, key.protocol, descriptor.direction);
  call_server(descriptor, key, flow, SynProxy::Attempt::first);
  return DropReason::syn_proxy;
}

template <class Ip>
DropReason FlowPath<Ip>::refuse(Descriptor& descriptor, const Key& key, const Admission& refusal,
                                Ends ends) {
  note_match(context_, key, descriptor.direction, refusal, ends);
  descriptor.packet->rule = refusal.rule;
  if (refusal.action == Action::reject) {
    replier_.complain(*descriptor.packet, descriptor.view, Complaint::rejected);
  }
  if (refusal.rule != kNoRule) return DropReason::rule;
  if (key.realm() == Realm::internal) return DropReason::internal_policy;
  return descriptor.direction == Direction::outbound ? DropReason::default_policy
                                                     : DropReason::unsolicited;
}

// Another worker's dispensable flows may hold ports of this address, and only that worker can end
// them. The packet itself goes to ask it, and is then handed back.
template <class Ip>
[[gnu::noinline]] bool FlowPath<Ip>::ask_for_port(const Descriptor& descriptor, Ipv4 address) {
  constexpr uint8_t kMostRequests = 4;
  Packet& packet = *descriptor.packet;
  if (descriptor.view.is_fragment() || packet.detours >= kMostRequests * detour::kPortRequest)
    return false;
  const auto space = mappings_.space_at(address, descriptor.view.protocol);
  const auto worker = space ? space->worker_with_victims(context_.worker) : std::nullopt;
  if (!worker) return false;
  packet.owner = *worker;
  packet.detours |= detour::kWantsPort;
  packet.wanted_address = address;
  packet.detours += detour::kPortRequest;
  return true;
}

template <class Ip>
[[gnu::noinline]] void FlowPath<Ip>::call_server(const Descriptor& descriptor, const Key& key,
                                                 const Flow& flow, SynProxy::Attempt attempt) {
  const Tuple tuple = tuple_of(key);
  const bool outbound = flow.direction == Direction::outbound;
  const Endpoint external = Flows<Ip>::kTranslates ? flow.external.unpacked() : tuple.inside;
  proxy_.call_server(*descriptor.packet, descriptor.view, outbound ? external : tuple.remote,
                     outbound ? tuple.remote : tuple.inside, flows_.details(flow).syn.sequence,
                     flows_.splice(flow), attempt);
}

}  // namespace cuckoowall
