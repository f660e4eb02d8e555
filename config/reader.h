#pragma once

#include <string_view>

#include "config/draft.h"
#include "config/report.h"

namespace cuckoowall {

// Reads every section into the draft, and reports what is wrong with any one of them alone.
void read_sections(std::string_view text, Draft& draft, Report& report);

}  // namespace cuckoowall
