#pragma once

#include <cstdint>

#include "core/net/address.h"
#include "core/net/side.h"
#include "pipeline/rule_id.h"
#include "pipeline/verdict.h"

namespace cuckoowall {

inline constexpr size_t kBurstSize = 32;

// The most that the pipeline takes in one call: two bursts, whose waits for memory it
// overlaps. More measured no faster, because they no longer fit the first-level cache.
inline constexpr size_t kMaxPackets = 2 * kBurstSize;

// An Ethernet frame on its way through the pipeline, which rewrites it in place and never changes
// its length. It is trivially copyable, so a ring can carry it.
struct Packet {
  // The caller sets these, and leaves the others at their initial values.
  uint8_t* data = nullptr;
  void* handle = nullptr;    // the caller's own, such as the mbuf
  uint32_t length = 0;       // the bytes at `data`
  uint32_t wire_length = 0;  // more than `length` if the frame is cut or continues elsewhere
  PortId ingress = kInsidePort;

  // The pipeline's answer.
  Verdict verdict = Verdict::drop;
  DropReason reason = DropReason::none;
  PortId egress = kOutsidePort;
  RuleId rule = kNoRule;  // set if a rule or forward decided this very packet
  uint8_t owner = 0;

  // What the pipeline must remember across a hand-off.
  bool sorted = false;   // a fragment that follows its datagram's first one
  bool hairpin = false;  // translated outbound, and now on its way back in
  Be16 sender_port{};    // a hairpin's source before that translation
  Ipv4 sender{};

  Bytes bytes() const { return {data, length}; }
};

static_assert(sizeof(Packet) == 48);

}  // namespace cuckoowall
