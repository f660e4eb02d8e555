#pragma once

// Who gives way when a new flow meets a limit. Flows that may be evicted wait in queues, oldest
// first, so finding a victim takes constant time. Each limit has its own queues: the worker's
// table, the ports of each pool address, and each host.

#include <array>
#include <cstdint>

namespace cuckoowall {

using FlowId = uint32_t;
inline constexpr FlowId kNoFlow = 0;

// A flow's claim to its place, from the weakest to the strongest. State files store these values.
enum class Standing : uint8_t {
  finished = 0,  // closed by both ends, reset, refused, or a DNS query that has its answer
  unproven = 1,  // from outside: TCP that has not completed its handshake, or anything unanswered
  answered_once = 2,  // from outside, not TCP: answered, but its sender has not been heard again
  unanswered = 3,     // from inside, and waiting. It gives way only to another flow from inside
  forbidden = 4,      // ended by a reload, and kept so that `tcp_midstream` cannot pick it up again
  live = 5,           // it never gives way
  ended = 6,          // marks the slot that a flow has left
};

// Whether a flow gives way to any new one, at any limit.
constexpr bool is_dispensable(Standing standing) { return standing <= Standing::answered_once; }

struct QueueLinks {
  FlowId older;
  FlowId newer;
};

// A doubly linked list of flows. All zeros is an empty one. `links_of` gives a flow's QueueLinks.
struct FlowQueue {
  FlowId oldest;
  FlowId newest;
  uint32_t size;

  void push(FlowId id, auto&& links_of) {
    links_of(id) = {.older = newest, .newer = kNoFlow};
    (newest != kNoFlow ? links_of(newest).newer : oldest) = id;
    newest = id;
    ++size;
  }

  void remove(FlowId id, auto&& links_of) {
    const FlowId older = links_of(id).older;
    const FlowId newer = links_of(id).newer;
    (older != kNoFlow ? links_of(older).newer : oldest) = newer;
    (newer != kNoFlow ? links_of(newer).older : newest) = older;
    --size;
  }
};

// The dispensable flows that count towards one limit.
struct Victims {
  std::array<FlowQueue, 3> queues;

  FlowQueue& operator[](Standing standing) { return queues[static_cast<size_t>(standing)]; }
  const FlowQueue& operator[](Standing standing) const {
    return queues[static_cast<size_t>(standing)];
  }

  uint32_t size() const { return queues[0].size + queues[1].size + queues[2].size; }

  // Finished flows go first, but a flood must leave them a little room, or each would be gone
  // before its last ACK came. After them the longer of the other two queues gives way, so that a
  // flood of one kind pushes out itself and not the few real visitors of the other kind.
  Standing first_to_go() const {
    constexpr uint32_t kLeastFlood = 64;
    const bool fewer = (*this)[Standing::unproven].size < (*this)[Standing::answered_once].size;
    const Standing strangers = fewer ? Standing::answered_once : Standing::unproven;
    const uint32_t flood = (*this)[strangers].size;
    const uint32_t spared = flood < kLeastFlood ? 0 : flood / 8;
    return (*this)[Standing::finished].size > spared ? Standing::finished : strangers;
  }

  // kNoFlow if there is none.
  FlowId next() const { return (*this)[first_to_go()].oldest; }
};

}  // namespace cuckoowall
