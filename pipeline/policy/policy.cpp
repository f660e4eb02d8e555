#include "pipeline/policy/policy.h"

#include <map>

#include "config/set_algebra.h"

namespace cuckoowall {
namespace {

template <class Ip>
RangeSet<typename Ip::Number> addresses_of(const std::vector<Prefix>& prefixes) {
  std::vector<Range<typename Ip::Number>> ranges;
  for (const Prefix& prefix : prefixes) {
    const auto number = prefix.address.as<Ip>().number();
    if (prefix.address.family() == Ip::kFamily) ranges.push_back({number, number});
  }
  return RangeSet(std::move(ranges));
}

AddressSet set_of(const std::vector<Prefix>& prefixes) {
  return {addresses_of<Ipv4>(prefixes), addresses_of<Ipv6>(prefixes)};
}

template <class Ip>
uint16_t mss_limit_of(const FirewallConfig& firewall) {
  const uint32_t limit = firewall.tcp_mss.value_or(Policy::kAnyMss);
  if (!firewall.tcp_mtu) return limit;
  return std::min<uint32_t>(limit, *firewall.tcp_mtu - sizeof(IpHeader<Ip>) - sizeof(TcpHeader));
}

// Whether an interface's subnets and gateway lead to all of `hosts`, or with none to everywhere.
template <class Ip>
bool reaches(const InterfaceConfig& link, const std::optional<Ip>& gateway,
             const AddressSet* hosts) {
  if (gateway) return true;
  if (hosts == nullptr) return false;
  std::vector<Range<typename Ip::Number>> subnets;
  for (const Prefix& own : link.addresses) {
    if (own.address.family() != Ip::kFamily) continue;
    subnets.push_back({own.first().as<Ip>().number(), own.last().as<Ip>().number()});
  }
  return covers(RangeSet(std::move(subnets)), hosts->of<Ip>());
}

// Such a server needs ports on its forward's address, beside those on the address that it is paired
// with. Only a routed box keeps a host on several.
bool has_helped_forward(const Config& config) {
  return std::ranges::any_of(config.forwards, [&](const Forward& forward) {
    return forward.protocol == Protocol::tcp
               ? config.firewall.ftp_helper && forward.internal_ports.contains(21)
               : config.firewall.tftp_helper && forward.internal_ports.contains(69);
  });
}

bool needs_routes(const Config& config) {
  if (has_helped_forward(config)) return true;
  if (config.uses_routing || config.in_order != std::vector{kInside, kOutside}) return true;
  return config.nat && (config.nat->pools.size() != 1 || !config.nat->pools[0].hosts.empty());
}

// For a router that has just two interfaces.
bool has_every_route(const Config& config) {
  const AddressSet& hosts = config.networks;
  const auto both_ways = [&]<class Ip>(std::optional<Ip> InterfaceConfig::* gateway) {
    return hosts.of<Ip>().empty() ||
           (reaches(config[kInside], config[kInside].*gateway, &hosts) &&
            reaches(config[kOutside], config[kOutside].*gateway, nullptr));
  };
  if (config.nat64 && !config[kOutside].gateway_v4) return false;
  return both_ways(&InterfaceConfig::gateway_v4) && both_ways(&InterfaceConfig::gateway_v6);
}

bool any_pool(const Config& config, auto AddressPool::* key) {
  return config.nat && std::ranges::any_of(config.nat->pools, [&](const AddressPool& pool) {
           return static_cast<bool>(pool.*key);
         });
}

bool limits_ports(const Config& config) {
  return any_pool(config, &AddressPool::max_ports_per_host) ||
         (config.nat && config.nat->max_ports_per_host);
}

}  // namespace

Policy::Policy(std::shared_ptr<const Config> config, uint32_t workers, Traffic traffic)
    : config_(std::move(config)),
      traffic_(traffic),
      router_(acts_as_router(*config_, traffic)),
      has_blocks_(any_pool(*config_, &AddressPool::port_block)),
      has_pcp_(router_ && any_pool(*config_, &AddressPool::pcp)),
      has_helpers_(config_->firewall.ftp_helper || config_->firewall.tftp_helper),
      has_pinholes_(has_pcp_ || has_helpers_),
      limits_host_flows_(config_->firewall.max_flows_per_host ||
                         config_->firewall.max_new_flows_per_host),
      has_host_limits_(limits_host_flows_ || has_blocks_ || limits_ports(*config_)),
      routed_(needs_routes(*config_)),
      lacks_routes_(router_ && !routed_ && !has_every_route(*config_)),
      reserves_ports_(!config_->forwards.empty() || config_->has_kernel() || config_->sync),
      has_internal_(config_->count_on(Side::inside) > 1),
      has_several_uplinks_(config_->count_on(Side::outside) > 1),
      first_uplink_(config_->first_on(Side::outside).id),
      mss_limits_{{mss_limit_of<Ipv4>(config_->firewall), mss_limit_of<Ipv6>(config_->firewall)}},
      steering_(workers, config_->nat ? std::optional(config_->nat->ports) : std::nullopt),
      public_map_(*config_) {
  // A capture from the inside already holds the server's own half of each handshake.
  const auto add = [&](Action action, bool log, bool syn_proxy) {
    syn_proxy &= traffic != Traffic::inside_capture;
    consequences_.push_back({action, log, syn_proxy});
    has_syn_proxy_ |= syn_proxy;
  };
  for (const Rule& rule : config_->rules) add(rule.action, rule.log, rule.syn_proxy);
  for (const Forward& forward : config_->forwards) add(Action::allow, false, forward.syn_proxy);
  for (const RuleDirection direction : kRuleDirections) {
    classifiers_v4_[direction] = Classifier<Ipv4>(config_->rules, direction);
    classifiers_v6_[direction] = Classifier<Ipv6>(config_->rules, direction);
  }
  for (const Direction direction : kDirections) {
    Hop hop;
    if (router_) hop = {.cost = 1, .least_hop_limit = 2};
    hops_[0][direction] = hop;
    hops_[1][direction] = direction == Direction::outbound ? hop : Hop{};
    if (routed_) {
      hops_[0][direction].mtu = hops_[1][direction].mtu = 0;
    } else if (router_) {
      hops_[0][direction].mtu = (*config_)[egress_for(direction)].mtu;
      hops_[1][Direction::outbound].mtu = (*config_)[kInside].mtu;
    }
  }
  RouteTable table;
  table.configure(*config_, traffic);
  routes_ = table.snapshot();
  index_interfaces();
  if (config_->nat) {
    index_uplinks();
    plan_ports();
  }
  if (config_->nat64) compile_nat64_rules();
  if (router_) find_own_addresses();
}

void Policy::find_own_addresses() {
  PerSide<std::vector<Prefix>> own;
  std::vector<Range<Ipv4::Number>> broadcasts;
  for (const InterfaceId id : config_->in_order) {
    for (const Prefix& prefix : (*config_)[id].addresses) {
      own[side_of(id)].push_back(prefix);
      if (prefix.address.family() != Family::ipv4 || prefix.length >= 31) continue;
      broadcasts.push_back({prefix.last().v4().number(), prefix.last().v4().number()});
    }
  }
  for (const Address& address : config_->loopbacks) own[Side::outside].push_back({address});
  broadcasts_ = RangeSet(std::move(broadcasts));
  for (const Side side : kSides) {
    own_addresses_[side] = set_of(own[side]);
    for (const Prefix& prefix : own[side])
      own_endings_ |= uint64_t{1} << prefix.address.number() % 64;
  }
  all_own_addresses_ = united(own_addresses_[Side::inside], own_addresses_[Side::outside]);
  if (!config_->nat) return;
  std::ranges::copy_if(config_->nat->pool, std::back_inserter(own_pool_addresses_),
                       [this](Ipv4 address) { return is_own(address); });
}

void Policy::index_interfaces() {
  for (const InterfaceId id : config_->in_order) {
    const InterfaceConfig& link = (*config_)[id];
    by_tag_.emplace(tag_of(id), id);
    learns_inside_ |= link.follows_kernel && link.side() == Side::inside;
    if (!has_internal_) continue;
    const auto add = [&]<class Ip>(Ip) {
      for (const auto& [first, last] : link.sources.of<Ip>().ranges()) {
        sources_.emplace(Ip::of(first), std::pair(Address(Ip::of(last)), id));
      }
    };
    add(Ipv4{});
    add(Ipv6{});
  }
}

void Policy::index_uplinks() {
  const NatConfig& nat = *config_->nat;

  for (const AddressPool& pool : nat.pools) {
    rivals_.emplace_back();
    for (const AddressPool& other : nat.pools) {
      if (other.hosts == pool.hosts) rivals_.back().push_back(&other);
    }
  }
  if (!has_several_uplinks_) return;
  const auto add = [&](Ipv4 address) {
    const Routes::Match match = routes_->find(Side::outside, address);
    const Route& route = routes_->route(Side::outside, match);
    if (match.length() != 0 && route.only != NextHopId::unset && !(*routes_)[route.only].gateway) {
      other_uplinks_.emplace(address.number(), route.interface);
    }
  };
  for (const Forward& forward : config_->forwards) add(forward.external);
  for (const Static& one_to_one : config_->statics) add(one_to_one.external);
  for (const InterfaceId id : config_->in_order) {
    for (const Prefix& own : (*config_)[id].addresses) {
      if (side_of(id) != Side::outside || own.address.family() != Family::ipv4) continue;
      other_uplinks_.emplace(own.address.v4().number(), id);
    }
  }
}

void Policy::plan_ports() {
  const NatConfig& nat = *config_->nat;
  address_uses_.resize(nat.pool.size());
  for (const AddressPool& pool : nat.pools) {
    const PortPlan& plan = port_plans_.emplace_back(pool);
    reserves_ports_ |= pool.ports != nat.ports;
    for (uint32_t nth = 0; nth < pool.size; ++nth) {
      const uint32_t index = pool.first + nth;
      address_uses_[index] = {&pool, plan.blocks_on(nth), nat.drain.contains(nat.pool[index])};
    }
  }
  if (!config_->sync) return;
  const Node self = config_->sync->node;
  for (AddressUse& use : address_uses_) {
    use.nodes =
        NodeSet::of(self) |
        (use.pool != nullptr ? use.pool->nodes : NodeSet::first(config_->sync->peers.size() + 1));
    use.turns = use.nodes.size();
    use.own_turn = use.nodes.rank_of(self);
  }
}

bool Policy::may_hold(uint32_t pool_index, uint16_t port, Ipv4 host) const {
  const AddressUse& use = use_of(pool_index);
  if (use.pool == nullptr) return true;
  if (!use.pool->ports.contains(port)) return false;
  const PortPlan& plan = plan_of(*use.pool);
  return use.pool->port_block == 0 || plan.shape().block_at(port) < use.blocks ||
         plan.host_at(pool_index - use.pool->first, port) == host;
}

// Each rule keeps the IPv6 addresses of its inside end, and the IPv4 addresses of its remote end.
// Either version's name for ICMP, and for a ping, will do.
void Policy::compile_nat64_rules() {
  std::map<const AddressSet*, std::shared_ptr<const AddressSet>> embedded;
  for (Rule rule : config_->rules) {
    for (auto& set : rule.direction == RuleDirection::outbound ? rule.destination : rule.source) {
      auto& known = embedded[set.get()];
      if (!known) {
        std::vector<Range<Ipv6::Number>> ranges;
        for (const auto& [first, last] : set->v4.ranges()) ranges.push_back({first, last});
        known = std::make_shared<AddressSet>(AddressSet{.v6 = RangeSet(std::move(ranges))});
      }
      set = known;
    }
    if (rule.protocols[static_cast<size_t>(Protocol::icmp)])
      rule.protocols.set(static_cast<size_t>(Protocol::icmpv6));
    if (rule.icmp_types[icmp_type::kEchoRequest]) rule.icmpv6_types.set(icmpv6_type::kEchoRequest);
    nat64_rules_.push_back(std::move(rule));
  }
  for (const Direction direction : kDirections) {
    classifiers_nat64_[direction] =
        Classifier<Ipv6>(nat64_rules_, rule_direction(Realm::transit, direction));
  }
}

std::optional<InterfaceId> Policy::interface_accepting(const Address& source) const {
  if (!config_->networks.contains(source)) return {};
  if (!has_internal_) return config_->first_on(Side::inside).id;
  // Ranges overlap only where two interfaces list the same hosts, so the first step nearly always
  // does.
  for (auto range = sources_.upper_bound(source); range != sources_.begin();) {
    const auto& [last, id] = (--range)->second;
    if (source <= last) return id;
  }
  return {};
}

std::optional<InterfaceId> Policy::uplink_of(Ipv4 address) const {
  if (!has_several_uplinks_) return {};
  const uint32_t index = public_map_.pool_index_of(address);
  if (index != PublicMap::kNotPooled && use_of(index).pool != nullptr)
    return use_of(index).pool->uplink;
  const auto found = other_uplinks_.find(address.number());
  return found == other_uplinks_.end() ? std::nullopt : std::optional(found->second);
}

bool Policy::is_lingering(Ipv4 address) const {
  const uint32_t index = public_map_.pool_index_of(address);
  return index != PublicMap::kNotPooled && use_of(index).pool == nullptr;
}

const AddressPool* Policy::rival_on(const AddressPool& pool, InterfaceId uplink) const {
  for (const AddressPool* rival : rivals_[&pool - config_->nat->pools.data()]) {
    if (rival->uplink.value_or(uplink) == uplink) return rival;
  }
  return nullptr;
}

// FNV-1a. State files hold it, so it must not change.
uint32_t Policy::tag_of(InterfaceId id) const {
  uint32_t tag = 0x811c9dc5;
  for (const char letter : (*config_)[id].name)
    tag = (tag ^ static_cast<uint8_t>(letter)) * 0x01000193;
  return std::max(tag, 1U);
}

std::optional<InterfaceId> Policy::interface_tagged(uint32_t tag) const {
  const auto found = by_tag_.find(tag);
  return found == by_tag_.end() ? std::nullopt : std::optional(found->second);
}

std::string_view Policy::rule_name(RuleId id) const {
  if (id >= rule_count()) return {};
  return is_forward(id) ? config_->forwards[id - config_->rules.size()].name
                        : config_->rules[id].name;
}

std::vector<RuleId> Policy::rule_ids_in(const Policy& other) const {
  // A forward for both TCP and UDP is two of one name, and a rule may share it.
  const auto identity = [](const Policy& policy, RuleId id) {
    const Config& config = policy.config();
    return std::pair(policy.rule_name(id), policy.is_forward(id)
                                               ? config.forwards[id - config.rules.size()].protocol
                                               : Protocol{});
  };
  std::map<std::pair<std::string_view, Protocol>, RuleId> known;
  for (RuleId id = 0; id < other.rule_count(); ++id) known.emplace(identity(other, id), id);
  std::vector<RuleId> ids;
  for (RuleId id = 0; id < rule_count(); ++id) {
    const auto found = known.find(identity(*this, id));
    ids.push_back(found == known.end() ? kNoRule : found->second);
  }
  return ids;
}

uint8_t Policy::owner_of(const Prefix& subscriber) const {
  const bool v4 = subscriber.address.family() == Family::ipv4;
  return steering_.owner_of(v4 ? subscriber.address.v4() : make_alias(0, subscriber.address.v6()));
}

uint8_t Policy::owner_of(const Tuple& tuple) const {
  if (tuple.is_nat64()) return owner_of(subscriber_of(tuple.inside.address));
  return visit_address(tuple.inside.address, [&]<class Ip>(Ip inside) {
    return steering_.owner_of(inside, tuple.remote.address.as<Ip>());
  });
}

}  // namespace cuckoowall
