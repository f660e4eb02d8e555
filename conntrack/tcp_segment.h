#pragma once

// Reads a TCP segment and its options.

#include <algorithm>
#include <cstdint>

#include "conntrack/tcp_state.h"
#include "core/net/parser.h"

namespace cuckoowall {

inline constexpr uint8_t kMaxWindowShift = 14;  // RFC 7323 section 2.3

// SYN, ACK, FIN and RST: the flags that decide what a segment does to its connection.
inline uint8_t control_flags(const TcpHeader& tcp) {
  using namespace tcp_flag;
  return tcp.flags & (kSyn | kAck | kFin | kRst);
}

constexpr bool are_possible(uint8_t control_flags) {
  using namespace tcp_flag;
  constexpr uint32_t kPossible = 1U << kSyn | 1U << (kSyn | kAck) | 1U << kAck |
                                 1U << (kFin | kAck) | 1U << kRst | 1U << (kRst | kAck);
  return (kPossible >> control_flags & 1) != 0;
}

// What the tracker needs of a segment.
struct Segment {
  static constexpr uint8_t kNoScale = 0;
  static constexpr uint8_t kUnknownScale = 0xff;  // a capture cut the options

  Sequence sequence;
  Sequence acknowledgement;
  uint32_t length = 0;  // in sequence space, where SYN and FIN count
  uint16_t window = 0;
  uint8_t flags = 0;         // the control flags
  uint8_t scale = kNoScale;  // a SYN's window shift plus one

  bool has(uint8_t flag) const { return (flags & flag) != 0; }
  Sequence end() const { return sequence + length; }
};

namespace tcp_option {
inline constexpr uint8_t kEnd = 0;
inline constexpr uint8_t kPadding = 1;
inline constexpr uint8_t kMss = 2;
inline constexpr uint8_t kScale = 3;
inline constexpr uint8_t kSackPermitted = 4;
inline constexpr uint8_t kSack = 5;
inline constexpr uint8_t kTimestamps = 8;
}  // namespace tcp_option

inline Bytes options_of(const View& view) {
  return {view.payload + sizeof(TcpHeader),
          view.payload + std::min(view.tcp().size(), view.captured)};
}

// Calls `visit` with the bytes of each option: its kind, its length and its value. As in an end
// host, a malformed option ends the list.
void for_each_option(const View& view, auto&& visit) {
  for (Bytes rest = options_of(view); rest.size() >= 2 && rest[0] != tcp_option::kEnd;) {
    size_t size = 1;
    if (rest[0] != tcp_option::kPadding) {
      size = rest[1];
      if (size < 2 || size > rest.size()) return;
      visit(rest.first(size));
    }
    rest = rest.subspan(size);
  }
}

// Calls `edit`, which may change anything in the TCP header, and keeps the checksum in step.
void edit_header(const View& view, auto&& edit) {
  const ConstBytes header(view.payload, options_of(view).size() + sizeof(TcpHeader));
  const Sum before = Sum().add(header);
  edit(view.tcp());
  view.tcp().checksum = Sum().replace(before, Sum().add(header)).update(view.tcp().checksum);
}

// A SYN's Segment::scale, if `captured` bytes of it are there. It takes no view, so that the
// caller's can stay in registers.
uint8_t scale_offered(uint8_t* syn, uint32_t captured);

// `flags` are the segment's control flags.
inline Segment segment_of(const View& view, uint8_t flags) {
  using namespace tcp_flag;
  const TcpHeader& tcp = view.tcp();
  Segment segment{.sequence = {tcp.sequence.value()},
                  .acknowledgement = {tcp.acknowledgement.value()},
                  .length = view.payload_length - tcp.size() + ((flags & kFin) != 0),
                  // As half of a word, it takes two instructions fewer.
                  .window = static_cast<uint16_t>(load<Be32>(&tcp.data_offset).value()),
                  .flags = flags};
  if ((flags & kSyn) != 0) {
    ++segment.length;
    if (tcp.size() != sizeof tcp) [[unlikely]]
      segment.scale = scale_offered(view.payload, view.captured);
  }
  return segment;
}

inline Segment segment_of(const View& view) { return segment_of(view, control_flags(view.tcp())); }

// Lowers the maximum segment size that a SYN announces.
void clamp_mss(uint8_t* syn, uint32_t captured, uint16_t limit);

inline void clamp_mss(const View& syn, uint16_t limit) {
  clamp_mss(syn.payload, syn.captured, limit);
}

}  // namespace cuckoowall
