#pragma once

// The checks that need no state, and so can be made on whichever worker a packet reaches first.

#include <optional>

#include "core/net/parser.h"
#include "pipeline/context.h"

namespace cuckoowall {

struct Parsed {
  View view;
  View quote;  // for an ICMP error
};

// Parses a packet, and settles it unless it has to be matched with a flow.
std::optional<Fate> screen(const Policy& policy, const Packet& packet, Parsed& parsed);

}  // namespace cuckoowall
