#pragma once

#include <chrono>
#include <cstdint>

#include "core/net/side.h"

namespace cuckoowall {

// One worker's totals since it started. Verdicts and drop reasons are in its pipeline's Counters.
struct WorkerStats {
  PerPort<uint64_t> received;
  PerPort<uint64_t> sent;   // forwarded frames, and those that the box made
  uint64_t handed_off = 0;  // packets put in another worker's ring
  uint64_t taken_over = 0;  // packets taken from its own
  uint64_t unsent = 0;  // frames that the box made, but found no buffer or no room in the TX queue
  uint64_t buffers_allocated = 0;
  uint64_t buffers_freed = 0;

  std::chrono::nanoseconds busy{};  // in polls that found packets
  std::chrono::nanoseconds idle{};

  // The buffers that it has got and not passed on: those of fragments and packets that wait.
  uint64_t buffers_held() const {
    uint64_t held = taken_over + buffers_allocated - handed_off - buffers_freed;
    for (const PortId port : kPorts) held += received[port] - sent[port];
    return held;
  }
};

}  // namespace cuckoowall
