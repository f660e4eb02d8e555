#pragma once

#include <string_view>

#include "config/draft.h"
#include "config/report.h"

namespace cuckoowall {

// Reads every section into the draft, and reports what is wrong with any one of them alone.
// Returns false if it gave up before the end, at a limit.
bool read_sections(std::string_view text, Draft& draft, Report& report);

}  // namespace cuckoowall
