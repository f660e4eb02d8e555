#pragma once

#include <string>

#include "config/config.h"

namespace cuckoowall {

// A rule file with every default filled in. It loads to the same Config from any directory.
std::string print_config(const Config& config);

}  // namespace cuckoowall
