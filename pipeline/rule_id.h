#pragma once

#include <cstdint>

namespace cuckoowall {

// A rule's position in its Policy: the [rule] sections in file order, then the forwards.
using RuleId = uint32_t;

inline constexpr RuleId kNoRule = ~RuleId{0};

}  // namespace cuckoowall
