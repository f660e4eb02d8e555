#pragma once

// Conversions for code that still uses a Side to mean a direction.

#include "core/net/side.h"

namespace cuckoowall {

constexpr Side opposite(Side side) { return static_cast<Side>(static_cast<uint8_t>(side) ^ 1); }

constexpr Side origin_of(Direction direction) {
  return direction == Direction::outbound ? Side::inside : Side::outside;
}

}  // namespace cuckoowall
