#pragma once

#include <memory>

#include "app/daemon/log/event_output.h"

namespace cuckoowall {

// Sends the start and end of mappings to a collector over UDP, as the "NAT44 BIB" events of
// RFC 8158. Throws an Error.
std::unique_ptr<EventOutput> open_ipfix(const Endpoint& collector, LossCounter& lost);

}  // namespace cuckoowall
