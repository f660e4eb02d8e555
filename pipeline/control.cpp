// What is done to a Pipeline between bursts: making it, reloading it, and reading its flows.

#include <stdexcept>

#include "pipeline/parts.h"

namespace cuckoowall {
namespace {

Per<Family, size_t> share_of_flows(const Policy& policy) {
  const uint32_t workers = policy.steering().workers();
  const SystemConfig& system = policy.config().system;
  return {
      {(system.max_flows + workers - 1) / workers, (system.max_flows_v6 + workers - 1) / workers}};
}

// Each use has a secret of its own, since outsiders see the ports, identifiers and cookies.
enum class SecretFor : uint8_t {
  tables,
  ports,
  cookies,
  port_order,
  fragment_ids,
  tunnels,
  nat64_ids
};

cuckoopp::Secret secret_for(SecretFor use, const PipelineSetup& setup) {
  if (!setup.seed) return {};
  return cuckoopp::Secret({*setup.seed, static_cast<uint64_t>(use) << 32 | setup.worker});
}

std::mt19937_64 generator_for(SecretFor use, const PipelineSetup& setup) {
  const auto [low, high] = secret_for(use, setup).words();
  std::seed_seq sequence{low, low >> 32, high, high >> 32};
  return std::mt19937_64(sequence);
}

}  // namespace

Pipeline::Parts::Parts(const std::shared_ptr<const Policy>& policy, const PipelineSetup& given,
                       const SharedState& shared, const Per<Family, size_t>& limits)
    : setup(given),
      shared_secret(shared.secret),
      shared_aliases(shared.aliases),
      context{policy, policy->routes(), nullptr, setup.events, static_cast<uint8_t>(setup.worker)},
      tables{secret_for(SecretFor::tables, setup), setup.numa_node, setup.paging},
      random(generator_for(SecretFor::ports, setup)),
      mappings(context, shared.pool, limits[Family::ipv4], tables, random),
      proxy(context, replier, secret_for(SecretFor::cookies, setup)),
      fragments(context, held, tables, shared.secret),
      v4(context, mappings, replier, proxy, policer, limits[Family::ipv4], tables),
      v6(context, mappings, replier, proxy, policer, limits[Family::ipv6], tables) {
  if (shared.aliases) {
    nat64.emplace(context, v4.flows, replier, shared.aliases, tables,
                  generator_for(SecretFor::nat64_ids, setup)());
  }
  if (!setup.channel && policy->config().sync && policy->traffic() == Traffic::live)
    setup.channel = std::make_shared<SyncChannel>(tables);
  if (setup.channel)
    context.sharing = &sharing.emplace(*setup.channel, policy->config().sync.value().node);
  setup.shared = nullptr;  // it would keep the first pool's memory after a reload
  context.counters.rule_hits.resize(context.policy->rule_count());
  context.lifetimes = {context.config().timeouts, context.now};
}

class Pipeline::Reload {
 public:
  std::shared_ptr<const Policy> policy;
  std::shared_ptr<const Routes> routes;
  Mappings::Update mappings;
  std::vector<uint64_t> rule_hits;  // for each new rule: at first its old RuleId, then its hits
};

class Pipeline::Scan {
 public:
  cuckoopp::Cursor v4;
  cuckoopp::Cursor v6;
};

std::shared_ptr<const SharedState> Pipeline::share(const Policy& policy,
                                                   const PipelineSetup& setup) {
  std::mt19937_64 random = generator_for(SecretFor::port_order, setup);
  const TableSetup memory{secret_for(SecretFor::tunnels, setup), setup.numa_node, setup.paging};
  return std::make_shared<SharedState>(SharedState{
      std::make_shared<Pool>(policy, memory, random), secret_for(SecretFor::fragment_ids, setup),
      policy.config().nat64 ? std::make_shared<AliasDirectory>(policy) : nullptr});
}

MemoryNeeds Pipeline::memory_needs(const Policy& policy) {
  const uint64_t workers = policy.steering().workers();
  const auto [v4, v6] = share_of_flows(policy).values;
  const bool limited = policy.has_host_limits();
  const size_t channel =
      policy.config().sync ? SyncChannel::kReportBytes + SyncChannel::kOrderBytes : 0;
  MemoryNeeds needs{
      .flows = workers * (Flows<Ipv4>::bytes_for(policy, v4) + Mappings::bytes_for(policy, v4) +
                          Flows<Ipv6>::bytes_for(policy, v6) + Fragments::bytes_needed() +
                          SynProxy::bytes_needed() + sizeof(Parts) + channel),
      .hosts_later = workers * (Hosts<Ipv4>::later_bytes_for(v4, limited) +
                                Hosts<Ipv6>::later_bytes_for(v6, limited)) +
                     Aliases::bytes_for(policy) +
                     (policy.has_pinholes() ? (v4 + v6) * sizeof(Service) : 0)};
  (Pool::is_taken_at_start(policy) ? needs.pool : needs.pool_later) = Pool::bytes_for(policy);
  return needs;
}

Pipeline::Pipeline(const std::shared_ptr<const Policy>& policy, const PipelineSetup& setup) {
  if (!setup.shared && policy->steering().workers() != 1) {
    throw std::invalid_argument("the workers of one box need one SharedState");
  }
  const auto shared = setup.shared ? setup.shared : share(*policy, setup);
  const auto limits = share_of_flows(*policy);
  parts_ = std::make_unique<Parts>(policy, setup, *shared, limits);
}

Pipeline::Pipeline(Pipeline&&) noexcept = default;
Pipeline& Pipeline::operator=(Pipeline&&) noexcept = default;
Pipeline::~Pipeline() = default;

void Pipeline::reserve(const Per<Family, size_t>& flows) {
  const Usage now = usage();
  if (flows[Family::ipv4] <= now.max_flows_v4 && flows[Family::ipv6] <= now.max_flows_v6) return;
  const Context context = parts_->context;
  const PipelineSetup setup = parts_->setup;
  const SharedState shared{parts_->mappings.pool(), parts_->shared_secret, parts_->shared_aliases};
  parts_.reset();
  parts_ = std::make_unique<Parts>(
      context.policy, setup, shared,
      Per<Family, size_t>{{std::max<size_t>(flows[Family::ipv4], now.max_flows_v4),
                           std::max<size_t>(flows[Family::ipv6], now.max_flows_v6)}});
  parts_->context.counters = context.counters;
  parts_->context.routes = context.routes;
  parts_->begin(context.now);
  parts_->context.started = context.started;
}

void Pipeline::drop_held() {
  parts_->held.clear_released();
  parts_->replier.clear();
  parts_->held.drop_held_before(Time::max());
}

void Pipeline::overrule(Packet& packet, DropReason reason) {
  --counters()[packet.verdict];
  counters().conclude(packet, reason);
}

Counters& Pipeline::counters() { return parts_->context.counters; }

Usage Pipeline::usage() const {
  const Flows<Ipv4>& v4 = parts_->v4.flows;
  const Flows<Ipv6>& v6 = parts_->v6.flows;
  return {.flows_v4 = v4.table().size(),
          .flows_v6 = v6.table().size(),
          .max_flows_v4 = v4.table().limit(),
          .max_flows_v6 = v6.table().limit(),
          .hosts = v4.hosts().size() + v6.hosts().size(),
          .mappings = parts_->mappings.size(),
          .max_mappings = parts_->mappings.capacity(),
          .held_fragments = parts_->held.size(),
          .blocks = parts_->mappings.blocks().size(),
          .flows_nat64 = v4.nat64_flows(),
          .leases = v4.leases(),
          .tunnels = parts_->mappings.tunnels(),
          .peer_flows = v4.peer_flows() + v6.peer_flows(),
          .withheld = parts_->sharing ? PeerPorts(parts_->context).withheld() : 0};
}

const std::shared_ptr<const Policy>& Pipeline::policy() const { return parts_->context.policy; }

const std::shared_ptr<const Routes>& Pipeline::routes() const { return parts_->context.routes; }

void Pipeline::swap_routes(std::shared_ptr<const Routes>& routes) {
  const auto& before = parts_->context.routes->kernel_ports();
  if (before != routes->kernel_ports())
    parts_->mappings.release_kernel_ports(*before, *routes->kernel_ports());
  parts_->context.routes.swap(routes);
  if (parts_->nat64) parts_->nat64->forget_checks();
}

std::shared_ptr<Pipeline::Reload> Pipeline::prepare(
    std::shared_ptr<const Policy> next, const std::shared_ptr<const Routes>& routes) const {
  auto reload = std::make_shared<Reload>();
  reload->routes = routes ? routes : next->routes();
  reload->mappings = parts_->mappings.prepare(next);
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
  std::swap(context.routes, reload.routes);
  context.lifetimes = {context.config().timeouts, context.now};
  if (parts_->nat64) parts_->nat64->forget_checks();
  parts_->port_control.note_reload(*reload.policy);
  parts_->start_recheck(reload.policy->config().timeouts, {}, Reach::this_box);
}

void Pipeline::revoke(const std::function<bool(const FlowInfo&)>& doomed, Reach reach) {
  parts_->finish_recheck();
  parts_->start_recheck(policy()->config().timeouts, doomed, reach);
}

// One bit can tell the epochs apart because a recheck always ends before the next one starts.
void Pipeline::Parts::finish_recheck() {
  for_both_versions([](auto& version) {
    while (version.flows.is_rechecking()) version.flows.recheck_some(version.flows.table().limit());
  });
}

void Pipeline::Parts::start_recheck(const Timeouts& earlier, const Flows<Ipv4>::Doomed& doomed,
                                    Reach reach) {
  context.epoch = !context.epoch;
  for_both_versions([&](auto& version) { version.flows.start_recheck(earlier, doomed, reach); });
}

bool Pipeline::is_rechecking() const {
  return parts_->v4.flows.is_rechecking() || parts_->v6.flows.is_rechecking();
}

void Pipeline::reclaim_expired() {
  parts_->for_both_versions([](auto& version) { version.flows.reclaim_expired(); });
}

std::shared_ptr<Pipeline::Scan> Pipeline::start_scan() { return std::make_shared<Scan>(); }

bool Pipeline::scan(Scan& scan, size_t buckets,
                    const std::function<Visited(const FlowInfo&)>& visit) {
  const auto step = [&](auto& flows, cuckoopp::Cursor& cursor) {
    return flows.table().scan(cursor, buckets, [&](Slot slot) {
      if (flows.recheck(slot) && visit(flows.describe(slot)) == Visited::kill) flows.end(slot);
    });
  };
  return step(parts_->v4.flows, scan.v4) || step(parts_->v6.flows, scan.v6);
}

bool Pipeline::scan_hosts(uint64_t& cursor, size_t count,
                          const std::function<void(const HostInfo&)>& visit) {
  auto v4 = static_cast<HostId>(cursor);
  auto v6 = static_cast<HostId>(cursor >> 32);
  const auto visit_v4 = [&](const Host<Ipv4>& host) {
    HostInfo info{policy()->subscriber_of(real_address(parts_->context, host.address)), host.flows,
                  host.ports};
    if (host.ports != 0) info.external = host.paired;
    parts_->mappings.blocks().describe(host, info);
    visit(info);
  };
  const auto visit_v6 = [&](const Host<Ipv6>& host) { visit({{host.address, 128}, host.flows}); };
  const bool more = parts_->v4.flows.hosts().scan(v4, count, visit_v4) ||
                    parts_->v6.flows.hosts().scan(v6, count, visit_v6);
  cursor = uint64_t{v6} << 32 | v4;
  return more;
}

void Pipeline::for_each_block(const std::function<void(const BlockInfo&)>& visit) const {
  const Blocks& blocks = parts_->mappings.blocks();
  HostId cursor = kNoHost;
  parts_->v4.flows.hosts().scan(cursor, SIZE_MAX,
                                [&](const Host<Ipv4>& host) { blocks.for_each_held(host, visit); });
  if (parts_->context.worker == 0) blocks.for_each_resting(visit);
}

// So that each day's log names every block's holder. It goes a few hosts at a time.
[[gnu::noinline]] void Pipeline::Parts::remind_of_blocks() {
  if (context.events == nullptr || context.events->is_congested()) return;
  const auto today = std::chrono::floor<std::chrono::days>(context.now);
  if (std::exchange(reminding_on, today) != today) reminded = kNoHost;
  const auto remind = [&](const Host<Ipv4>& host) { mappings.blocks().remind(host); };
  if (!v4.flows.hosts().scan(reminded, 16, remind)) reminded = ~HostId{0};
}

// A NAT64 flow's key has an alias in place of its IPv6 host. Nothing means that it can have no
// flow.
std::optional<Tuple> Pipeline::Parts::as_keyed(Tuple tuple, Adding adding) const {
  Address& host = tuple.inside.address;
  if (!tuple.is_nat64()) {
    const bool poses = nat64 && host.family() == Family::ipv4 && is_alias(host.v4()) &&
                       tuple.realm != Realm::local;
    return poses ? std::nullopt : std::optional(tuple);
  }
  if (!nat64 || host.family() != Family::ipv6 || tuple.realm != Realm::transit) return {};
  host = adding == Adding::yes ? context.aliases->find_or_add(host.v6())
                               : context.aliases->find(host.v6());
  return host != Address{} ? std::optional(tuple) : std::nullopt;
}

std::optional<FlowInfo> Pipeline::find(const Tuple& tuple) const {
  const std::optional<Tuple> keyed = parts_->as_keyed(tuple, Adding::no);
  if (!keyed) return {};
  return visit_address(keyed->inside.address, [&]<class Ip>(Ip) -> std::optional<FlowInfo> {
    Flows<Ip>& flows = parts_->version<Ip>().flows;
    const Slot slot = flows.table().find(key_of<Ip>(*keyed));
    if (slot == kNoSlot || !flows.recheck(slot)) return {};
    return flows.describe(slot);
  });
}

Restored Pipeline::restore(const FlowInfo& flow) {
  const std::optional<Tuple> tuple = parts_->as_keyed(flow.tuple, Adding::yes);
  if (!tuple) return Restored::denied;
  FlowInfo keyed = flow;
  keyed.tuple = *tuple;
  keyed.peer = kNoNode;
  return visit_address(tuple->inside.address,
                       [&]<class Ip>(Ip) { return parts_->version<Ip>().flows.restore(keyed); });
}

void Pipeline::restore(const BlockInfo& block) { parts_->mappings.blocks().restore(block); }

void Pipeline::finish_restore() {
  HostId cursor = kNoHost;
  parts_->v4.flows.hosts().scan(cursor, SIZE_MAX, [&](const Host<Ipv4>& host) {
    parts_->mappings.blocks().log_unsaved(host);
  });
}

std::optional<Endpoint> Pipeline::external_of(const Tuple& tuple) const {
  if (const auto flow = find(tuple)) return flow->external;
  if (tuple.table() == Family::ipv6) return tuple.inside;
  const std::optional<Tuple> keyed = parts_->as_keyed(tuple, Adding::yes);
  if (!keyed) return {};
  const auto key = key_of<Ipv4>(*keyed);
  const Bound bound = bind_outbound(parts_->context, key);
  if (bound.binding == Binding::none ||
      (bound.binding == Binding::mapping && !has_inside_port(key)))
    return {};
  if (bound.binding != Binding::mapping) return bound.endpoint.unpacked();
  const Hosts<Ipv4>& hosts = parts_->v4.flows.hosts();
  const HostId host = hosts.find(subscriber_of(parts_->context, key));
  const auto port = parts_->mappings.port_of({host, key});
  if (!port) return {};
  return Endpoint{hosts[host].paired, port->value()};
}

std::optional<Ipv4> Pipeline::external_of(const Address& host) const {
  const Hosts<Ipv4>& hosts = parts_->v4.flows.hosts();
  const auto paired = [&](Ipv4 subscriber) {
    const Host<Ipv4>& known = hosts[hosts.find(subscriber)];
    return known.ports != 0 ? std::optional(known.paired) : std::nullopt;
  };
  if (host.family() == Family::ipv6) {
    const Ipv6 prefix = policy()->subscriber_of(host).address.v6();
    return parts_->nat64 ? paired(parts_->context.aliases->find(prefix)) : std::nullopt;
  }
  const PublicMap::Entry* bound = policy()->public_map().address_for(host.v4());
  if (bound != nullptr && bound->static_host == host.v4()) return bound->address;
  if (const auto address = paired(host.v4())) return address;
  return bound != nullptr ? std::optional(bound->address) : std::nullopt;
}

}  // namespace cuckoowall
