#include "pipeline/firewall/classifier.h"

#include <algorithm>

#include "core/net/headers.h"
#include "pipeline/firewall/classifier_builder.h"

namespace cuckoowall {
namespace {

template <class Ip>
bool matches_address(const AddressMatch& sets, Ip address) {
  return sets.empty() ||
         std::ranges::any_of(sets, [&](const auto& set) { return set->contains(address); });
}

bool matches_port(const PortSet& ports, uint16_t port) {
  return ports.empty() || ports.contains(port);
}

template <class Ip>
bool matches_icmp_type(const Rule& rule, const RuleQuery<Ip>& query) {
  if (rule.icmp_types.none() && rule.icmpv6_types.none()) return true;
  if (query.protocol == Protocol::icmpv6) return rule.icmpv6_types[icmpv6_type::kEchoRequest];
  const uint8_t type =
      query.destination_port != 0 ? query.destination_port : icmp_type::kEchoRequest;
  return query.protocol == Protocol::icmp && rule.icmp_types[type];
}

}  // namespace

template <class Ip>
[[gnu::noinline]] bool matches(const Rule& rule, RuleQuery<Ip> query) {
  return (rule.protocols[static_cast<size_t>(query.protocol)] || rule.protocols.none()) &&
         matches_port(rule.destination_ports, query.destination_port) &&
         matches_port(rule.source_ports, query.source_port) && matches_icmp_type(rule, query) &&
         matches_address(rule.source, query.source) &&
         matches_address(rule.destination, query.destination);
}

template <class Ip>
Classifier<Ip>::Classifier(std::span<const Rule> rules, Side from) : rules_(rules) {
  root_ = Builder(*this).build(from);
}

template <class Ip>
[[gnu::noinline]] RuleId Classifier<Ip>::search_tree(RuleQuery<Ip> query) const {
  const Values values{query.source.number(), query.destination.number(), query.source_port,
                      query.destination_port, static_cast<Number>(query.protocol)};
  return search(root_, query, values, kNoRule);
}

template <class Ip>
RuleId Classifier<Ip>::search(Branch branch, const RuleQuery<Ip>& query, const Values& values,
                              RuleId best) const {
  while (branch.count == Branch::kNode) {
    const Node& node = nodes_[branch.position];
    if (node.first_rule >= best) return best;
    const Branch interval = node.intervals[node.cuts.rank(values[node.field])];
    if (interval.count != 0) best = search(interval, query, values, best);
    branch = node.others;
  }
  return search_list(branch, query, best);
}

template bool matches(const Rule&, RuleQuery<Ipv4>);
template bool matches(const Rule&, RuleQuery<Ipv6>);
template class Classifier<Ipv4>;
template class Classifier<Ipv6>;

}  // namespace cuckoowall
