#pragma once

#include <string>
#include <vector>

#include "app/tools/bench/cases.h"

namespace cuckoowall::bench {

// Measures the named cases, or all of them. Throws an Error for an unknown name.
std::vector<Row> run_suite(const Workload& workload, const std::vector<std::string>& names,
                           size_t samples);

}  // namespace cuckoowall::bench
