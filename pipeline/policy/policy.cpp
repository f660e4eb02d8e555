#include "pipeline/policy/policy.h"

#include <map>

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

}  // namespace

Policy::Policy(std::shared_ptr<const Config> config, uint32_t workers, Traffic traffic)
    : config_(std::move(config)),
      traffic_(traffic),
      router_(traffic == Traffic::live && config_->is_router()),
      has_host_limits_(config_->firewall.max_flows_per_host ||
                       config_->firewall.max_new_flows_per_host ||
                       (config_->nat && config_->nat->max_ports_per_host)),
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
  for (const Direction direction : kDirections) {
    classifiers_v4_[direction] = Classifier<Ipv4>(config_->rules, direction);
    classifiers_v6_[direction] = Classifier<Ipv6>(config_->rules, direction);
  }
  if (!router_) return;
  std::vector<Prefix> all_own;
  for (const Side side : kSides) {
    const SideConfig& link = config_->sides[side];
    own_addresses_[side] = set_of(link.addresses);
    all_own.insert(all_own.end(), link.addresses.begin(), link.addresses.end());
    hops_[port_on(side)] = {.cost = 1, .least_hop_limit = 2, .mtu = link.mtu};
  }
  all_own_addresses_ = set_of(all_own);
  for (const Prefix& own : all_own) {
    visit_address(own.address, [&](auto ip) { own_endings_ |= uint64_t{1} << ip.number() % 64; });
  }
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

uint8_t Policy::owner_of(const Tuple& tuple) const {
  return visit_address(tuple.inside.address, [&]<class Ip>(Ip inside) {
    return steering_.owner_of(inside, tuple.remote.address.as<Ip>());
  });
}

}  // namespace cuckoowall
