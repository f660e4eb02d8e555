#pragma once

// Which worker must handle a packet that passed the screen. None means that any may.

#include <optional>

#include "pipeline/general/screen.h"

namespace cuckoowall {

// The owner of the packet's flow. For an ICMP error, that is the flow that it quotes.
std::optional<uint8_t> flow_owner(const Policy& policy, const Parsed& parsed, Side from);

// The same, except that inbound fragments for a public address go first to a worker that their
// datagram picks, because only the first fragment has the port that names the owner.
std::optional<uint8_t> next_worker(const Policy& policy, const Packet& packet,
                                   const Parsed& parsed);

}  // namespace cuckoowall
