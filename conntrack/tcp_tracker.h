#pragma once

// Follows a TCP connection from the middle. A segment that fails changes nothing.

#include <algorithm>

#include "conntrack/tcp_segment.h"
#include "conntrack/tcp_state.h"

namespace cuckoowall {

enum class TcpCheck : uint8_t {
  pass,
  tolerate,  // forward it, but it proves nothing: it neither refreshes nor answers the flow
  reopen,    // a SYN after the close: a new connection, if the rules allow it
  bad_window,
  bad_ack,
  bad_state,
};

// The state after a connection's first segment: a SYN, or a later one that is picked up midstream.
TcpState start_tcp(Side from, const Segment& segment);

// `segment` must have possible flags.
TcpCheck track_tcp(TcpState& state, Side opener, Side from, const Segment& segment);

// Whether this is the opener going on from its SYN, although no answer to that was seen.
inline bool skips_the_answer(const TcpState& state, Side from, const Segment& segment) {
  return state.seen[opposite(from)] == 0 && segment.flags == tcp_flag::kAck &&
         segment.sequence == state.peers[from].end;
}

// A fragmented segment is tracked by its first fragment. The others move its end.
inline void extend_segment(TcpState& state, Side from, Sequence end) {
  state.peers[from].end = later(state.peers[from].end, end);
}

inline bool sequence_fits(const TcpPeer& sender, const TcpPeer& receiver, const Segment& segment) {
  // Data must start inside the window. One byte may start at its edge, as a zero-window probe or
  // a FIN does, and an empty segment may follow that byte.
  const bool not_ahead = segment.sequence + std::min(segment.length, 2U) <= sender.limit + 1;
  // Nothing older than one window can still be unacknowledged. A keep-alive is one byte older.
  const bool not_behind = sender.end - receiver.max_window - 1 <= segment.end();
  return not_ahead && not_behind;
}

inline bool acknowledgement_fits(const TcpPeer& sender, const TcpPeer& receiver, Sequence ack) {
  // It may lag by what the sender's window let be in flight, or by 64 KB if that is more, so that
  // a reordered segment passes (van Rooij's MAXACKWINDOW).
  constexpr uint32_t kLeastLag = 66'000;
  return receiver.end.value - ack.value <= std::max(sender.max_window, kLeastLag);
}

inline void advance_windows(TcpPeer& sender, TcpPeer& receiver, const Segment& segment,
                            uint8_t scale) {
  const uint32_t window = uint32_t{segment.window} << scale;
  sender.end = later(sender.end, segment.end());
  sender.max_window = std::max(sender.max_window, window);
  receiver.limit = later(receiver.limit, segment.acknowledgement + window);
}

// The common case of track_tcp: a valid, plain acknowledgement in an established connection. If
// this returns false it has changed nothing.
inline bool track_established(TcpState& state, Side from, const Segment& segment) {
  TcpPeer& sender = state.peers[from];
  TcpPeer& receiver = state.peers[opposite(from)];
  if (state.phase != TcpPhase::established || segment.flags != tcp_flag::kAck ||
      !sequence_fits(sender, receiver, segment) ||
      !acknowledgement_fits(sender, receiver, segment.acknowledgement)) {
    return false;
  }
  advance_windows(sender, receiver, segment, state.scale[from]);
  return true;
}

}  // namespace cuckoowall
