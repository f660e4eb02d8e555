#include "app/support/rules.h"

#include <fmt/core.h>

#include "app/support/error.h"
#include "app/support/memory.h"
#include "app/support/units.h"
#include "config/fields.h"
#include "config/values.h"
#include "pipeline/pipeline.h"

namespace cuckoowall {

Loaded load_rules(const std::filesystem::path& file, Purpose purpose) {
  Loaded loaded = load_config(file, purpose);
  for (const std::string& line : loaded.warnings) print_message(line);
  for (const std::string& line : loaded.errors) print_message(line);
  if (!loaded.config) throw Error::bad_input("");
  return loaded;
}

void require_memory(const Policy& policy, Memory memory) {
  const std::optional<uint64_t> room = memory == Memory::total ? total_memory() : room_for_tables();
  const uint64_t needed = Pipeline::bytes_needed(policy);
  if (!room || needed <= *room) return;
  const SystemConfig& system = policy.config().system;
  throw Error::bad_input(fmt::format(
      "max_flows = {} and max_flows_v6 = {} need {} of memory, but only {} is available; "
      "lower them in [system]",
      format_count(system.max_flows), format_count(system.max_flows_v6), format_bytes(needed),
      format_bytes(*room)));
}

std::string action_name(const Policy& policy, RuleId id) {
  return policy.is_forward(id) ? "forward" : format_action(policy.config().rules[id].action);
}

}  // namespace cuckoowall
