#pragma once

#include <cstdint>

#include "core/net/address.h"
#include "core/net/protocol.h"

namespace cuckoowall {

// One port of a pool address. On an address with port blocks it stands for its whole block.
struct PublicPort {
  Ipv4 address{};
  uint16_t port = 0;
  Protocol protocol{};  // ICMP, TCP or UDP

  bool operator==(const PublicPort&) const = default;
};

}  // namespace cuckoowall
