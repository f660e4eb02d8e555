#include "pipeline/policy.h"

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

}  // namespace

Policy::Policy(std::shared_ptr<const Config> config, uint32_t workers, Traffic traffic)
    : config_(std::move(config)),
      traffic_(traffic),
      router_(traffic == Traffic::live && config_->is_router()),
      steering_(workers, config_->nat ? std::optional(config_->nat->ports) : std::nullopt),
      public_map_(*config_) {
  for (const Rule& rule : config_->rules) consequences_.push_back({rule.action, rule.log});
  consequences_.resize(rule_count());
  std::vector<Prefix> all_own;
  for (const Side from : kSides) {
    const std::vector<Prefix>& own = config_->sides[from].addresses;
    own_addresses_[from] = set_of(own);
    all_own.insert(all_own.end(), own.begin(), own.end());
    classifiers_v4_[from] = Classifier<Ipv4>(config_->rules, from);
    classifiers_v6_[from] = Classifier<Ipv6>(config_->rules, from);
  }
  all_own_addresses_ = set_of(all_own);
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
