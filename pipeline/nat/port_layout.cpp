#include "pipeline/nat/port_layout.h"

#include <utility>

namespace cuckoowall {

PortLayout::PortLayout(const Steering& steering, PortRange range, uint32_t worker,
                       std::mt19937_64& random)
    : range_(range), shift_(steering.port_shift()) {
  skipped_.fill(kNotOwned);
  for (uint32_t port = range.first; port <= range.last; ++port) {
    if (steering.owner_of_port(port) != worker) continue;
    skipped_[(port >> shift_) % Steering::kSlices] = port - slots_++;
    // Shuffled by hand: std::shuffle may give another order with another standard library.
    std::vector<uint16_t>& ports = shuffled_[port % 2];
    ports.push_back(port);
    std::swap(ports.back(), ports[random() % ports.size()]);
  }
}

}  // namespace cuckoowall
