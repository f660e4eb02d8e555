#pragma once

#include <cstdint>
#include <optional>
#include <string>

namespace cuckoowall {

// What the kernel says of one of its network interfaces.
struct KernelInterface {
  // Nothing if this network namespace has none of that name.
  static std::optional<KernelInterface> find(const std::string& name);

  bool is_ethernet = false;
  bool has_carrier = false;
  uint32_t mtu = 0;
  uint32_t channels = 1;       // pairs of RX and TX queues
  bool merges_frames = false;  // GRO or LRO is on
};

}  // namespace cuckoowall
