#pragma once

// The members of Flows that hold an existing flow against the rules in force: after a reload, and
// when it comes from a state file. Only flows.cpp includes this.

#include <algorithm>

#include "pipeline/flows/flows.h"

namespace cuckoowall {

template <class Ip>
void Flows<Ip>::start_recheck(const Timeouts& earlier, Doomed doomed, Reach reach) {
  doom_reaches_ = reach;
  earlier_timeouts_ = earlier;
  doomed_ = std::move(doomed);
  unchecked_ = table_.size();
  recheck_cursor_ = {};
}

// Goes round until the count is zero, because inserts may move a flow behind the cursor.
template <class Ip>
void Flows<Ip>::recheck_some(size_t flows) {
  constexpr size_t kBuckets = 4;
  constexpr size_t kStepsPerFlow = 16;  // an empty stretch costs far less than a flow
  for (size_t work = 0; unchecked_ != 0 && work < flows * kStepsPerFlow; ++work) {
    const bool more = table_.scan(recheck_cursor_, kBuckets, [&](Slot slot) {
      recheck(slot);
      work += kStepsPerFlow;
    });
    if (!more) recheck_cursor_ = {};
    table_.sweep(kBuckets, on_expiry());  // the scan passes over expired flows
  }
}

template <class Ip>
[[gnu::noinline]] bool Flows<Ip>::recheck_now(Slot slot) {
  const Key& key = table_.key(slot);
  Flow& flow = table_.value(slot);
  flow.epoch = context_.epoch;
  --unchecked_;
  ++context_.counters.flows_rechecked;
  const auto revoke = [&] {
    doom_reaches_ == Reach::all_boxes ? end_everywhere(slot) : end(slot);
    ++context_.counters.flows_revoked;
    return false;
  };
  if (doomed_) return !doomed_(describe(slot)) || revoke();

  flow.set_uplink(current_uplink(key, flow));
  if (flow.standing == Standing::forbidden) {
    if (must_remember(key, flow.direction) && !would_admit_anew(key, flow) && retime(slot)) {
      return true;
    }
    end(slot);
    return false;
  }
  const Admission admission = readmit(key, flow);
  // When a pool or a network moves to another box, its flows must live on there.
  if (!admission.allows() && context_.sharing != nullptr && key.realm() != Realm::local &&
      (!current_binding(key, flow) || !has_valid_addresses(key, flow))) {
    stop_sharing(key, flow, Ending::handed_over);
  }
  if (!admission.allows() && must_remember(key, flow.direction)) {
    forbid(slot);
    ++context_.counters.flows_revoked;
    return true;
  }
  if (!admission.allows() || has_moved_to_forward(key, flow) || !retime(slot)) {
    return revoke();
  }
  if (admission.by_peer) flow.known_peer = true;
  if constexpr (kTranslates) mappings_.add_peer(key, flow);
  if (const bool outdated = is_outdated(key, flow); outdated || flow.has_extras) {
    details(flow).outdated = outdated;
    note_extras(slot);
  }
  if (context_.policy->has_host_limits() && is_dispensable(flow.standing) &&
      !details(flow).in_host_queue && details(flow).host != kNoHost) {
    requeue(key, flow);  // the limits are new
  }
  return true;
}

// A reload may have tied the flow's public address to an uplink, or have taken its uplink away.
template <class Ip>
Uplink Flows<Ip>::current_uplink(const Key& key, const Flow& flow) const {
  const Policy& policy = *context_.policy;
  Uplink uplink = flow.uplink();
  if (!policy.config().has(uplink.interface)) uplink = {policy.first_uplink()};
  if constexpr (kTranslates) {
    if (key.realm() != Realm::transit || flow.external == inside_of(key)) return uplink;
    // An address that Linux has just lost is in no pool. It stays with the uplink that had it.
    if (uplink.pin == Pin::required && policy.is_lingering(flow.external.address)) return uplink;
    return Topology(context_).uplink_for(flow.external.address, flow.direction, uplink.interface);
  }
  return uplink;
}

template <class Ip>
Ends Flows<Ip>::ends_of(const Key& key, const Flow& flow) const {
  if (!context_.policy->is_routed()) return {};
  const Topology topology(context_);
  if (key.realm() == Realm::local) {
    if (is_on_link(key)) return {.remote = key.link(), .realm = Realm::local};
    const bool inside = side_of(key.link()) == Side::inside;
    return {.remote = inside ? topology.interface_of(key.remote) : flow.uplink().interface,
            .realm = Realm::local};
  }
  Ends ends{topology.interface_of(key.inside), flow.uplink().interface, key.realm()};
  if (key.realm() == Realm::internal) {
    ends.remote = topology.interface_of(key.remote);
  } else if (flow.direction == Direction::outbound && flow.hairpin) {
    if constexpr (kTranslates) ends.remote = topology.interface_of_public(key.remote);
  } else if (flow.direction == Direction::outbound) {
    const NextHopId id = topology.next_hop(key, Direction::outbound, flow.uplink());
    if (id >= NextHopId::first_real) ends.remote = (*context_.routes)[id].interface;
  }
  return ends;
}

// How the remote host's packets would reach this flow under the rules in force, if they would.
template <class Ip>
std::optional<Bound> Flows<Ip>::current_binding(const Key& key, const Flow& flow) const {
  if constexpr (kTranslates) {
    const PublicMap& map = context_.public_map();
    if (flow.hairpin != (map.find(key.remote) != nullptr)) return {};
    if (key.realm() == Realm::internal) return Bound{};
    if (flow.external == inside_of(key)) {
      if (flow.holds_mapping || bind_outbound(context_, key).binding != Binding::untranslated)
        return {};
    } else if (flow.holds_mapping && is_tunnel(key.protocol)) {
      const uint32_t index = map.pool_index_of(flow.external.address);
      if (index == PublicMap::kNotPooled || !map.has_tunnels()) return {};
      const AddressPool* pool = context_.policy->use_of(index).pool;
      if (pool != nullptr && !pool->portless) return {};
    } else {
      Key as_sent = key;
      as_sent.inside = flow.external.address;
      as_sent.inside_port = flow.external.port;
      Bound bound = map.inbound(as_sent);
      if (bound.binding == Binding::forward && is_alias(bound.endpoint.address))
        bound.endpoint.address =
            context_.aliases->find(context_.config().forwards[bound.index].internal.v6());
      const bool same =
          flow.holds_mapping
              ? bound.binding == Binding::mapping &&
                    context_.policy->may_hold(bound.index, flow.external.port.value(), key.inside)
              : bound.endpoint == inside_of(key);
      return same ? std::optional(bound) : std::nullopt;
    }
  }
  return Bound{};
}

// A packet that finds a flow is not screened, so this must refuse whatever addresses the screen
// would. Flows on the link are the exception: each of their packets is screened.
template <class Ip>
bool Flows<Ip>::has_valid_addresses(const Key& key, const Flow& flow) const {
  const Policy& policy = *context_.policy;
  const bool nat64 = is_nat64(context_, key);
  if (is_on_link(key) && !nat64 && !is_pinhole(key))
    return policy.filters_link_traffic(Ip::kFamily);
  // Linux's routes come and go, so where they tell what is inside, each packet's source is checked.
  const Topology topology(context_);
  const auto may_be_inside = [&](const auto& host) {
    return policy.learns_inside() || topology.is_inside(host);
  };
  const bool valid_remote = key.realm() == Realm::internal
                                ? policy.has_internal() && may_be_inside(key.remote)
                                : !topology.is_inside(key.remote);
  const bool valid_inside = visit_address(real_endpoint(context_, key).address, [&](auto host) {
    return may_be_inside(host) && !policy.is_own(host);
  });
  return valid_inside && valid_remote && (flow.hairpin || !policy.is_own(key.remote));
}

template <class Ip>
Admission Flows<Ip>::readmit_local(const Key& key, const Flow& flow) const {
  const Ends ends = ends_of(key, flow);
  if (!context_.policy->has_kernel(ends.remote) || flow.holds_mapping != shares_port(key))
    return {};
  if constexpr (kTranslates) {
    const PublicMap& map = context_.public_map();
    if (flow.holds_mapping && !is_tunnel(key.protocol) &&
        (flow.external.address != key.inside ||
         !context_.config().nat->ports.contains(flow.external.port.value()) ||
         map.is_forwarded(*map.find(key.inside), key.protocol, flow.external.port.value()))) {
      return {};
    }
  }
  if (flow.direction == Direction::outbound) return {Action::allow};
  return admission_for(key, Direction::inbound, {}, ends);
}

// The rules are asked about each flow that comes through a pinhole, and not about the pinhole.
template <class Ip>
Admission Flows<Ip>::readmit_pinhole(const Key& key, const Flow& flow, PinholeUse use) const {
  const FirewallConfig& firewall = context_.config().firewall;
  bool offered = use == PinholeUse::ftp ? firewall.ftp_helper : firewall.tftp_helper;
  if (Pinhole{use}.is_lease()) {
    offered = false;
    if constexpr (kTranslates) {
      const AddressPool* pool =
          context_.config().nat ? Topology(context_).choose_pool(key.inside, key.remote) : nullptr;
      offered = pool != nullptr && pool->pcp;
    }
  }
  const bool is_bound =
      key.inside_port == Be16{} ? !flow.holds_mapping : current_binding(key, flow).has_value();
  return {offered && is_bound && has_valid_addresses(key, flow) ? Action::allow : Action::drop};
}

template <class Ip>
Admission Flows<Ip>::readmit(const Key& key, const Flow& flow, const Service* service) const {
  if (key.realm() == Realm::local) return readmit_local(key, flow);
  if (is_pinhole(key)) return readmit_pinhole(key, flow, service->pinhole.use);
  const std::optional<Bound> bound = current_binding(key, flow);
  if (!bound || !has_valid_addresses(key, flow)) return {};
  const Ends ends = ends_of(key, flow);
  // An inbound flow outlives the outbound one that made its sender known.
  Admission admission = admit(context_, key, flow.direction, *bound, ends, [&] {
    if constexpr (kTranslates) return flow.known_peer || mappings_.knows_peer(key);
    return false;
  });
  // Likewise, it outlives its pinhole.
  if (service != nullptr && service->by_pinhole && admission.rule == kNoRule &&
      context_.policy->has_pinholes())
    admission.action = Action::allow;
  if (!flow.two_openers || !admission.allows()) return admission;
  // Either end may have opened it, so the other direction's rules have their say too.
  const bool refused =
      rule_direction(key.realm(), flow.direction) == RuleDirection::outbound
          ? rule_against_pick_up(context_, key, ends) != kNoRule
          : !admit_crossing_syn(context_, key, reverse(flow.direction), ends).allows();
  return refused ? Admission{} : admission;
}

// A forward has been added for this flow's inside endpoint. While the flow lasted, its remote host
// could not use that forward.
template <class Ip>
bool Flows<Ip>::has_moved_to_forward(const Key& key, const Flow& flow) const {
  if constexpr (kTranslates) {
    if (key.realm() != Realm::transit ||
        (flow.direction == Direction::inbound && !flow.holds_mapping)) {
      return false;
    }
    return bind_outbound(context_, key).binding == Binding::forward &&
           current_binding(key, flow)->binding != Binding::forward;
  }
  return false;
}

// A new static or exemption leaves running flows as they are. But where no handshake is lost by it,
// the flow gives way if its remote host starts to use the new address.
template <class Ip>
bool Flows<Ip>::is_outdated(const Key& key, const Flow& flow) const {
  if constexpr (kTranslates) {
    return key.realm() == Realm::transit && key.protocol != Protocol::tcp && flow.holds_mapping &&
           bind_outbound(context_, key).binding != Binding::mapping;
  }
  return false;
}

// Whether `tcp_midstream` could take the server's next segment for a new outbound connection.
template <class Ip>
bool Flows<Ip>::must_remember(const Key& key, Direction direction) const {
  return key.protocol == Protocol::tcp &&
         rule_direction(key.realm(), direction) == RuleDirection::inbound &&
         context_.config().firewall.tcp_midstream == Midstream::yes;
}

// Whether a SYN from this remote host would be let through to this inside endpoint.
template <class Ip>
bool Flows<Ip>::would_admit_anew(const Key& key, const Flow& flow) const {
  Bound bound;
  if constexpr (kTranslates) bound = bind_outbound(context_, key);
  return bound.binding != Binding::mapping &&
         admission_for(key, Direction::inbound, bound, ends_of(key, flow)).allows();
}

// The flow gives back all that it holds but its slot, where it stops the connection's segments.
template <class Ip>
void Flows<Ip>::forbid(Slot slot) {
  const Key& key = table_.key(slot);
  Flow& flow = table_.value(slot);
  if (context_.sharing != nullptr) stop_sharing(key, flow, Ending::over);
  give_back(key, flow, mapping_of(key, flow));
  FlowDetails& more = details(flow);
  more = {.bucket = more.bucket, .tag = more.tag};
  flow.standing = Standing::forbidden;
  flow.routine = flow.holds_mapping = flow.hairpin = false;
  flow.known_peer = flow.two_openers = false;
  flow.has_extras = true;
  if constexpr (kTranslates) flow.external = inside_of(key);
  enqueue(key, flow, flow.standing);
}

// Applies a changed timeout to the time for which the flow has already been idle. Returns whether
// any of it is left.
template <class Ip>
bool Flows<Ip>::retime(Slot slot) {
  const Protocol protocol = table_.key(slot).protocol;
  const TcpPhase phase = table_.value(slot).tcp.phase();
  const auto timeout = timeout_of(context_.config().timeouts, protocol, phase);
  const auto shorter_by = timeout_of(earlier_timeouts_, protocol, phase) - timeout;
  if (shorter_by.count() == 0 || is_pinhole(table_.key(slot))) return true;
  if (table_.remaining(slot) > lifetime_of(timeout + shorter_by, context_.now) + 1 &&
      context_.sharing != nullptr && replica(table_.value(slot)).peer != kNoNode) {
    return true;  // its peer keeps its time
  }
  const int64_t left = table_.remaining(slot) - std::chrono::floor<Ticks>(shorter_by).count();
  if (left > 0)
    table_.refresh(slot, std::min<int64_t>(left, context_.lifetimes.of(protocol, phase)));
  return left > 0;
}

}  // namespace cuckoowall
