#pragma once

// The members of Flows that turn a flow into a FlowInfo, for listings, state files and peers, and
// back again. Only flows.cpp includes this.

#include <algorithm>

#include "pipeline/flows/flows.h"

namespace cuckoowall {

template <class Ip>
FlowImage<Ip> Flows<Ip>::image_of(Slot slot) const {
  const Key& key = table_.key(slot);
  const Flow& flow = table_.value(slot);
  const FlowDetails& more = details(flow);
  return {key,
          flow,
          more.syn,
          more.midstream,
          more.in_block && !is_tunnel(key.protocol),
          Ticks(table_.remaining(slot))};
}

template <class Ip>
[[gnu::noinline]] FlowInfo Flows<Ip>::describe(Slot slot) const {
  FlowInfo info = describe_without_rule(slot);
  // Asking again costs less than a place to keep it.
  info.rule = readmit(table_.key(slot), table_.value(slot)).rule;
  return info;
}

template <class Ip>
[[gnu::noinline]] FlowInfo Flows<Ip>::describe_without_rule(Slot slot) const {
  const Key& key = table_.key(slot);
  const Flow& flow = table_.value(slot);
  FlowInfo info = image_of(slot).info();
  info.tuple.inside = real_endpoint(context_, key);
  info.time_left -=
      std::chrono::floor<std::chrono::seconds>(context_.now.time_since_epoch() % Ticks(1));
  if (context_.sharing != nullptr) info.peer = replica(flow).peer;
  if (info.peer != kNoNode && !is_pinhole(key)) {
    // A copy's timer is held. This is the time that it would get if its peer died now.
    info.time_left = std::min(
        info.time_left, timeout_of(context_.config().timeouts, key.protocol, flow.tcp.phase()));
  }
  const Ends ends = ends_of(key, flow);
  info.inside_interface = ends.inside;
  info.remote_interface = ends.remote;
  if (context_.policy->is_routed())
    info.remote_interface_tag = context_.policy->tag_of(ends.remote);
  const FlowDetails& more = details(flow);
  if constexpr (kTranslates) {
    info.in_block =
        flow.holds_mapping && mappings_.blocks().holds(hosts_[more.host], info.external.port);
  }
  if (more.has_service) {
    const Service& its = services_[flow.id];
    info.by_pinhole = its.by_pinhole;
    if (its.helped && key.protocol == Protocol::tcp) info.ftp = its.ftp;
    if (is_pinhole(key)) {
      info.pinhole = its.pinhole;
      info.direction = key.inside_port == Be16{} ? Direction::outbound : Direction::inbound;
    }
  }
  if (more.spliced) info.splice = splice(flow);
  return info;
}

// A port that was logged singly cannot go on in a block, nor the reverse, or the log would have a
// start without an end. Only Linux's own ports are logged singly among blocks.
template <class Ip>
bool Flows<Ip>::has_other_port_plan(const FlowInfo& info) const {
  const uint32_t index = context_.public_map().pool_index_of(info.external.address.v4());
  if (!info.mapped || is_tunnel(info.tuple.protocol) || index == PublicMap::kNotPooled)
    return false;
  const bool has_blocks = context_.pool->blocks(index) != nullptr;
  return info.in_block != has_blocks && (info.in_block || info.tuple.realm != Realm::local);
}

template <class Ip>
Restored Flows<Ip>::restore(const FlowInfo& info) {
  Slot slot = kNoSlot;
  const Restored result = restore(info, slot);
  if (slot != kNoSlot && context_.sharing != nullptr) share_restored(slot);
  return result;
}

// Boxes that could not hear each other may have given one host two public addresses, or one inside
// endpoint two ports. So that neither's flows are lost, the host then gets a further record. It
// goes behind the first, which new flows still use.
template <class Ip>
HostId Flows<Ip>::join_host_of_restored(const Key& key, const Opening& opening) {
  if constexpr (kTranslates) {
    if (opening.binding != Binding::mapping) return join_routed_host(key, opening);
    const Ip subscriber = subscriber_of(context_, key);
    HostId* link = &hosts_.chain_of(subscriber);
    HostId best = kNoHost;
    for (HostId id = hosts_.find(subscriber, *link); id != kNoHost;
         id = hosts_.find(subscriber, *link)) {
      const Host<Ip>& host = hosts_[id];
      link = &hosts_[id].next;
      if (host.ports != 0 && host.paired != opening.external.address) continue;
      const auto port = is_tunnel(key.protocol) ? std::nullopt : mappings_.port_of({id, key});
      if (port == opening.external.port && host.ports != 0)
        return hosts_.add_flow(subscriber, *link, id);
      if (!port &&
          (best == kNoHost || mappings_.blocks().holds(host, opening.external.port.value())))
        best = id;
    }
    return hosts_.add_flow(subscriber, *link, best);
  }
  return join_routed_host(key, opening);
}

// It sets `restored` only if the flow can carry packets.
template <class Ip>
Restored Flows<Ip>::restore(const FlowInfo& info, Slot& restored) {
  const Policy& policy = *context_.policy;
  if (has_other_port_plan(info) || info.tuple.is_pinhole() != info.pinhole.has_value() ||
      (info.pinhole && info.tuple.realm != Realm::transit)) {
    return Restored::denied;
  }
  const Direction direction = info.pinhole ? Direction::outbound : info.direction;
  const Service its{.by_pinhole = info.by_pinhole, .pinhole = info.pinhole.value_or(Pinhole{})};
  Key key = key_of<Ip>(info.tuple);
  const std::optional<InterfaceId> remote = policy.interface_tagged(info.remote_interface_tag);
  if (key.realm() == Realm::local) {
    if (!remote || !policy.has_kernel(*remote)) return Restored::denied;
    key.make_local(*remote);
  }
  const Hash hash = table_.hash(key);
  Flow saved{.direction = direction,
             .holds_mapping = info.mapped,
             .hairpin = key.realm() != Realm::local && policy.find_public(key.remote) != nullptr,
             .known_peer = info.known_peer && direction == Direction::inbound,
             .two_openers = info.midstream || info.simultaneous};
  if constexpr (kTranslates) {
    saved.external = {info.external.address.v4(), Be16::of(info.external.port)};
  }
  if (remote && side_of(*remote) == Side::outside) saved.set_uplink({*remote});
  saved.set_uplink(current_uplink(key, saved));
  const bool was_forbidden = info.standing == Standing::forbidden;
  const Admission admission = was_forbidden ? Admission{} : readmit(key, saved, &its);
  const bool allowed = admission.allows();
  if (!allowed &&
      (!must_remember(key, direction) || (was_forbidden && would_admit_anew(key, saved)))) {
    return Restored::denied;
  }
  if (table_.is_full() && info.peer != kNoNode && !is_dispensable(info.standing)) {
    if (const FlowId victim = victims_.next(); victim != kNoFlow) evict(victim);
  }
  if (table_.is_full() || table_.find(key, hash) != kNoSlot) return Restored::no_room;

  Opening opening{.direction = direction,
                  .binding = allowed && info.mapped ? Binding::mapping : Binding::untranslated,
                  .external = saved.external,
                  .hairpin = saved.hairpin,
                  .known_peer = saved.known_peer || admission.by_peer,
                  .routed = true,
                  .ends = {.realm = key.realm()},
                  .uplink = saved.uplink()};
  HostId host = kNoHost;
  const RuleDirection course = rule_direction(key.realm(), direction);
  if (allowed &&
      (info.mapped || course == RuleDirection::outbound || course == RuleDirection::internal)) {
    host = join_host_of_restored(key, opening);
  }
  if constexpr (kTranslates) {
    if (opening.binding == Binding::mapping &&
        !mappings_.restore({host, key}, key, hosts_[host], saved.external, direction,
                           info.in_block)) {
      hosts_.remove_flow(host);
      return Restored::no_room;
    }
    opening.in_block = opening.binding == Binding::mapping &&
                       (hosts_[host].first_block != 0 || is_tunnel(key.protocol));
  }
  const auto left = std::clamp<std::chrono::seconds>(info.time_left, {}, std::chrono::hours(25));
  uint16_t lifetime = lifetime_of(left, context_.now);
  if (!info.pinhole)
    lifetime = std::min(lifetime, context_.lifetimes.of(key.protocol, info.tcp.phase()));
  const Slot slot = opened(key, hash, opening, host, lifetime);
  if (slot == kNoSlot) return Restored::no_room;

  Flow& flow = table_.value(slot);
  flow.tcp = info.tcp;
  flow.answered = info.answered;
  if (!allowed) {
    forbid(slot);
    return was_forbidden ? Restored::yes : Restored::denied;
  }
  restore_extras(slot, info);
  restored = slot;
  return Restored::yes;
}

template <class Ip>
void Flows<Ip>::restore_extras(Slot slot, const FlowInfo& info) {
  if (info.pinhole) {
    const Standing waiting =
        is_dispensable(info.standing) ? Standing::unproven : Standing::unanswered;
    return make_pinhole(slot, *info.pinhole, info.pinhole->is_lease() ? Standing::live : waiting);
  }
  const Key& key = table_.key(slot);
  Flow& flow = table_.value(slot);
  flow.two_openers = info.midstream || info.simultaneous;
  FlowDetails& more = details(flow);
  more.syn = info.syn;
  more.midstream = info.midstream;
  more.on_link = is_on_link(key) && !is_nat64(context_, key);
  more.outdated = is_outdated(key, flow);
  more.spliced = info.splice.has_value();
  if (info.splice) splice(flow) = *info.splice;
  if (info.by_pinhole) service(flow).by_pinhole = true;
  if (info.ftp) service(flow).ftp = *info.ftp;
  if (info.ftp ||
      (key.protocol == Protocol::udp && wants_helper(context_.config(), key, flow.direction)))
    service(flow).helped = true;
  note_extras(slot);
  changed(
      key, flow,
      key.protocol == Protocol::tcp ? tcp_standing(key, flow, flow.tcp.phase()) : info.standing);
}

}  // namespace cuckoowall
