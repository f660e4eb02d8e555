#pragma once

#include <cstddef>
#include <span>

struct rte_mbuf;

namespace cuckoowall {

// One worker's way in and out of one side: a device's queues, or a stand-in for them.
class Wire {
 public:
  virtual ~Wire() = default;

  // Fills the start of `frames`, and returns with how many.
  virtual size_t receive(std::span<rte_mbuf*> frames) = 0;

  // Takes frames from the start, and returns how many. The others are still the caller's.
  virtual size_t transmit(std::span<rte_mbuf*> frames) = 0;
};

}  // namespace cuckoowall
