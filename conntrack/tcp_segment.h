#pragma once

#include <cstdint>

#include "conntrack/sequence.h"
#include "core/net/parser.h"

namespace cuckoowall {

// What the tracker needs of a TCP segment.
struct Segment {
  static constexpr uint8_t kNoScale = 0;
  static constexpr uint8_t kUnknownScale = 0xff;  // a capture cut the options

  Sequence sequence;
  Sequence acknowledgement;
  uint32_t length = 0;  // in sequence space, where SYN and FIN count
  uint16_t window = 0;
  uint8_t flags = 0;         // SYN, ACK, FIN and RST alone
  uint8_t scale = kNoScale;  // a SYN's window shift plus one

  bool has(uint8_t flag) const { return (flags & flag) != 0; }
  Sequence end() const { return sequence + length; }

  bool has_possible_flags() const {
    using namespace tcp_flag;
    constexpr uint32_t kPossible = 1U << kSyn | 1U << (kSyn | kAck) | 1U << kAck |
                                   1U << (kFin | kAck) | 1U << kRst | 1U << (kRst | kAck);
    return (kPossible >> flags & 1) != 0;
  }
};

// The segment without its options. `size` includes the header.
inline Segment segment_of(const TcpHeader& tcp, uint32_t size) {
  using namespace tcp_flag;
  return {.sequence = {tcp.sequence.value()},
          .acknowledgement = {tcp.acknowledgement.value()},
          .length = size - tcp.size() + ((tcp.flags & kSyn) != 0) + ((tcp.flags & kFin) != 0),
          .window = tcp.window.value(),
          .flags = static_cast<uint8_t>(tcp.flags & (kSyn | kAck | kFin | kRst))};
}

Segment segment_of(const View& view);

// Lowers the maximum segment size that a SYN announces, and keeps its checksum in step.
void clamp_mss(const View& view, uint16_t limit);

}  // namespace cuckoowall
