#pragma once

#include <cstdint>
#include <filesystem>
#include <string>

#include "config/load.h"
#include "pipeline/policy/policy.h"

namespace cuckoowall {

// Loads a rule file and prints its warnings and errors. Throws an Error if it has errors.
Loaded load_rules(const std::filesystem::path& file, Purpose purpose);

enum class Memory : uint8_t { available_now, total };

// Throws an Error, with the amount needed, if the tables would not fit in memory. Warns if a
// very large pool could outgrow it.
void require_memory(const Policy& policy, Memory memory = Memory::available_now);

// What a rule does, for people: its action, or "forward" for a [forward].
std::string action_name(const Policy& policy, RuleId id);

}  // namespace cuckoowall
