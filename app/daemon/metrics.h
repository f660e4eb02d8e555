#pragma once

#include <functional>
#include <string>

#include "app/daemon/control/stats.h"
#include "app/support/connection.h"

namespace cuckoowall {

// Prometheus's text format.
std::string to_metrics(const Snapshot& snapshot);

// Answers one HTTP request for /metrics.
void serve_metrics(Connection& client, const std::function<Snapshot()>& take_snapshot);

}  // namespace cuckoowall
