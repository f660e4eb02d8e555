#pragma once

// The daemon's rows as people read them. Each text ends in a newline.

#include <string>

#include "app/daemon/control/protocol.h"

namespace cuckoowall {

std::string flow_heading();
std::string flow_line(const Json& row);
std::string trace_line(const Json& row);

// Takes a snapshot's row, or its rates.
std::string stats_tables(const Json& stats);

}  // namespace cuckoowall
