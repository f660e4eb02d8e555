#include <fmt/core.h>

#include <initializer_list>
#include <map>
#include <memory>
#include <set>
#include <utility>

#include "config/finish.h"
#include "config/text.h"

namespace cuckoowall {
namespace {

// By their names in lower case.
using SetsByName = std::map<std::string, std::shared_ptr<const AddressSet>, std::less<>>;

std::string advice_on_unknown_set(std::string_view name, const SetsByName& sets) {
  constexpr size_t kMostCompared = 200;
  std::vector<std::string_view> names;
  for (auto set = sets.begin(); set != sets.end() && names.size() < kMostCompared; ++set) {
    names.push_back(set->first);
  }
  const std::string_view meant = closest_word(name, names);
  return meant.empty() ? "add a [set NAME] section" : fmt::format("did you mean @{}?", meant);
}

// An empty set stays in the match, since a match with no sets would take every address.
AddressMatch resolve_match(MatchDraft& draft, const SetsByName& sets, Report& report) {
  AddressMatch match;
  if (!draft.listed.empty()) {
    match.push_back(std::make_shared<AddressSet>(std::move(draft.listed).to_set()));
  }
  std::set<const AddressSet*> used;
  for (const auto& [name, line] : draft.sets) {
    if (const auto set = sets.find(lower_case(name)); set != sets.end()) {
      if (used.insert(set->second.get()).second) match.push_back(set->second);
    } else if (!report.is_full()) {
      report.error(line, fmt::format("there is no set {}; {}", in_quotes(name),
                                     advice_on_unknown_set(name, sets)));
    }
  }
  return match;
}

void require_protocols(const RuleDraft& draft, std::string_view key,
                       std::initializer_list<Protocol> allowed, std::string_view spelling,
                       Report& report) {
  if (draft.origin.is_absent(key) || draft.origin.is_faulty("protocol")) return;
  std::bitset<256> others = draft.rule.protocols;
  for (const Protocol protocol : allowed) others.reset(static_cast<size_t>(protocol));
  if (draft.rule.protocols.none()) {
    report.error(draft.origin.line(key),
                 fmt::format("{} needs a protocol; add protocol = {}", key, spelling));
  } else if (others.any()) {
    report.error(draft.origin.line(key),
                 fmt::format("{} goes only with protocol {}; give other protocols a rule of their "
                             "own",
                             key, spelling));
  }
}

}  // namespace

void finish_rules(Draft& draft, Report& report) {
  SetsByName sets;
  for (const NamedSet& set : draft.config.sets) sets.emplace(lower_case(set.name), set.addresses);

  draft.config.rules.reserve(draft.rules.size());
  for (RuleDraft& entry : draft.rules) {
    for (const std::string_view key : {"source_port", "destination_port"}) {
      require_protocols(entry, key, {Protocol::tcp, Protocol::udp}, "tcp or udp", report);
    }
    require_protocols(entry, "icmp_type", {Protocol::icmp, Protocol::icmpv6}, "icmp", report);

    Rule& rule = draft.config.rules.emplace_back(std::move(entry.rule));
    rule.name = entry.name;
    rule.source = resolve_match(entry.source, sets, report);
    rule.destination = resolve_match(entry.destination, sets, report);
    rule.source_ports = PortSet(std::move(entry.source_ports));
    rule.destination_ports = PortSet(std::move(entry.destination_ports));
  }
}

}  // namespace cuckoowall
