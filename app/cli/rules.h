#pragma once

#include <filesystem>

#include "config/load.h"
#include "pipeline/policy.h"

namespace cuckoowall {

// Loads a rule file and prints its warnings and errors. Throws an Error if it has errors.
Loaded load_rules(const std::filesystem::path& file, Purpose purpose);

// Throws an Error, with the amount needed, if full flow tables would not fit in memory.
void require_memory(const Policy& policy);

}  // namespace cuckoowall
