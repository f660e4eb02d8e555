#pragma once

// The checks that need no state. Each returns a decision if it has settled the packet, and nothing
// if the packet must go on to be matched with a flow.

#include <optional>

#include "conntrack/tcp_segment.h"
#include "pipeline/ingress/descriptor.h"

namespace cuckoowall {

// Parses any frame in full, fills in its descriptor, and makes every check.
std::optional<Decision> parse_and_screen(const Policy& policy, Packet& packet,
                                         Descriptor& descriptor);

// The checks of a parsed packet's addresses and transport header.
template <class Ip>
std::optional<Decision> screen(const Policy& policy, Descriptor& descriptor);

// The part of that which a segment needs even if it has a flow.
DropReason screen_tcp(const Policy& policy, const View& view);

}  // namespace cuckoowall
