#pragma once

#include <cstdint>

#include "app/tools/capture/frame.h"
#include "core/net/side.h"

namespace cuckoowall {

// A frame of a replay's input, as it was captured.
struct InputFrame {
  CapturedFrame captured;
  uint64_t position = 0;  // among all frames, from 0
  uint64_t number = 0;    // in its own file, from 1
  PortId ingress = kInsidePort;
};

}  // namespace cuckoowall
