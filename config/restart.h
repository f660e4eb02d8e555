#pragma once

#include <string>
#include <vector>

#include "config/config.h"

namespace cuckoowall {

// The settings that differ and that a reload cannot change, each as "[system] workers". Adding or
// removing NAT is "[nat]".
std::vector<std::string> settings_needing_restart(const Config& running, const Config& next);

}  // namespace cuckoowall
