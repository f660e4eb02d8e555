#pragma once

// The members of Flows that hold an existing flow against the rules in force: after a reload, and
// when it comes from a state file.

#include <algorithm>

#include "pipeline/flows.h"

namespace cuckoowall {

template <class Ip>
void Flows<Ip>::start_recheck(Doomed doomed) {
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
    table_.sweep(kBuckets, on_end());  // the scan passes over expired flows
  }
}

template <class Ip>
bool Flows<Ip>::recheck(Slot slot) {
  Flow& flow = table_.value(slot);
  if (flow.epoch == context_.epoch) return true;
  if (doomed_ ? doomed_(describe(slot)) : !readmit(table_.key(slot), flow)) {
    end(slot);
    ++context_.counters.flows_revoked;
    return false;
  }
  flow.epoch = context_.epoch;
  --unchecked_;
  if constexpr (kTranslates) mappings_.add_peer(table_.key(slot), flow);
  return true;
}

// How the remote host's packets would reach this flow under the rules in force, if they would.
template <class Ip>
std::optional<Bound> Flows<Ip>::current_binding(const Key& key, const Flow& flow) const {
  if constexpr (kTranslates) {
    const PublicMap& map = context_.public_map();
    if (flow.hairpin != (map.find(key.remote) != nullptr)) return {};
    if (flow.external == inside_of(key)) {
      if (flow.holds_mapping || map.outbound(key).binding != Binding::untranslated) return {};
    } else {
      Key as_sent = key;
      as_sent.inside = flow.external.address;
      as_sent.inside_port = flow.external.port;
      const Bound bound = map.inbound(as_sent);
      const bool same =
          flow.holds_mapping ? bound.binding == Binding::mapping : bound.endpoint == inside_of(key);
      return same ? std::optional(bound) : std::nullopt;
    }
  }
  return Bound{};
}

template <class Ip>
[[gnu::noinline]] bool Flows<Ip>::readmit(const Key& key, Flow& flow) const {
  const AddressSet& networks = context_.config().networks;
  if (!networks.contains(key.inside) || networks.contains(key.remote)) return false;
  const std::optional<Bound> bound = current_binding(key, flow);
  if (!bound) return false;
  // An inbound flow outlives the outbound one that made its sender known. A saved flow has lost
  // `known_peer`, and assuming it would keep strangers' flows when a restart tightens the rules.
  const Admission admission = admit(*context_.policy, key, flow.opener, *bound, [&] {
    if constexpr (kTranslates) return flow.known_peer || mappings_.knows_peer(key);
    return false;
  });
  flow.rule = admission.rule;
  if (admission.by_peer) flow.known_peer = true;
  return admission.action == Action::allow;
}

template <class Ip>
Restored Flows<Ip>::restore(const FlowInfo& info) {
  const Key key = key_of<Ip>(info.tuple);
  Flow flow{.opener = origin_of(info.direction), .answered = info.answered, .tcp = info.tcp};
  if constexpr (kTranslates) {
    flow.external = {info.external.address.v4(), Be16::of(info.external.port)};
    flow.hairpin = context_.public_map().find(key.remote) != nullptr;
    flow.holds_mapping = info.mapped;
  }
  if (!readmit(key, flow)) return Restored::denied;
  if (context_.policy->owner_of(info.tuple) != context_.worker ||
      (flow.holds_mapping && !mappings_.layout().owns(info.external.port))) {
    return Restored::wrong_worker;
  }
  const cuckoopp::Hash hash = table_.hash(key);
  if (table_.is_full() || table_.find(key, hash) != kNoSlot) return Restored::no_room;

  bool taken = false;
  hosts_.update(key.inside, [&](Host& host) {
    taken = true;
    if constexpr (kTranslates) taken = !flow.holds_mapping || mappings_.claim(key, host, flow);
    host.flows += taken && flow.opener == Side::inside;
  });
  const auto left = std::clamp<std::chrono::seconds>(info.time_left, {}, std::chrono::hours(25));
  const uint16_t lifetime = std::min(lifetime_of(left, context_.now),
                                     context_.lifetimes.of(key.protocol, flow.tcp.phase));
  return taken && insert(key, hash, flow, lifetime) == DropReason::none ? Restored::yes
                                                                        : Restored::no_room;
}

}  // namespace cuckoowall
