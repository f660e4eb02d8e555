#pragma once

// The steps from a Draft to its Config, in the order in which they run. Each fills in a part and
// checks it against the parts before it.

#include <filesystem>
#include <vector>

#include "config/draft.h"
#include "config/load.h"
#include "config/report.h"

namespace cuckoowall {

void finish_sides(Draft& draft, Report& report);
void finish_nat(Draft& draft, Report& report);

// Adds each set file that it reads to `files`.
void finish_sets(Draft& draft, Report& report, const SetFileReader& read_set_file,
                 std::vector<std::filesystem::path>& files);
void finish_rules(Draft& draft, Report& report);

// `files` are the inputs, which no output may overwrite.
void finish_system(const Draft& draft, Report& report,
                   const std::vector<std::filesystem::path>& files);

// Only for a draft without errors: a rule that lost a key would seem wider than it was meant.
void warn_of_dead_rules(const Draft& draft, Report& report);

}  // namespace cuckoowall
