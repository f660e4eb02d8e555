#include "pipeline/general/flow_path.h"

namespace cuckoowall {
namespace {

Side egress_for(const Flow& flow, Side from) {
  return flow.hairpin ? Side::inside : opposite(from);
}

DropReason reason_for(TcpCheck check) {
  if (check == TcpCheck::bad_window) return DropReason::tcp_window;
  if (check == TcpCheck::bad_ack) return DropReason::tcp_ack;
  return check == TcpCheck::bad_state ? DropReason::tcp_state : DropReason::none;
}

DropReason reason_for(const Admission& refusal, Side from) {
  if (refusal.rule != kNoRule) return DropReason::rule;
  return from == Side::inside ? DropReason::default_policy : DropReason::unsolicited;
}

// An inside capture may have missed the SYN-ACK, or hold one direction only. The host did get it,
// so the connection is picked up from there.
TcpCheck check_segment(const Policy& policy, TcpState& state, Side opener, Side from,
                       const Segment& segment) {
  if (policy.traffic() == Traffic::inside_capture && from == Side::inside &&
      skips_the_answer(state, from, segment)) {
    state = start_tcp(from, segment);
    return TcpCheck::pass;
  }
  return track_tcp(state, opener, from, segment);
}

WireEndpoint translation(const FlowKey<Ipv4>& key, const Flow& flow, Side from) {
  return from == Side::inside ? flow.external : inside_of(key);
}

}  // namespace

template <class Ip>
DropReason FlowPath<Ip>::track(Packet& packet, const View& view, Key& key) {
  const Side from = origin_of(packet);
  Target target{.key = key_of<Ip>(view, from)};
  if (!resolve(target, from)) return DropReason::unsolicited;
  key = target.key;
  const Slot slot = flows_.find(target.key, target.hash);
  return slot == kNoSlot ? open(packet, view, target) : follow(packet, view, target, slot);
}

template <class Ip>
[[gnu::flatten]] DropReason FlowPath<Ip>::track_outbound(Packet& packet, const View& view,
                                                         const Key& key, cuckoopp::Hash hash) {
  const Target target{.key = key, .hash = hash};
  const Slot slot = flows_.find(key, hash);
  return slot == kNoSlot ? open(packet, view, target) : follow(packet, view, target, slot);
}

template <class Ip>
DropReason FlowPath<Ip>::relay_error(Packet& packet, const Parsed& parsed) {
  const Side from = origin_of(packet);
  Target target{.key = key_of<Ip>(parsed.quote, opposite(from))};
  const Slot slot = resolve(target, from) ? flows_.find(target.key, target.hash) : kNoSlot;
  if (slot == kNoSlot) return DropReason::icmp_no_flow;
  const Flow& flow = flows_.table().value(slot);
  if (!is_addressed_rightly(target, flow, from)) return DropReason::icmp_no_flow;
  const DropReason reason = replier_.check_hop(packet, parsed.view, egress_for(flow, from));
  if (reason != DropReason::none) return reason;
  packet.egress = port_on(egress_for(flow, from));
  if constexpr (Flows<Ip>::kTranslates) {
    if (flow.external != inside_of(target.key)) {
      rewrite_error(parsed.view, parsed.quote, inside_end(from),
                    translation(target.key, flow, from));
    }
  }
  return DropReason::none;
}

template <class Ip>
DropReason FlowPath<Ip>::follow_fragment(Packet& packet, const View& view, const Key& key,
                                         std::optional<Sequence> tcp_end) {
  const Side from = origin_of(packet);
  const Slot slot = flows_.find(key, flows_.table().hash(key));
  if (slot == kNoSlot) return DropReason::fragment_timeout;
  Flow& flow = flows_.table().value(slot);
  const DropReason reason = replier_.check_hop(packet, view, egress_for(flow, from));
  if (reason != DropReason::none) return reason;
  if (tcp_end) extend_segment(flow.tcp, from, *tcp_end);
  return pass(packet, view, key, flow);
}

// Puts the inside endpoint in an inbound key. False if no one is behind that public endpoint.
template <class Ip>
bool FlowPath<Ip>::resolve(Target& target, Side from) const {
  if constexpr (Flows<Ip>::kTranslates) {
    if (from == Side::outside) {
      target.addressed = inside_of(target.key);
      target.bound = context_.public_map().inbound(target.key);
      if (target.bound.binding == Binding::none) return false;
      if (target.bound.binding == Binding::mapping) {
        const auto inside = mappings_.inside_at(target.bound.index, target.key);
        if (!inside) return false;
        target.bound.endpoint = *inside;
      }
      target.key.inside = target.bound.endpoint.address;
      target.key.inside_port = target.bound.endpoint.port;
    }
  }
  target.hash = flows_.table().hash(target.key);
  return true;
}

// An inside endpoint may be reachable in several ways, but each flow in only one.
template <class Ip>
bool FlowPath<Ip>::is_addressed_rightly(const Target& target, const Flow& flow, Side from) const {
  return !Flows<Ip>::kTranslates || from == Side::inside || flow.external == target.addressed;
}

template <class Ip>
[[gnu::noinline]] DropReason FlowPath<Ip>::follow(Packet& packet, const View& view,
                                                  const Target& target, Slot slot) {
  const Side from = origin_of(packet);
  Flow& flow = flows_.table().value(slot);
  if (!is_addressed_rightly(target, flow, from)) return DropReason::flow_conflict;
  TcpState tcp = flow.tcp;
  const TcpCheck check =
      view.transport == Transport::tcp
          ? check_segment(*context_.policy, tcp, flow.opener, from, segment_of(view))
          : TcpCheck::pass;
  DropReason reason = reason_for(check);
  if (check == TcpCheck::reopen) {
    Flow next{.hairpin = flow.hairpin};
    reason = admit_packet(packet, view, target, next);
    if (reason == DropReason::none) reason = flows_.reopen(slot, next);
  } else if (reason == DropReason::none) {
    reason = replier_.check_hop(packet, view, egress_for(flow, from));
  }
  if (reason != DropReason::none) return reason;
  if (check != TcpCheck::reopen) flow.tcp = tcp;
  if (check == TcpCheck::pass) {
    if (from != flow.opener) flows_.table().set_answered(flow, true);
    flows_.table().refresh(slot, context_.lifetimes.of(view.protocol, tcp.phase));
  }
  return pass(packet, view, target.key, flow);
}

// Whether this is a kind of packet that opens flows.
template <class Ip>
DropReason FlowPath<Ip>::check_opening(const View& view, Side from) const {
  const bool outbound = from == Side::inside;
  if (view.transport == Transport::icmp_reply) {
    return outbound ? DropReason::icmp_no_flow : DropReason::unsolicited;
  }
  // UDP may leave its source port 0 when it wants no answer (RFC 768).
  const bool tcp = view.transport == Transport::tcp;
  if (view.transport <= Transport::udp &&
      (view.ports.destination == Be16{} || (tcp && view.ports.source == Be16{}))) {
    return DropReason::unroutable;
  }
  if (!tcp) return DropReason::none;
  using namespace tcp_flag;
  const uint8_t flags = view.tcp().flags & (kSyn | kAck | kRst);
  if (flags == kSyn || (flags == kAck && outbound && context_.config().firewall.tcp_midstream)) {
    return DropReason::none;
  }
  return outbound ? DropReason::tcp_no_flow : DropReason::unsolicited;
}

// Asks the rules about the flow that this packet would open, and starts to fill it in.
template <class Ip>
DropReason FlowPath<Ip>::admit_packet(Packet& packet, const View& view, const Target& target,
                                      Flow& flow) {
  const Side from = origin_of(packet);
  const Admission admission = flows_.admission_for(target.key, from, target.bound);
  note_match(context_, target.key, from, admission);
  if (admission.rule != kNoRule || admission.action != Action::allow) packet.rule = admission.rule;
  if (admission.action == Action::reject) replier_.complain(packet, view, Complaint::rejected);
  if (admission.action != Action::allow) return reason_for(admission, from);
  flow.opener = from;
  flow.known_peer = admission.by_peer;
  flow.rule = admission.rule;
  if (view.transport == Transport::tcp) flow.tcp = start_tcp(from, segment_of(view));
  return replier_.check_hop(packet, view, egress_for(flow, from));
}

template <class Ip>
DropReason FlowPath<Ip>::open(Packet& packet, const View& view, const Target& target) {
  const Side from = origin_of(packet);
  Flow flow{.external = target.addressed};
  Binding binding = target.bound.binding;
  if constexpr (Flows<Ip>::kTranslates) {
    flow.hairpin = context_.public_map().find(target.key.remote) != nullptr;
    if (from == Side::inside) {
      const Bound bound = context_.public_map().outbound(target.key);
      binding = bound.binding;
      flow.external = bound.endpoint;
    }
  }
  DropReason reason = check_opening(view, from);
  if (reason == DropReason::none) reason = admit_packet(packet, view, target, flow);
  if (reason != DropReason::none) return reason;
  if (binding == Binding::none) return DropReason::no_ports;
  reason = flows_.open(target.key, target.hash, binding, flow);
  if (reason == DropReason::ports_exhausted || reason == DropReason::host_port_limit) {
    replier_.complain(packet, view, Complaint::no_port);
  }
  return reason == DropReason::none ? pass(packet, view, target.key, flow) : reason;
}

template <class Ip>
DropReason FlowPath<Ip>::pass(Packet& packet, const View& view, const Key& key,
                              const Flow& flow) const {
  const Side from = origin_of(packet);
  packet.egress = port_on(egress_for(flow, from));
  const auto& mss = context_.config().firewall.tcp_mss;
  if (mss && view.transport == Transport::tcp && (view.tcp().flags & tcp_flag::kSyn) != 0) {
    clamp_mss(view, *mss);
  }
  if constexpr (Flows<Ip>::kTranslates) {
    if (flow.hairpin && from == Side::inside) {
      packet.sender = key.inside;
      packet.sender_port = key.inside_port;
    }
    rewrite(view, inside_end(from), translation(key, flow, from));
  }
  return DropReason::none;
}

template class FlowPath<Ipv4>;
template class FlowPath<Ipv6>;

}  // namespace cuckoowall
