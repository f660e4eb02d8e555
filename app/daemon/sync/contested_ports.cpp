#include "app/daemon/sync/contested_ports.h"

namespace cuckoowall {

void ContestedPorts::for_each_place(const Policy& policy, const Tuple& tuple,
                                    const Endpoint& external, auto&& visit) {
  if (is_tunnel(tuple.protocol))
    return visit(Place{external, tuple.protocol, tuple.remote.address}, tuple.inside);
  visit(Place{external, tuple.protocol, {}}, tuple.inside);
  const uint32_t index = policy.public_map().pool_index_of(external.address.v4());
  const AddressPool* pool = index != PublicMap::kNotPooled ? policy.use_of(index).pool : nullptr;
  if (pool == nullptr || pool->port_block == 0) return;
  visit(Place{tuple.inside, tuple.protocol, external.address}, external);
  const PortShape shape = PortShape::of(*pool);
  if (const uint32_t nth = shape.block_at(external.port); nth < policy.use_of(index).blocks) {
    visit(Place{{external.address, shape.block(nth).first}, {}, {}},
          Endpoint{policy.subscriber_of(tuple.inside.address).address});
  }
}

// Those past the limit are refused again in the next copy, and have their turn then.
void ContestedPorts::add(const sync_report::PortContested& claim, const Policy& policy) {
  constexpr size_t kMostClaims = 1 << 17;
  claimants_ = claimants_ | NodeSet::of(claim.peer);
  for_each_place(policy, claim.tuple, claim.external, [&](const Place& place, Endpoint user) {
    if (claims_.size() < kMostClaims) claims_[place] = {user, claim.peer};
  });
}

bool ContestedPorts::is_any_rechecking() const {
  bool any = false;
  for (uint32_t worker = 0; worker < workers_.count(); ++worker) {
    workers_.call(worker, [&](const WorkerJobs::JobContext& context) {
      any |= context.pipeline.is_rechecking();
    });
  }
  return any;
}

NodeSet ContestedPorts::poll(Time now, NodeSet connected) {
  using namespace std::chrono_literals;
  if ((claimants_ | to_ask_).empty() || now < next_step_) return {};
  next_step_ = now + 100ms;
  if (is_any_rechecking()) return {};
  if (!to_ask_.empty()) {
    // A round reads every flow, so a dispute that no round settles must not repeat them quickly.
    pause_ = now - last_round_ > 2 * pause_ + 1min ? 1s : std::min(2 * pause_, 600s);
    last_round_ = now;
    next_step_ = now + pause_;
    return std::exchange(to_ask_, {});
  }
  const std::function loses = [claims = std::make_shared<Claims>(std::exchange(claims_, {})),
                               policy = workers_.policy(), self = self_,
                               connected](const FlowInfo& flow) {
    bool lost = false;
    if (!flow.mapped) return lost;
    for_each_place(*policy, flow.tuple, flow.external, [&](const Place& place, Endpoint user) {
      const auto claim = claims->find(place);
      if (claim == claims->end() || claim->second.user == user) return;
      // The peer may never hear of such a flow, and so would not give way to it.
      lost |= flow.standing == Standing::finished || flow.standing == Standing::unproven;
      lost |= flow.peer == kNoNode
                  ? self > claim->second.peer
                  : flow.peer >= claim->second.peer || !connected.contains(flow.peer);
    });
    return lost;
  };
  for (uint32_t worker = 0; worker < workers_.count(); ++worker) {
    workers_.call(worker, [&](const WorkerJobs::JobContext& context) {
      context.pipeline.revoke(loses, Reach::this_box);
    });
  }
  to_ask_ = std::exchange(claimants_, {});
  return {};
}

}  // namespace cuckoowall
