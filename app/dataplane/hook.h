#pragma once

#include <span>

#include "pipeline/pipeline.h"

namespace cuckoowall {

// Stands between a worker and its pipeline, to watch packets. It runs on the worker.
class BurstHook {
 public:
  virtual ~BurstHook() = default;

  // Must call `pipeline.process(burst, now)` once. The burst may be empty. A packet that another
  // worker handed off comes with the verdict `hand_off`.
  virtual void process(Pipeline& pipeline, std::span<Packet> burst, Time now) = 0;

  // The link layer or a full queue has dropped a packet, before or after `process`, for
  // `packet.reason`. With tx_full, `ingress` is taken to be the other port.
  virtual void dropped(const Packet& packet) = 0;
};

}  // namespace cuckoowall
