#pragma once

// Whether a flow may exist: asked when it opens, and again after each reload.

#include "pipeline/context.h"

namespace cuckoowall {

struct Admission {
  Action action = Action::drop;
  RuleId rule = kNoRule;
  bool by_peer = false;  // address-dependent filtering admitted it
};

template <class Ip>
RuleQuery<Ip> rule_query(const FlowKey<Ip>& key, Side opener) {
  const uint16_t inside = key.inside_port.value();
  const uint16_t remote = key.remote_port.value();
  if (opener == Side::inside) return {key.inside, key.remote, inside, remote, key.protocol};
  return {key.remote, key.inside, remote, inside, key.protocol};
}

// For a flow that matches no rule. A forward admits an inbound one, a mapping does as its filtering
// says (RFC 4787 section 5), and anything else gets the default. `bound` is how an inbound flow
// reached its host, and `knows_peer()` whether that endpoint talks to this address.
Admission admit_by_default(const Config& config, Side opener, const Bound& bound,
                           auto&& knows_peer) {
  const Action fallback = config.firewall.default_action[direction_from(opener)];
  if (opener == Side::inside) return {fallback};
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

// The first matching rule decides.
template <class Ip>
Admission admit(const Policy& policy, const FlowKey<Ip>& key, Side opener, const Bound& bound,
                auto&& knows_peer) {
  const RuleId rule = policy.classifier<Ip>(opener).first_match(rule_query(key, opener));
  if (rule != kNoRule) return {policy.action_of(rule), rule};
  return admit_by_default(policy.config(), opener, bound, knows_peer);
}

// Counts the rule's hit, and logs it if the rule asks for that.
template <class Ip>
void note_match(Context& context, const FlowKey<Ip>& key, Side opener, const Admission& admission) {
  if (admission.rule == kNoRule) return;
  ++context.counters.rule_hits[admission.rule];
  if (context.events == nullptr || !context.policy->logs(admission.rule)) return;
  Event event{.time = context.now,
              .kind = EventKind::rule_match,
              .protocol = key.protocol,
              .inside = {key.inside, key.inside_port.value()},
              .remote = {key.remote, key.remote_port.value()},
              .direction = direction_from(opener),
              .action = admission.action};
  context.policy->rule_name(admission.rule).copy(event.rule.data(), kMaxNameLength);
  context.events->record(event);
}

}  // namespace cuckoowall
