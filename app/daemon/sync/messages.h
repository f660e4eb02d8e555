#pragma once

// What one box tells another, and its bytes, which docs/sync.md describes. replicator.h says what
// the messages mean together.

#include <chrono>
#include <variant>
#include <vector>

#include "config/fingerprint.h"
#include "core/net/bytes.h"
#include "pipeline/types/flow_info.h"
#include "pipeline/types/public_port.h"

namespace cuckoowall::sync_format {

inline constexpr uint16_t kVersion = 1;

// The first message of a session.
struct Welcome {
  bool saw_you_leave = false;  // its last session with this node ended in a Goodbye
};

// After the Welcome, and again after each reload.
struct Settings {
  std::vector<Fingerprint> fingerprints;
};

// The receiver sends the same number back in an Applied, once its workers have caught up with it.
struct Heartbeat {
  uint64_t number = 0;
};
struct Applied {
  uint64_t number = 0;
};

// A full copy is all the FlowUpdates between these two.
struct CopyBegin {};
struct CopyEnd {};
struct CopyWanted {};

// The sender is in charge of this flow. Of two boxes that say so, the later `term` wins.
struct FlowUpdate {
  FlowInfo flow;
  uint32_t term = 0;
  bool copied = false;  // it is sent for a full copy, and not because it changed
};

// The sender is no longer in charge of this flow.
struct FlowEnd {
  Tuple tuple;
  Ending why = Ending::over;
};

// In a full copy: the sender has this port, for a flow that it does not send.
struct PortInUse {
  PublicPort port;
};

// Each question gets one answer, in order.
struct PortQuestion {
  PublicPort port;
};
struct PortAnswer {
  bool in_use = false;
};

// In a full copy: a block that nobody may be given yet.
struct BlockResting {
  PublicPort port;
  std::chrono::seconds time_left{};  // at most 65,535
};

// The sender is stopping, and has sent all that it knows.
struct Goodbye {};

// A message of a later release, which this one may pass over.
struct Ignorable {};

using Message =
    std::variant<Ignorable, Welcome, Settings, Heartbeat, Applied, CopyBegin, CopyEnd, CopyWanted,
                 FlowUpdate, FlowEnd, PortInUse, PortQuestion, PortAnswer, BlockResting, Goodbye>;

// Appends one message, with its length.
void encode(std::vector<uint8_t>& bytes, const Message& message);

enum class Decoded : uint8_t { whole, incomplete, malformed };

// Reads the message at the front of `bytes`, and moves past it if it is whole.
Decoded decode(ConstBytes& bytes, Message& message);

}  // namespace cuckoowall::sync_format
