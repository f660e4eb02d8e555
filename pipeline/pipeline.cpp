#include "pipeline/pipeline.h"

#include <random>

#include "pipeline/batched/burst_path.h"

namespace cuckoowall {
namespace {

size_t share_of(uint64_t flows, const Policy& policy) {
  const uint32_t workers = policy.steering().workers();
  return (flows + workers - 1) / workers;
}

cuckoopp::Secret secret_for(const PipelineSetup& setup) {
  return setup.seed ? cuckoopp::Secret({*setup.seed, setup.worker}) : cuckoopp::Secret();
}

// Outsiders see the ports that this picks, so it does not share the tables' secret.
std::mt19937_64 generator_for(const PipelineSetup& setup) {
  const auto [low, high] = secret_for(setup).words();
  std::seed_seq sequence{low, low >> 32, high, high >> 32};
  return std::mt19937_64(sequence);
}

}  // namespace

struct Pipeline::Parts {
  Parts(std::shared_ptr<const Policy> policy, const PipelineSetup& setup)
      : context{std::move(policy), setup.events, static_cast<uint8_t>(setup.worker)},
        tables{secret_for(setup), setup.numa_node, setup.paging},
        random(generator_for(setup)),
        batching(setup.batching) {
    context.counters.rule_hits.resize(context.policy->rule_count());
    context.lifetimes = {context.config().timeouts, context.now};
  }

  template <class Ip>
  Flows<Ip>& flows(Ip /*family*/) {
    if constexpr (Ip::kFamily == Family::ipv4) {
      return flows_v4;
    } else {
      return flows_v6;
    }
  }

  void for_both_families(auto&& action) {
    action(flows_v4);
    action(flows_v6);
  }

  void advance(Time now) {
    context.now = now;
    context.lifetimes = {context.config().timeouts, now};
    for_both_families([](auto& family) { family.advance(); });
    held.drop_held_before(now - kFragmentTimeout);
  }

  void finish_recheck() {
    for_both_families([](auto& family) {
      while (family.is_rechecking()) family.recheck_some(family.table().limit());
    });
  }

  void start_recheck(const Flows<Ipv4>::Doomed& doomed) {
    ++context.epoch;
    for_both_families([&](auto& family) { family.start_recheck(doomed); });
  }

  Context context;
  TableSetup tables;
  std::mt19937_64 random;
  Batching batching;
  size_t limit_v4 = share_of(context.config().system.max_flows, *context.policy);
  size_t limit_v6 = share_of(context.config().system.max_flows_v6, *context.policy);
  Mappings mappings{context, limit_v4, tables, random};
  Flows<Ipv4> flows_v4{context, mappings, limit_v4, tables};
  Flows<Ipv6> flows_v6{context, mappings, limit_v6, tables};
  Replier replier{context};
  HeldFragments held{context, kMaxHeld};
  FlowPath<Ipv4> path_v4{context, flows_v4, mappings, replier};
  FlowPath<Ipv6> path_v6{context, flows_v6, mappings, replier};
  FragmentPath fragments{context, path_v4, path_v6, held, tables, static_cast<uint16_t>(random())};
  GeneralPath general{context, path_v4, path_v6, fragments, held};
  BurstPath bursts{context, path_v4, path_v6, mappings, general};
};

class Pipeline::Reload {
 public:
  std::shared_ptr<const Policy> policy;
  Mappings::Update mappings;
  std::vector<uint64_t> rule_hits;  // for each new rule: at first its old RuleId, then its hits
};

class Pipeline::Scan {
 public:
  cuckoopp::Cursor v4;
  cuckoopp::Cursor v6;
};

Pipeline::Pipeline(std::shared_ptr<const Policy> policy, const PipelineSetup& setup)
    : parts_(std::make_unique<Parts>(std::move(policy), setup)) {}
Pipeline::Pipeline(Pipeline&&) noexcept = default;
Pipeline& Pipeline::operator=(Pipeline&&) noexcept = default;
Pipeline::~Pipeline() = default;

uint64_t Pipeline::bytes_needed(const Policy& policy) {
  const size_t v4 = share_of(policy.config().system.max_flows, policy);
  const size_t v6 = share_of(policy.config().system.max_flows_v6, policy);
  return policy.steering().workers() *
         (Flows<Ipv4>::bytes_for(v4) + Mappings::bytes_for(policy, v4) +
          Flows<Ipv6>::bytes_for(v6) + FragmentPath::bytes_needed() + sizeof(Parts));
}

void Pipeline::process(std::span<Packet> burst, Time now) {
  Parts& parts = *parts_;
  parts.held.clear_released();
  parts.replier.clear();
  if (now > parts.context.now) parts.advance(now);
  if (parts.batching == Batching::off) [[unlikely]] {
    for (Packet& packet : burst) parts.general.handle(packet);
  } else {
    parts.bursts.process(burst);
  }
  const EventSink* events = parts.context.events;
  if (is_rechecking() && (events == nullptr || !events->is_congested())) {
    const size_t flows = burst.empty() ? 1024 : 16;
    parts.for_both_families([&](auto& family) { family.recheck_some(flows); });
  }
}

std::span<Packet> Pipeline::released() { return parts_->held.released(); }

std::span<const Reply> Pipeline::replies() const { return parts_->replier.replies(); }

void Pipeline::drop_held() {
  parts_->held.clear_released();
  parts_->replier.clear();
  parts_->held.drop_held_before(Time::max());
}

void Pipeline::overrule(Packet& packet, DropReason reason) {
  --counters()[packet.verdict];
  conclude(packet, reason, counters());
}

Counters& Pipeline::counters() { return parts_->context.counters; }

Usage Pipeline::usage() const {
  const Parts& parts = *parts_;
  return {.flows_v4 = parts.flows_v4.table().size(),
          .flows_v6 = parts.flows_v6.table().size(),
          .max_flows_v4 = parts.limit_v4,
          .max_flows_v6 = parts.limit_v6,
          .hosts = parts.flows_v4.hosts().size() + parts.flows_v6.hosts().size(),
          .mappings = parts.mappings.size(),
          .max_mappings = parts.mappings.capacity(),
          .held_fragments = parts.held.size()};
}

const std::shared_ptr<const Policy>& Pipeline::policy() const { return parts_->context.policy; }

std::shared_ptr<Pipeline::Reload> Pipeline::prepare(std::shared_ptr<const Policy> next) const {
  auto reload = std::make_shared<Reload>();
  reload->mappings = parts_->mappings.prepare(*next);
  for (const RuleId id : next->rule_ids_in(*policy())) reload->rule_hits.push_back(id);
  reload->policy = std::move(next);
  return reload;
}

void Pipeline::apply(Reload& reload) {
  Context& context = parts_->context;
  parts_->finish_recheck();
  parts_->mappings.apply(reload.mappings);
  for (uint64_t& hits : reload.rule_hits) hits = hits == kNoRule ? 0 : counters().rule_hits[hits];
  std::swap(counters().rule_hits, reload.rule_hits);
  std::swap(context.policy, reload.policy);
  context.lifetimes = {context.config().timeouts, context.now};
  parts_->start_recheck({});
}

void Pipeline::revoke(const std::function<bool(const FlowInfo&)>& doomed) {
  parts_->finish_recheck();
  parts_->start_recheck(doomed);
}

bool Pipeline::is_rechecking() const {
  return parts_->flows_v4.is_rechecking() || parts_->flows_v6.is_rechecking();
}

void Pipeline::reclaim_expired() {
  parts_->for_both_families([](auto& family) { family.reclaim_expired(); });
}

std::shared_ptr<Pipeline::Scan> Pipeline::start_scan() { return std::make_shared<Scan>(); }

bool Pipeline::scan(Scan& scan, size_t buckets,
                    const std::function<Visited(const FlowInfo&)>& visit) {
  const auto step = [&](auto& flows, cuckoopp::Cursor& cursor) {
    return flows.table().scan(cursor, buckets, [&](Slot slot) {
      if (flows.recheck(slot) && visit(flows.describe(slot)) == Visited::kill) flows.end(slot);
    });
  };
  return step(parts_->flows_v4, scan.v4) || step(parts_->flows_v6, scan.v6);
}

std::optional<FlowInfo> Pipeline::find(const Tuple& tuple) const {
  return visit_address(tuple.inside.address, [&]<class Ip>(Ip family) -> std::optional<FlowInfo> {
    Flows<Ip>& flows = parts_->flows(family);
    const auto key = key_of<Ip>(tuple);
    const Slot slot = flows.find(key, flows.table().hash(key));
    return slot == kNoSlot ? std::nullopt : std::optional(flows.describe(slot));
  });
}

Restored Pipeline::restore(const FlowInfo& flow) {
  return visit_address(flow.tuple.inside.address,
                       [&](auto family) { return parts_->flows(family).restore(flow); });
}

std::optional<Endpoint> Pipeline::external_of(const Tuple& tuple) const {
  if (const auto flow = find(tuple)) return flow->external;
  if (tuple.inside.address.family() == Family::ipv6) return tuple.inside;
  const auto key = key_of<Ipv4>(tuple);
  const Bound bound = policy()->public_map().outbound(key);
  if (bound.binding == Binding::none) return {};
  if (bound.binding != Binding::mapping) return bound.endpoint.unpacked();
  const auto mapped = parts_->mappings.external_for(key);
  return mapped ? std::optional(mapped->unpacked()) : std::nullopt;
}

std::optional<Ipv4> Pipeline::external_of(Ipv4 host) const {
  const PublicMap::Entry* bound = policy()->public_map().address_for(host);
  if (bound != nullptr && bound->static_host == host) return bound->address;
  const Host* known = parts_->flows_v4.hosts().find(host);
  if (known != nullptr && known->ports != 0) return known->paired;
  return bound != nullptr ? std::optional(bound->address) : std::nullopt;
}

Tuple tuple_of(const View& view, Direction direction) {
  const Side from = origin_of(direction);
  return view.family == Family::ipv4 ? tuple_of(key_of<Ipv4>(view, from))
                                     : tuple_of(key_of<Ipv6>(view, from));
}

}  // namespace cuckoowall
