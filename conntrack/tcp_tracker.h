#pragma once

// Follows a TCP connection from the middle, where segments may still be lost after they were seen.
//
//                 SYN, or a segment that is picked up midstream
//                                    |
//                                    v
//      +-----------------------> OPENING --------- a reset ----------+
//      |                             |                               |
//   the opener's new SYN,    each SYN has been                       |
//   once a SYN-ACK           acknowledged                            |
//   answers it                       |                               v
//      |                             v       both FINs, or a reset
//      +------------------------ ESTABLISHED ---------------------> CLOSING --- SYN ---> a new flow
//                                    ^                               |
//                                    +-- the sender of the reset ----+
//                                        goes on talking
//
// After FINs, a SYN makes a new flow only once all data is acknowledged. Until then it is treated
// as in ESTABLISHED.
//
// The phase is not stored. It follows from what each peer has been seen to do (tcp_seen).
//
// A segment has one of three outcomes. It counts, if its receiver would act on it. It passes but
// proves nothing, if a real stack might have sent it. Otherwise it is dropped, and changes nothing.

#include "conntrack/tcp_segment.h"
#include "conntrack/tcp_state.h"

namespace cuckoowall {

enum class TcpCheck : uint8_t {
  counts,
  passes,   // forward it, but it neither refreshes nor answers the flow
  reopens,  // a SYN after the close: a new connection, if the rules allow it
  bad_window,
  bad_ack,
  bad_state,
};

// Sets the state from a connection's first segment: a SYN, or one that is picked up midstream.
void start_tcp(TcpState& state, LatestSyn& syn, Peer from, const Segment& segment);

// `segment` must have possible flags.
TcpCheck track_tcp(TcpState& state, LatestSyn& syn, Peer opener, Peer from, const Segment& segment);

// For a capture, which may have missed packets that both peers did see. If `segment` shows such a
// gap, this moves the state past it and returns true. Track the segment afterwards.
bool skip_capture_gap(TcpState& state, LatestSyn& syn, Peer from, const Segment& segment);

// Whether no data is left to deliver. Data before a FIN may have to be sent again, so until it is
// acknowledged a stray SYN must not take the connection's place. The FIN itself is not waited for.
inline bool is_over(const TcpState& state) {
  const auto delivered = [&](Peer peer) {
    return state.windows[peer].end - state.windows[peer].acknowledged <= 1;
  };
  return state.either_saw(tcp_seen::kReset) ||
         (state.both_saw(tcp_seen::kFin) && delivered(Peer::host) && delivered(Peer::remote));
}

// A fragmented segment is tracked by its first fragment. The others move its end.
inline void extend_segment(TcpState& state, Peer from, Sequence end) {
  state.windows[from].end = later(state.windows[from].end, end);
}

inline bool sequence_fits(const TcpWindow& sender, const TcpWindow& receiver,
                          const Segment& segment) {
  // Data must start inside the window. One byte may start at its edge, as a zero-window probe or
  // a FIN does, and an empty segment may follow that byte.
  const bool not_ahead = segment.sequence + std::min(segment.length, 2U) <= sender.limit + 1;
  // Nothing older than one window can still be unacknowledged. A keep-alive is one byte older.
  const bool not_behind = sender.end - receiver.max_window - 1 <= segment.end();
  return not_ahead && not_behind;
}

inline bool acknowledgement_fits(const TcpWindow& sender, const TcpWindow& receiver, Sequence ack) {
  // It may lag by what the sender's window let be in flight, or by 64 KB if that is more, so that
  // a reordered segment passes (van Rooij's MAXACKWINDOW).
  constexpr uint32_t kLeastLag = 66'000;
  const uint32_t lag = receiver.end - ack;
  return lag <= kLeastLag || lag <= sender.max_window;
}

inline void advance_windows(TcpState& state, Peer from, const Segment& segment) {
  TcpWindow& sender = state.windows[from];
  TcpWindow& receiver = state.windows[other(from)];
  const uint32_t window = uint32_t{segment.window} << state.shift(from);
  sender.end = later(sender.end, segment.end());
  if (window > sender.max_window) sender.max_window = window;
  receiver.acknowledged = later(receiver.acknowledged, segment.acknowledgement);
  receiver.limit = later(receiver.limit, segment.acknowledgement + window);
}

// The common case of track_tcp, for a connection that is known to be established: a segment with
// no flag but ACK that fits both windows. If this returns false, it has changed nothing.
inline bool track_established(TcpState& state, Peer from, const Segment& segment) {
  const TcpWindow& sender = state.windows[from];
  const TcpWindow& receiver = state.windows[other(from)];
  if (segment.flags != tcp_flag::kAck || !sequence_fits(sender, receiver, segment) ||
      !acknowledgement_fits(sender, receiver, segment.acknowledgement)) {
    return false;
  }
  advance_windows(state, from, segment);
  return true;
}

// The same for any connection whose handshake is complete, and for a FIN too.
inline bool track_open(TcpState& state, Peer from, Segment segment) {
  const bool fin = segment.has(tcp_flag::kFin);
  segment.flags &= ~tcp_flag::kFin;
  if (!state.both_saw(tcp_seen::kAcknowledged) || state.saw(from, tcp_seen::kReset) ||
      !track_established(state, from, segment)) {
    return false;
  }
  if (fin) state.seen[from] |= tcp_seen::kFin;
  return true;
}

}  // namespace cuckoowall
