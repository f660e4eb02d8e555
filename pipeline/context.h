#pragma once

#include <memory>

#include "conntrack/lifetimes.h"
#include "pipeline/counters.h"
#include "pipeline/event.h"
#include "pipeline/packet.h"
#include "pipeline/policy.h"

namespace cuckoowall {

// What all the steps of one worker's pipeline share.
struct Context {
  std::shared_ptr<const Policy> policy;
  EventSink* events = nullptr;
  uint8_t worker = 0;
  uint8_t epoch = 0;  // of the flows that need no recheck
  Time now{};
  Lifetimes lifetimes;
  Counters counters;

  const Config& config() const { return policy->config(); }
  const PublicMap& public_map() const { return policy->public_map(); }
};

// The side that the pipeline takes a packet to come from. A hairpin's second pass is inbound.
inline Side origin_of(const Packet& packet) {
  return packet.hairpin ? Side::outside : side_of(packet.ingress);
}

// A step's answer for a packet. A DropReason converts to it, with `none` meaning forward.
struct Fate {
  Verdict verdict;
  DropReason reason = DropReason::none;

  constexpr Fate(Verdict result) : verdict(result) {}
  constexpr Fate(DropReason why)
      : verdict(why == DropReason::none ? Verdict::forward : Verdict::drop), reason(why) {}
};

inline Fate hand_off(Packet& packet, uint8_t owner) {
  packet.owner = owner;
  return Verdict::hand_off;
}

inline void conclude(Packet& packet, Fate fate, Counters& counters) {
  packet.verdict = fate.verdict;
  packet.reason = fate.reason;
  ++counters[fate.verdict];
  if (fate.verdict == Verdict::drop) ++counters[fate.reason];
}

}  // namespace cuckoowall
