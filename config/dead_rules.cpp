#include <fmt/core.h>

#include <string>
#include <unordered_map>

#include "config/finish.h"
#include "config/set_algebra.h"
#include "config/shadow_index.h"
#include "core/net/headers.h"

namespace cuckoowall {
namespace {

struct Families {
  bool v4 = false;
  bool v6 = false;

  bool any() const { return v4 || v6; }
  Families operator|(Families other) const { return {v4 || other.v4, v6 || other.v6}; }
  Families operator&(Families other) const { return {v4 && other.v4, v6 && other.v6}; }
};

// The IP versions in which some addresses reach each side.
using Reach = PerSide<Families>;

// Only these ICMP types open a flow, and rules see nothing else.
Families families_of_icmp_types(const Rule& rule) {
  return {rule.icmp_types[icmp_type::kEchoRequest] || rule.icmp_types[icmp_type::kTimestampRequest],
          rule.icmpv6_types[icmpv6_type::kEchoRequest]};
}

Families families_of_protocols(const Rule& rule) {
  const size_t count = rule.protocols.count();
  const bool icmp = rule.protocols[static_cast<size_t>(Protocol::icmp)];
  const bool icmpv6 = rule.protocols[static_cast<size_t>(Protocol::icmpv6)];
  return {count != 1 || !icmpv6, count != 1 || !icmp};
}

class RuleJudge {
 public:
  explicit RuleJudge(const AddressSet& networks) : networks_(networks) {}

  // Why no flow could match the rule even if it came first, or nothing if one could.
  std::string flaw_of(const Rule& rule) {
    Families possible{true, true};
    for (const Side side : kSides) {
      const bool is_source = direction_from(side) == rule.direction;
      const Reach reach = reach_of(is_source ? rule.source : rule.destination);
      if (!reach[side].any()) return flaw_of_end(is_source ? "source" : "destination", side, reach);
      possible = possible & reach[side];
    }
    if (!possible.any()) {
      return "its source and destination share no IP version within [inside] networks";
    }
    possible = possible & families_of_protocols(rule);
    if (rule.icmp_types.any() || rule.icmpv6_types.any()) {
      if (!families_of_icmp_types(rule).any()) {
        return "only echo and timestamp requests open ICMP flows; replies and errors follow the "
               "flow that they belong to";
      }
      possible = possible & families_of_icmp_types(rule);
    }
    if (possible.any()) return "";
    return "its ICMP is of another IP version than its addresses or [inside] networks";
  }

 private:
  static std::string flaw_of_end(std::string_view key, Side side, const Reach& reach) {
    if (!(reach[Side::inside] | reach[Side::outside]).any())
      return fmt::format("its {} is an empty set", key);
    if (side == Side::outside) {
      return fmt::format("its {} is all in [inside] networks; check the direction", key);
    }
    return fmt::format(
        "its {} is not in [inside] networks; check the direction, and give the "
        "inside host's own address, not its public one",
        key);
  }

  Reach reach_of(const AddressMatch& match) {
    if (match.empty())
      return {{Families{!networks_.v4.empty(), !networks_.v6.empty()}, {true, true}}};
    Reach reach;
    for (const auto& set : match) {
      for (const Side side : kSides) reach[side] = reach[side] | reach_of(*set)[side];
    }
    return reach;
  }

  const Reach& reach_of(const AddressSet& set) {
    const auto [known, is_new] = reaches_.try_emplace(&set);
    Reach& reach = known->second;
    if (is_new) {
      reach[Side::inside] = {intersects(networks_.v4, set.v4), intersects(networks_.v6, set.v6)};
      reach[Side::outside] = {!covers(networks_.v4, set.v4), !covers(networks_.v6, set.v6)};
    }
    return reach;
  }

  const AddressSet& networks_;
  std::unordered_map<const AddressSet*, Reach> reaches_;
};

}  // namespace

void warn_of_dead_rules(const Draft& draft, Report& report) {
  const Config& config = draft.config;
  const auto line_of = [&](const Rule& rule) {
    return draft.rules[static_cast<size_t>(&rule - config.rules.data())].origin.line();
  };
  RuleJudge judge(config.networks);
  PerDirection<ShadowIndex> earlier{{ShadowIndex(config.networks), ShadowIndex(config.networks)}};
  for (const Rule& rule : config.rules) {
    std::string flaw = judge.flaw_of(rule);
    if (const Rule* cover = flaw.empty() ? earlier[rule.direction].find_cover(rule) : nullptr) {
      flaw = fmt::format("[rule {}] on line {} takes all its flows first; move it above that one",
                         cover->name, line_of(*cover));
    }
    if (flaw.empty()) {
      earlier[rule.direction].add(rule);
    } else {
      report.warning(line_of(rule), fmt::format("[rule {}] can never match: {}", rule.name, flaw));
    }
  }
}

}  // namespace cuckoowall
