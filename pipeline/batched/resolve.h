#pragma once

#include "pipeline/batched/plain_batch.h"
#include "pipeline/nat/mappings.h"

namespace cuckoowall {

// Two stages put the inside endpoint in the key of each inbound packet.

// Resolves all but mappings, and starts to fetch those. Sets `pooled`, `foreign` and `unmapped`.
void locate_ports(PlainBatch<Ipv4>& batch, const PublicMap& map, const Mappings& mappings);

// Resolves the pooled ones, and says whether each is `unmapped`. It may be called again.
void read_ports(PlainBatch<Ipv4>& batch);

}  // namespace cuckoowall
