#include "pipeline/nat/port_layout.h"

#include <utility>

namespace cuckoowall {

PortLayout::PortLayout(const Steering& steering, PortRange range, uint32_t worker,
                       std::mt19937_64& random)
    : range_(range), shift_(steering.port_shift()) {
  bases_.fill(kNotOwned);
  for (uint32_t port = range.first; port <= range.last; ++port) {
    if (steering.owner_of_port(port) != worker) continue;
    uint32_t& base = bases_[(port >> shift_) % Steering::kSlices];
    if (base == kNotOwned) base = std::exchange(slots_, slots_ + (1U << shift_));
    // Shuffled by hand: std::shuffle may give another order with another standard library.
    std::vector<uint16_t>& ports = shuffled_[port % 2];
    ports.push_back(port);
    std::swap(ports.back(), ports[random() % ports.size()]);
  }
}

}  // namespace cuckoowall
