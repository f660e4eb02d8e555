#pragma once

#include <array>
#include <cstdint>

#include "core/net/bytes.h"
#include "core/net/side.h"

namespace cuckoowall {

// A TCP reset or ICMP error that the box made. It is a whole frame, with the offending frame's
// VLAN tags and its MAC addresses swapped, so it can be sent as it is.
struct Reply {
  PortId egress = kInsidePort;
  void* cause = nullptr;  // the offending packet's handle
  uint32_t length = 0;
  std::array<uint8_t, 1312> data;  // an ICMPv6 error of 1,280 bytes behind four tags

  ConstBytes bytes() const { return {data.data(), length}; }
};

}  // namespace cuckoowall
