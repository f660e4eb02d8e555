#pragma once

#include <filesystem>
#include <functional>
#include <string>

#include "app/daemon/control/protocol.h"

namespace cuckoowall {

// Sends a request to the daemon, and passes each row to `take` as it comes. Throws an Error if the
// daemon cannot be reached or goes away before the outcome.
Outcome ask_daemon(const std::filesystem::path& socket, const Request& request,
                   const std::function<void(const std::string& row)>& take);

}  // namespace cuckoowall
