#include <fmt/format.h>

#include "app/daemon/log/json.h"
#include "app/support/rules.h"
#include "app/tools/replay/summary.h"

namespace cuckoowall {
namespace {

// Members of the top object's own objects and arrays, one a line.
std::string json_block(char open, const std::vector<std::string>& members, char close) {
  if (members.empty()) return {open, close};
  return fmt::format("{}\n    {}\n  {}", open, fmt::join(members, ",\n    "), close);
}

std::string drop_reasons_json(const Summary& summary) {
  std::vector<std::string> members;
  members.reserve(summary.drops.size());
  for (const DropCount& drop : summary.drops) {
    members.push_back(fmt::format(R"("{}": {})", name(drop.reason), drop.frames));
  }
  return json_block('{', members, '}');
}

std::string rules_json(const Summary& summary, const Policy& policy) {
  std::vector<std::string> members;
  members.reserve(policy.rule_count());
  for (RuleId id = 0; id < policy.rule_count(); ++id) {
    members.push_back(fmt::format(R"({{"name": {}, "action": "{}", "hits": {}}})",
                                  json_string(policy.rule_name(id)), action_name(policy, id),
                                  summary.counters.rule_hits[id]));
  }
  return json_block('[', members, ']');
}

}  // namespace

std::string summary_json(const Summary& summary, const Policy& policy, uint64_t seed) {
  const std::pair<const char*, uint64_t> numbers[] = {
      {"frames", summary.frames()},
      {"forwarded", summary.forwarded()},
      {"dropped", summary.dropped},
      {"local", summary.local},
      {"from_inside", summary.received[kInsidePort]},
      {"from_outside", summary.received[kOutsidePort]},
      {"forwarded_to_inside", summary.forwarded_to[kInsidePort]},
      {"forwarded_to_outside", summary.forwarded_to[kOutsidePort]},
      {"replies_sent", summary.counters.replies_sent},
      {"replies_limited", summary.counters.replies_limited},
      {"flows_created", summary.counters.flows_created},
      {"flows_evicted", summary.counters.flows_evicted},
      {"mappings_created", summary.counters.mappings_created},
      {"cut_frames", summary.cut_frames},
      {"wrong_checksums", summary.wrong_checksums},
      {"workers", policy.steering().workers()},
      {"seed", seed},
  };
  std::string json = "{\n";
  for (const auto& [key, value] : numbers) json += fmt::format("  \"{}\": {},\n", key, value);
  return json + fmt::format("  \"drop_reasons\": {},\n  \"rules\": {}\n}}\n",
                            drop_reasons_json(summary), rules_json(summary, policy));
}

}  // namespace cuckoowall
