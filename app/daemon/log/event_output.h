#pragma once

#include <atomic>
#include <cstdint>

#include "pipeline/event.h"

namespace cuckoowall {

using LossCounter = std::atomic<uint64_t>;

// Somewhere that events go. It waits for its reader no more than a moment, and counts what it
// loses by that.
class EventOutput {
 public:
  virtual ~EventOutput() = default;

  virtual void add(const Event& event) = 0;

  // Sends what was added. False if some of it must wait for the next call.
  virtual bool flush() = 0;
};

}  // namespace cuckoowall
