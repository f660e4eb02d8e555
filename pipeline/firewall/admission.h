#pragma once

// Whether the rules let a flow exist. They are asked when it opens, and again after each reload.

#include "pipeline/routing/topology.h"

namespace cuckoowall {

struct Admission {
  Action action = Action::drop;
  RuleId rule = kNoRule;
  bool by_peer = false;  // address-dependent filtering admitted it

  bool allows() const { return action == Action::allow; }
};

template <class Ip>
RuleId first_match(const Classifier<Ip>& rules, const FlowKey<Ip>& key, Direction direction,
                   Ends ends) {
  if (rules.empty()) return kNoRule;
  const uint16_t inside = key.inside_port.value();
  const uint16_t remote = key.remote_port.value();
  return rules.first_match(direction == Direction::outbound
                               ? RuleQuery<Ip>{key.inside, key.remote, inside, remote, key.protocol,
                                               ends.inside, ends.remote}
                               : RuleQuery<Ip>{key.remote, key.inside, remote, inside, key.protocol,
                                               ends.remote, ends.inside});
}

// The rules see the IPv6 host, and the remote host's IPv4 address.
[[gnu::noinline]] inline RuleId first_nat64_match(const Context& context, const FlowKey<Ipv4>& key,
                                                  Direction direction, Ends ends) {
  const FlowKey<Ipv6> seen{context.aliases->host_of(key.inside), Ipv6::of(key.remote.number()),
                           key.inside_port, key.remote_port,
                           key.protocol == Protocol::icmp ? Protocol::icmpv6 : key.protocol};
  return first_match(context.policy->nat64_classifier(direction), seen, direction, ends);
}

template <class Ip>
RuleId first_match(const Context& context, const FlowKey<Ip>& key, Direction direction, Ends ends) {
  if constexpr (Ip::kFamily == Family::ipv4) {
    if (is_nat64(context, key)) [[unlikely]]
      return first_nat64_match(context, key, direction, ends);
  }
  return first_match(context.policy->classifier<Ip>(rule_direction(ends.realm, direction)), key,
                     direction, ends);
}

// The first matching rule decides. If none matches, a forward admits an inbound flow, a mapping
// does as its filtering says (RFC 4787 section 5), and anything else gets the default.
//
// `bound` is how an inbound flow reached its host, and `knows_peer()` says whether that inside
// endpoint talks to this remote address.
template <class Ip>
Admission admit(const Context& context, const FlowKey<Ip>& key, Direction direction,
                const Bound& bound, Ends ends, auto&& knows_peer) {
  const Policy& policy = *context.policy;
  if (const RuleId rule = first_match(context, key, direction, ends); rule != kNoRule) {
    return {policy.action_of(rule), rule};
  }
  const Config& config = policy.config();
  const Action fallback = config.firewall.default_action[rule_direction(ends.realm, direction)];
  if (direction == Direction::outbound) return {fallback};
  if (bound.binding == Binding::forward) {
    return {Action::allow, static_cast<RuleId>(config.rules.size() + bound.index)};
  }
  if (bound.binding != Binding::mapping) return {fallback};
  if (config.nat->filtering == Filtering::endpoint_independent) return {Action::allow};
  if (config.nat->filtering == Filtering::address && knows_peer()) {
    return {.action = Action::allow, .by_peer = true};
  }
  return {fallback == Action::reject ? Action::reject : Action::drop};
}

// Judges a SYN that travels against the direction of its flow, as in a simultaneous open. The
// inside host's own SYN has asked for an inbound one (RFC 5382 REQ-2), so only a rule refuses that.
template <class Ip>
Admission admit_crossing_syn(const Context& context, const FlowKey<Ip>& key, Direction direction,
                             Ends ends) {
  Admission admission = admit(context, key, direction, {}, ends, [] { return false; });
  if (rule_direction(ends.realm, direction) == RuleDirection::inbound &&
      admission.rule == kNoRule) {
    admission.action = Action::allow;
  }
  return admission;
}

// A connection that is picked up midstream may really have been opened from the outside. This gives
// the inbound rule that would have refused it then, if there is one.
//
// A rule that names no address or port matches the replies of every outbound connection too. It
// counts only where the inside end looks like the server, by having the lower port.
template <class Ip>
RuleId rule_against_pick_up(const Context& context, const FlowKey<Ip>& key, Ends ends) {
  const Policy& policy = *context.policy;
  const RuleId id = first_match(context, key, Direction::inbound, ends);
  if (id == kNoRule || policy.action_of(id) == Action::allow) return kNoRule;
  const Rule& rule = policy.config().rules[id];
  const bool names_nothing = rule.source.empty() && rule.destination.empty() &&
                             rule.source_ports.empty() && rule.destination_ports.empty();
  return names_nothing && key.inside_port.value() > key.remote_port.value() ? kNoRule : id;
}

template <class Ip>
[[gnu::noinline]] void log_match(Context& context, const FlowKey<Ip>& key, Direction direction,
                                 Admission admission, Ends ends) {
  Event event{.time = context.now,
              .kind = EventKind::rule_match,
              .protocol = key.protocol,
              .inside = real_endpoint(context, key),
              .remote = {key.remote, key.remote_port.value()},
              .direction = direction,
              .realm = key.realm(),
              .inside_interface = ends.inside,
              .remote_interface = ends.remote,
              .action = admission.action};
  context.policy->rule_name(admission.rule).copy(event.rule.data(), kMaxNameLength);
  context.events->record(event);
}

// Counts the rule's hit, and logs it if the rule asks for that.
template <class Ip>
void note_match(Context& context, const FlowKey<Ip>& key, Direction direction,
                const Admission& admission, Ends ends) {
  if (admission.rule == kNoRule) return;
  ++context.counters.rule_hits[admission.rule];
  if (context.events != nullptr && context.policy->logs(admission.rule))
    log_match(context, key, direction, admission, ends);
}

}  // namespace cuckoowall
