#pragma once

// The lists of numbers that feed `stats`, its rates and the metrics.

#include <cstdint>
#include <span>

#include "app/daemon/control/snapshot.h"

namespace cuckoowall {

enum class FigureKind : uint8_t { counter, gauge };

// One number of a snapshot.
template <class Of>
struct Figure {
  const char* name;
  FigureKind kind;
  uint64_t (*value)(const Of&);
  const char* help;
};

std::span<const Figure<BoxSnapshot>> box_figures();
std::span<const Figure<PortStats>> port_figures();
std::span<const Figure<WorkerSnapshot>> worker_figures();

}  // namespace cuckoowall
