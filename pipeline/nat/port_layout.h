#pragma once

#include <array>
#include <cstdint>
#include <random>
#include <span>
#include <vector>

#include "pipeline/steering.h"

namespace cuckoowall {

// The ports that one worker owns on every pool address.
class PortLayout {
 public:
  PortLayout(const Steering& steering, PortRange range, uint32_t worker, std::mt19937_64& random);

  bool owns(uint16_t port) const { return is_in_range(port) && owns_slice_of(port); }

  // The same in two steps, for when the second cannot be predicted.
  bool is_in_range(uint16_t port) const { return range_.contains(port); }
  bool owns_slice_of(uint16_t port) const { return skipped_before(port) != kNotOwned; }

  // An owned port's position in an array of `slots()`, which has no room for other workers' ports.
  uint32_t slot_of(uint16_t port) const { return port - skipped_before(port); }
  uint32_t slots() const { return slots_; }

  // The even or odd ports, in a secret order.
  std::span<const uint16_t> shuffled(unsigned parity) const { return shuffled_[parity]; }

 private:
  static constexpr int32_t kNotOwned = -1;

  int32_t skipped_before(uint16_t port) const {
    return skipped_[(port >> shift_) % Steering::kSlices];
  }

  PortRange range_;
  unsigned shift_;
  uint32_t slots_ = 0;
  std::array<int32_t, Steering::kSlices> skipped_{};  // for each slice, the lower ports not owned
  std::array<std::vector<uint16_t>, 2> shuffled_;
};

}  // namespace cuckoowall
