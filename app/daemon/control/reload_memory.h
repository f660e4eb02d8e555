#pragma once

#include <cstdint>

#include "pipeline/policy.h"

namespace cuckoowall {

// Throws an Error if the workers would need more than `available` new bytes to go from one policy
// to the next. The kernel grants memory that it does not have, and kills whoever then touches it.
void require_room_to_reload(const Policy& running, const Policy& next, uint64_t available);

}  // namespace cuckoowall
