#include "pipeline/flows/flow_path.h"

#include "conntrack/tcp_relearn.h"
#include "pipeline/flows/helpers.h"
#include "pipeline/flows/open.h"

namespace cuckoowall {
namespace {

// `none` for a segment that is to be forwarded.
DropReason reason_for(TcpCheck check) {
  if (check == TcpCheck::bad_window) return DropReason::tcp_window;
  if (check == TcpCheck::bad_ack) return DropReason::tcp_ack;
  return check == TcpCheck::bad_state ? DropReason::tcp_state : DropReason::none;
}

// "Fragmentation needed" is the one kind of "unreachable" that does not refuse the flow.
bool is_refusal(const View& error) {
  constexpr uint8_t kNeedsFragmenting = 4;
  const IcmpHeader& icmp = error.icmp();
  if (error.family == Family::ipv6) return icmp.type == icmpv6_type::kUnreachable;
  return icmp.type == icmp_type::kUnreachable && icmp.code != kNeedsFragmenting;
}

[[gnu::noinline]] TcpCheck relearn(Flow& flow, FlowDetails& details, Replica& replica, Peer from,
                                   const Segment& segment) {
  PerPeer<bool> heard{{replica.heard_host, replica.heard_remote}};
  const TcpCheck check =
      relearn_tcp(flow.tcp, details.syn, heard, sender_of(flow.direction), from, segment);
  replica.heard_host = heard[Peer::host];
  replica.heard_remote = heard[Peer::remote];
  return check;
}

}  // namespace

template <class Ip>
[[gnu::noinline]] Decision FlowPath<Ip>::look_up_and_settle(Descriptor& descriptor, Key& key) {
  if (descriptor.realm == Realm::local) return local_.settle(descriptor, key);
  Packet& packet = *descriptor.packet;
  const std::optional<uint8_t> owner = steer(context_, descriptor, key);
  if (!owner) return refuse_unmapped(descriptor);
  if ((packet.detours & detour::kWantsPort) != 0) {
    packet.detours &= ~detour::kWantsPort;
    flows_.free_ports(packet.wanted_address, key.protocol);
  }
  if (*owner != context_.worker) return hand_off(packet, *owner);
  if constexpr (Flows<Ip>::kTranslates) {
    if (!locate_alias(context_, inbound_binding<Ip>(descriptor, descriptor.direction), key))
      return DropReason::table_full;
  }
  const Hash hash = flows_.table().hash(key);
  return follow_or_open(descriptor, key, hash, flows_.table().find(key, hash));
}

template <class Ip>
Decision FlowPath<Ip>::follow_or_open(Descriptor& descriptor, const Key& key, const Hash& hash,
                                      Slot slot) {
  return slot != kNoSlot && flows_.recheck(slot) ? follow(descriptor, key, hash, slot)
                                                 : open(descriptor, key, hash, kNoSlot);
}

// ---- A hit

// Everything unusual that can befall a packet with a flow is here, ahead of `pass`.
template <class Ip>
[[gnu::noinline]] Decision FlowPath<Ip>::follow(Descriptor& descriptor, const Key& key,
                                                const Hash& hash, Slot slot) {
  Flow& flow = flows_.table().value(slot);
  const View& view = descriptor.view;
  const Direction direction = descriptor.direction;
  const bool tcp = view.transport == Transport::tcp;
  // The flow's addresses passed the screen when it opened, and vouch for a packet that has the
  // same. That is not so where they would be forgeries from another side or by another way in.
  const bool addressed = is_addressed_to<Ip>(flow, descriptor, direction);
  if (!descriptor.screened) {
    if (!addressed || flow.hairpin || flow.has_extras) {
      if (const auto decision = screen<Ip>(context_, descriptor)) return *decision;
    } else if (tcp) {
      if (const auto bad = screen_tcp(*context_.policy, view); bad != DropReason::none) return bad;
    }
  }
  if (view.transport == Transport::icmp_error) return relay_error(descriptor, key, slot);
  if (replaces(descriptor, flow)) return open(descriptor, key, hash, slot);
  if (flow.standing == Standing::forbidden) {
    flows_.table().refresh(slot, context_.lifetimes.of(key.protocol, flow.tcp.phase()));
    return DropReason::tcp_forbidden;
  }
  if (!addressed) return DropReason::flow_conflict;
  const uint8_t flags = tcp ? control_flags(view.tcp()) : 0;
  if (flags == tcp_flag::kSyn) {
    if (const auto bad = judge_syn(descriptor, key, flow); bad != DropReason::none) return bad;
  }
  const bool spliced = flow.has_extras && flows_.details(flow).spliced;
  Hop hop = context_.policy->hop(direction, flow.hairpin);
  if (hop.mtu == 0) {
    if (has_lost_uplink(descriptor, key, flow)) return open(descriptor, key, hash, slot);
    hop = route(descriptor, key, flow.uplink(), flow.hairpin);
  }
  // NAT64 refuses what only its IPv6 header makes too large, but cannot undo a splice in its quote.
  if (!fits_hop<Ip>(view, hop) || (spliced && is_nat64(context_, key))) {
    // Only a segment that would have passed earns its sender an error, and it changes nothing.
    Flow trial = flow;
    FlowDetails trial_details = flows_.details(flow);
    DropReason bad = DropReason::none;
    const bool checkable = !spliced && !flows_.is_helped(flow) && !flows_.is_stale(flow);
    if (tcp && checkable) bad = reason_for(track(view, flags, direction, trial, &trial_details));
    if (bad == DropReason::none) bad = refuse_hop(descriptor, key, hop);
    if (bad != DropReason::none) return bad;
  }
  if (spliced) return follow_spliced(descriptor, key, slot);
  if (flow.has_extras && flows_.is_helped(flow)) return follow_helped(descriptor, key, slot);
  return pass(*descriptor.packet, view, flags, direction, key, flow, slot);
}

// Whether `follow` would surely bring this TCP segment to `pass`, if it is an ACK, a FIN-ACK or a
// SYN-ACK.
template <class Ip>
bool FlowPath<Ip>::is_ordinary(const View& view, Direction direction, const Flow& flow) const {
  return !(flow.hairpin || flow.has_extras || flow.two_openers) && flow.epoch == context_.epoch &&
         is_addressed_to<Ip>(flow, view, direction) &&
         fits_hop<Ip>(view, context_.policy->hop(direction)) &&
         !(context_.policy->has_syn_proxy() && flow.standing == Standing::finished);
}

// Tracks a packet, and forwards it if the tracker agrees.
template <class Ip>
Decision FlowPath<Ip>::pass(Packet& packet, const View& view, uint8_t flags, Direction direction,
                            const Key& key, Flow& flow, Slot slot) {
  // It is read first, so that the compiler keeps what `is_ordinary` has shown of it.
  const bool hairpin = flow.hairpin;
  const DropReason refusal = count(view, flags, direction, key, flow, slot);
  if (refusal != DropReason::none) [[unlikely]]
    return refusal;
  return forward(packet, view, direction, key, flow, hairpin);
}

// Lets a packet have its effect on its flow. Returns why it must be dropped, or `none`.
template <class Ip>
DropReason FlowPath<Ip>::count(const View& view, uint8_t flags, Direction direction, const Key& key,
                               Flow& flow, Slot slot) {
  if (view.transport == Transport::tcp) {
    const bool may_show_opener = flow.two_openers || flags == tcp_flag::kSyn;
    const TcpCheck check = track(view, flags, direction, flow);
    if (check != TcpCheck::counts) [[unlikely]]
      return reason_for(check);
    if (may_show_opener) [[unlikely]]
      note_syn(flags, direction, slot);
  }
  flows_.note_packet(slot, key, flow, view.protocol, direction);
  return DropReason::none;
}

// Whether a packet starts a new flow with the key of this one. The new flow may come from the other
// end, or by another public address, and the rules judge it as they do any other.
template <class Ip>
bool FlowPath<Ip>::replaces(const Descriptor& descriptor, const Flow& flow) {
  const bool over = flow.standing == Standing::finished || flow.standing == Standing::forbidden;
  if (descriptor.view.transport != Transport::tcp) {
    return !is_addressed_to<Ip>(flow, descriptor, descriptor.direction) &&
           (over || flows_.details(flow).outdated);
  }
  if (!over) return false;
  // An ICMP error finishes a flow without closing it, and then a SYN is only a retry.
  if (flow.standing == Standing::finished && !is_over(flow.tcp)) {
    // Nor has a connection ended whose last data may be lost. Only the SYN proxy cannot wait
    // for that, because it must answer the next SYN itself.
    if (flow.tcp.phase() != TcpPhase::closing || !flows_.details(flow).spliced) return false;
  }
  return control_flags(descriptor.view.tcp()) == tcp_flag::kSyn ||
         (may_bear_cookie(*context_.policy, descriptor) && is_new_cookie(descriptor, flow));
}

// A late copy of the ACK that opened this flow also bears a good cookie, and must not reopen it.
template <class Ip>
[[gnu::noinline]] bool FlowPath<Ip>::is_new_cookie(const Descriptor& descriptor, const Flow& flow) {
  const auto handshake = proxy_.check_cookie(*descriptor.packet, descriptor.view);
  return handshake &&
         (!flows_.details(flow).spliced || handshake->splice.cookie != flows_.splice(flow).cookie);
}

// An error belongs to the flow that it quotes, and neither refreshes nor ends it (RFC 5382 REQ-10).
template <class Ip>
[[gnu::noinline]] Decision FlowPath<Ip>::relay_error(Descriptor& descriptor, const Key& key,
                                                     Slot slot) {
  const Flow& flow = flows_.table().value(slot);
  const Direction direction = descriptor.direction;
  if (flow.standing == Standing::forbidden || !is_addressed_to<Ip>(flow, descriptor, direction)) {
    return DropReason::icmp_no_flow;
  }
  if (const auto bad = check_hop(descriptor, key, flow); bad != DropReason::none) return bad;
  if (!flow.answered && direction != flow.direction && is_refusal(descriptor.view)) {
    flows_.note_refusal(slot);
  }
  if (flow.has_extras && flows_.details(flow).spliced && direction == flow.direction) {
    SynProxy::adjust_quote(descriptor.view, descriptor.quote, flows_.splice(flow));
  }
  if (key.protocol == Protocol::tcp && may_be_shifted(descriptor, flow))
    unshift_quote(descriptor.view, descriptor.quote, flows_.service(flow).ftp);
  if constexpr (Flows<Ip>::kTranslates) {
    if (flow.external == inside_of(key)) {
      // The error's own source is a router's, which an untranslated flow leaves as it is.
      const uint8_t hops = context_.policy->hop(direction).cost;
      if (hops != 0) lower_hop_limit(descriptor.view.ip<Ip>(), hops);
      descriptor.packet->egress = egress_for(direction);
      return Verdict::forward;
    }
    rewrite_quote(descriptor.view, descriptor.quote, inside_end(direction),
                  direction == Direction::outbound ? flow.external : inside_of(key));
  }
  return forward(*descriptor.packet, descriptor.view, descriptor.direction, key, flow,
                 flow.hairpin);
}

// For a segment that counts, if it may show who opens the connection.
template <class Ip>
[[gnu::noinline, gnu::cold]] void FlowPath<Ip>::note_syn(uint8_t flags, Direction direction,
                                                         Slot slot) {
  Flow& flow = flows_.table().value(slot);
  if (flows_.details(flow).midstream && (flags & tcp_flag::kSyn) != 0) {
    const bool answers = (flags & tcp_flag::kAck) != 0;
    flows_.note_opener(slot, answers ? reverse(direction) : direction);
  } else if (flags == tcp_flag::kSyn && direction != flow.direction) {
    flow.two_openers = true;
  }
}

// A SYN from the end that did not open the flow is judged by the rules of its own direction. That
// is either end of a flow that was picked up midstream.
template <class Ip>
[[gnu::noinline]] DropReason FlowPath<Ip>::judge_syn(Descriptor& descriptor, const Key& key,
                                                     const Flow& flow) {
  const Direction direction = descriptor.direction;
  if (direction == flow.direction) return DropReason::none;
  const Ends ends = flows_.ends_of(key, flow);
  const Admission admission =
      flows_.details(flow).midstream
          ? flows_.admission_for(key, direction, inbound_binding<Ip>(descriptor, direction), ends)
          : admit_crossing_syn(context_, key, direction, ends);
  return admission.allows() ? DropReason::none : refuse(descriptor, key, admission, ends);
}

// A trial brings copies of the flow and its details.
template <class Ip>
TcpCheck FlowPath<Ip>::track(const View& view, uint8_t flags, Direction direction, Flow& flow,
                             FlowDetails* trial) {
  const Peer from = sender_of(direction);
  if (!(flow.has_extras && flows_.is_stale(flow)) &&
      context_.policy->traffic() != Traffic::inside_capture) [[likely]] {
    Segment segment = segment_of(view, flags);
    if (segment.has(tcp_flag::kSyn) ? track_syn_ack(flow.tcp, from, segment)
                                    : track_ack(flow.tcp, from, segment)) [[likely]]
      return TcpCheck::counts;
  }
  forget_loads();
  return track_in_full(segment_of(view, flags), from, flow,
                       trial != nullptr ? *trial : flows_.details(flow));
}

template <class Ip>
[[gnu::noinline]] TcpCheck FlowPath<Ip>::track_in_full(Segment segment, Peer from, Flow& flow,
                                                       FlowDetails& details) {
  if (flow.has_extras && flows_.is_stale(flow)) [[unlikely]]
    return relearn(flow, details, flows_.replica(flow), from, segment);
  Peer opener = sender_of(flow.direction);
  if (flow.two_openers && details.midstream) [[unlikely]] {
    // Whoever sent the latest SYN counts as the opener.
    if (flow.tcp.saw(Peer::remote, tcp_seen::kRestart)) opener = Peer::remote;
    if (segment.flags == tcp_flag::kSyn) opener = from;
  }
  if (context_.policy->traffic() == Traffic::inside_capture) [[unlikely]] {
    context_.counters.capture_gaps += skip_capture_gap(flow.tcp, details.syn, from, segment);
  }
  return track_tcp(flow.tcp, details.syn, opener, from, segment);
}

// A connection that the SYN proxy answered. syn_proxy.h draws its handshake.
template <class Ip>
[[gnu::noinline]] Decision FlowPath<Ip>::follow_spliced(Descriptor& descriptor, const Key& key,
                                                        Slot slot) {
  Flow& flow = flows_.table().value(slot);
  Splice& splice = flows_.splice(flow);
  const View& view = descriptor.view;
  const uint8_t flags = control_flags(view.tcp());
  const Peer client = sender_of(flow.direction);
  const bool from_client = descriptor.direction == flow.direction;
  const bool syn = (flags & tcp_flag::kSyn) != 0;
  const bool calling = !splice.connected;

  if (calling && (flags & tcp_flag::kRst) == 0 && (from_client || !syn)) {
    if (from_client) {
      call_server(descriptor, key, flow, SynProxy::Attempt::repeated);
    } else {
      // The server still has an older connection. A reset clears that for the next SYN.
      replier_.complain(*descriptor.packet, view, Complaint::lost_flow);
    }
    return DropReason::syn_proxy;
  }
  if (syn && !from_client && (flags & tcp_flag::kAck) == 0) return DropReason::tcp_state;
  if (from_client && !syn && !calling) {
    SynProxy::adjust_for_server(view, splice, flow.tcp.saw(other(client), tcp_seen::kScaleOffer));
  }
  unshift(descriptor, flow);
  const TcpCheck check = track(view, flags, descriptor.direction, flow);
  if (const DropReason bad = reason_for(check); bad != DropReason::none) return bad;

  if (flows_.is_helped(flow)) {
    const DropReason refusal = help(descriptor, key, Flow(flow));
    slot = flows_.table().find(key);
    if (refusal != DropReason::none) return refusal;
    if (slot == kNoSlot) return DropReason::table_full;
  }
  return pass_spliced(descriptor, key, slot, check);
}

// For a segment that the tracker has passed.
template <class Ip>
Decision FlowPath<Ip>::pass_spliced(Descriptor& descriptor, const Key& key, Slot slot,
                                    TcpCheck check) {
  Flow& flow = flows_.table().value(slot);
  FlowDetails& details = flows_.details(flow);
  Splice& splice = flows_.splice(flow);
  const View& view = descriptor.view;
  const Peer client = sender_of(flow.direction);
  const bool syn = (view.tcp().flags & tcp_flag::kSyn) != 0;
  const bool calling = !splice.connected;
  if (descriptor.direction == flow.direction) {
    if (check == TcpCheck::counts && calling) splice = {.cookie = splice.cookie, .connected = true};
  } else if (syn && check == TcpCheck::counts && !calling) {
    details.spliced = false;  // the client has restarted, and made this handshake itself
    flows_.note_extras(slot);
    flows_.note_change(slot);
  } else if (!calling || check == TcpCheck::counts) {
    if (calling) proxy_.connect(view, splice);
    if (syn) {
      Segment ack = proxy_.complete_handshake(*descriptor.packet, view, splice,
                                              flow.tcp.saw(other(client), tcp_seen::kScaleOffer));
      track_tcp(flow.tcp, details.syn, client, client, ack);
    }
    // The window of a SYN-ACK is not scaled.
    SynProxy::adjust_for_client(view, splice, syn ? 0 : flow.tcp.shift(other(client)));
  }
  if (check == TcpCheck::counts)
    flows_.note_packet(slot, key, flow, key.protocol, descriptor.direction);
  return forward(*descriptor.packet, descriptor.view, descriptor.direction, key, flow,
                 flow.hairpin);
}

template <class Ip>
Decision FlowPath<Ip>::follow_fragment(Descriptor& descriptor, const Key& key,
                                       std::optional<Sequence> tcp_end) {
  const Slot slot = flows_.table().find(key);
  if (slot == kNoSlot || !flows_.recheck(slot)) return DropReason::fragment_timeout;
  Flow& flow = flows_.table().value(slot);
  if (flow.standing == Standing::forbidden) return DropReason::tcp_forbidden;
  if (const auto bad = check_hop(descriptor, key, flow); bad != DropReason::none) return bad;
  if (tcp_end) extend_segment(flow.tcp, sender_of(descriptor.direction), *tcp_end);
  return forward(*descriptor.packet, descriptor.view, descriptor.direction, key, flow,
                 flow.hairpin);
}

// ---- The way out

// For a routed box: gives a packet its next hop, and returns what that asks of it. A hairpin is
// routed in its second pass.
template <class Ip>
[[gnu::noinline]] Hop FlowPath<Ip>::route(const Descriptor& descriptor, const Key& key,
                                          Uplink uplink, bool hairpin) const {
  Hop hop = context_.policy->hop(descriptor.direction, hairpin);
  if (hairpin && descriptor.direction == Direction::outbound) {
    hop.mtu = Hop{}.mtu;
  } else {
    descriptor.packet->next_hop = Topology(context_).next_hop(key, descriptor.direction, uplink);
    hop.mtu = (*context_.routes)[descriptor.packet->next_hop].hop.mtu;
  }
  return hop;
}

// A flow without a handshake never gives up by itself. So when its uplink is dead, its host's next
// packet starts it afresh on another.
template <class Ip>
[[gnu::noinline]] bool FlowPath<Ip>::has_lost_uplink(const Descriptor& descriptor, const Key& key,
                                                     const Flow& flow) const {
  if constexpr (Flows<Ip>::kTranslates) {
    const InterfaceId uplink = flow.uplink().interface;
    if (flow.pin != Pin::required || context_.routes->is_up(uplink) || !flow.holds_mapping ||
        key.protocol == Protocol::tcp || flow.direction != Direction::outbound ||
        descriptor.direction != Direction::outbound) {
      return false;
    }
    const AddressPool* pool = Topology(context_).choose_pool(key.inside, key.remote);
    return pool != nullptr && pool->uplink != uplink;
  }
  return false;
}

template <class Ip>
[[gnu::noinline]] DropReason FlowPath<Ip>::check_hop(const Descriptor& descriptor, const Key& key,
                                                     const Flow& flow) {
  Hop hop = context_.policy->hop(descriptor.direction, flow.hairpin);
  if (hop.mtu == 0) hop = route(descriptor, key, flow.uplink(), flow.hairpin);
  if (fits_hop<Ip>(descriptor.view, hop)) return DropReason::none;
  return refuse_hop(descriptor, key, hop);
}

// For a packet that may not fit its hop. One for an IPv6 host will be larger there, and its sender
// must be told the size that really fits.
template <class Ip>
[[gnu::noinline]] DropReason FlowPath<Ip>::refuse_hop(const Descriptor& descriptor, const Key& key,
                                                      Hop hop) {
  if (descriptor.direction == Direction::inbound && is_nat64(context_, key) && hop.mtu != 0)
    hop.mtu = mtu_for_nat64(*context_.policy, hop) - growth_of(descriptor.view);
  return replier_.check_hop(*descriptor.packet, descriptor.view, hop);
}

// A hairpin takes two passes: it is translated as if it left, and then comes in like any packet
// from outside (RFC 4787 REQ-9). A bridge then sends it back to where it came from.
template <class Ip>
[[gnu::noinline]] void FlowPath<Ip>::turn_round(Packet& packet, Direction direction,
                                                const Key& key) const {
  if constexpr (Flows<Ip>::kTranslates) {
    if (direction == Direction::outbound) {
      packet.sender = key.inside;
      packet.sender_port = key.inside_port;
      packet.next_hop = NextHopId::again;
    } else if (!context_.policy->is_router()) {
      auto& ethernet = header_at<EthernetHeader>(packet.data);
      std::swap(ethernet.source, ethernet.destination);
    }
  }
}

template <class Ip>
Decision FlowPath<Ip>::forward(Packet& packet, const View& view, Direction direction,
                               const Key& key, const Flow& flow, bool hairpin) const {
  const uint8_t hops = context_.policy->hop(direction, hairpin).cost;
  packet.egress = egress_for(direction);  // a next hop's interface takes its place later
  const uint16_t mss = context_.policy->mss_limit(Ip::kFamily);
  if (mss != Policy::kAnyMss && view.transport == Transport::tcp &&
      (view.tcp().flags & tcp_flag::kSyn) != 0) [[unlikely]] {
    clamp_mss(view, is_nat64(context_, key) ? context_.policy->mss_limit(Family::ipv6) : mss);
  }
  if (hairpin) [[unlikely]]
    turn_round(packet, direction, key);
  translate(view, direction, key, flow, hops);
  return Verdict::forward;
}

template class FlowPath<Ipv4>;
template class FlowPath<Ipv6>;

}  // namespace cuckoowall
