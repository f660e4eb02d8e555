#include "pipeline/batched/resolve.h"

#include "pipeline/batched/plain_packet.h"

namespace cuckoowall {

void locate_ports(PlainBatch<Ipv4>& batch, const PublicMap& map, const Mappings& mappings) {
  const PortLayout& layout = mappings.layout();
  auto& ports = batch.ports;
  Mask pooled = batch.plain;
  Mask unmapped = 0;
  Mask foreign = 0;
  for (const size_t i : SetBits(batch.plain)) {
    const FlowKey<Ipv4>& key = batch.keys[i];
    const uint16_t port = key.inside_port.value();
    const PublicMap::Entry* entry = map.find(key.inside);
    if (entry != nullptr && PublicMap::is_only_pooled(*entry, port) && layout.is_in_range(port))
        [[likely]] {
      // Without RSS any worker may get it, so there is no branch on whose it is.
      const bool own = layout.owns_slice_of(port);
      foreign |= Mask{!own} << i;
      ports[i] = mappings.pool().ports(entry->pool_index, is_udp(key.protocol)) +
                 layout.slot_of(port) * own;
    } else {
      pooled ^= bit(i);
    }
  }
  for (const size_t i : SetBits(batch.plain & ~pooled)) {
    FlowKey<Ipv4>& key = batch.keys[i];
    const uint16_t port = key.inside_port.value();
    const Bound bound = map.inbound(key);
    if (bound.binding == Binding::none) {
      unmapped |= bit(i);
    } else if (bound.binding != Binding::mapping) {
      key.inside = bound.endpoint.address;
      key.inside_port = bound.endpoint.port;
    } else if (layout.owns(port)) {
      ports[i] = &mappings.pool().space(bound.index, key.protocol)[port];
      pooled |= bit(i);
    } else {
      foreign |= bit(i);
    }
  }
  pooled &= ~foreign;
  for (const size_t i : SetBits(pooled)) __builtin_prefetch(ports[i]);
  batch.pooled = pooled;
  batch.foreign = foreign;
  batch.unmapped = unmapped;
}

void read_ports(PlainBatch<Ipv4>& batch) {
  Mask unmapped = batch.unmapped & ~batch.pooled;
  for (const size_t i : SetBits(batch.pooled)) {
    const PortSpace::Port& port = *batch.ports[i];
    unmapped |= Mask{port.use != PortSpace::Use::mapped} << i;
    batch.keys[i].inside = port.inside.address;
    batch.keys[i].inside_port = port.inside.port;
  }
  batch.unmapped = unmapped;
}

}  // namespace cuckoowall
