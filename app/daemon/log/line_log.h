#pragma once

#include <filesystem>
#include <memory>

#include "app/daemon/log/event_output.h"

namespace cuckoowall {

// Appends JSON lines to a file or a FIFO. Throws an Error.
std::unique_ptr<EventOutput> open_log_file(const std::filesystem::path& path, LossCounter& lost);

// Sends each JSON line as a message to the syslog daemon at this datagram socket.
std::unique_ptr<EventOutput> open_syslog(const std::filesystem::path& socket, LossCounter& lost);

}  // namespace cuckoowall
