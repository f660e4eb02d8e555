#include "pipeline/steering.h"

namespace cuckoowall {

Steering::Steering(uint32_t workers, std::optional<PortRange> nat_ports)
    : workers_(workers), translates_(nat_ports.has_value()) {
  const PortRange ports = nat_ports.value_or(PortRange{0, 0xffff});
  while ((ports.last >> port_shift_) - (ports.first >> port_shift_) >= int{kSlices}) {
    ++port_shift_;
  }
  // Dealing starts at the first port's slice, so that a range of few slices reaches every worker.
  const uint32_t first = ports.first >> port_shift_;
  for (uint32_t turn = 0; turn < kSlices; ++turn)
    owners_[(first + turn) % kSlices] = turn % workers;
}

}  // namespace cuckoowall
