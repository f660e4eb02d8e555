#pragma once

#include "app/tools/replay/frame.h"
#include "pipeline/event.h"
#include "pipeline/packet.h"
#include "pipeline/reply.h"

namespace cuckoowall {

// Whoever wants to know what a replay does.
class ReplayObserver {
 public:
  virtual ~ReplayObserver() = default;

  // Once for each frame. `packet` holds its verdict, and its bytes as the pipeline left them.
  virtual void decided(const InputFrame& frame, const Packet& packet) = 0;
  virtual void replied(const InputFrame& cause, const Reply& reply) = 0;
  virtual void logged(const Event& event) = 0;
};

}  // namespace cuckoowall
