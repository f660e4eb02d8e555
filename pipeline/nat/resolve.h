#pragma once

#include "pipeline/nat/mappings.h"
#include "pipeline/plain_batch.h"

namespace cuckoowall {

// Puts the inside endpoint in the key of each inbound packet, and sets `pooled` and `unmapped`.
// Returns the packets for other workers' ports.
Mask resolve_inbound(PlainBatch<Ipv4>& batch, const PublicMap& map, const Mappings& mappings);

}  // namespace cuckoowall
