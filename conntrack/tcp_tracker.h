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

// ---- The handshake

inline void note_syn(TcpState& state, Peer from, const Segment& syn) {
  state.windows[from] = {syn.end(), syn.end(), syn.sequence + 1, syn.window};
  uint8_t seen = tcp_seen::kSegment | (syn.length > 1 ? tcp_seen::kEarlyData : 0);
  if (syn.scale == Segment::kUnknownScale) {
    seen |= tcp_seen::kScaleUnknown;
    state.set_shift(from, kMaxWindowShift);
  } else if (syn.scale != Segment::kNoScale) {
    seen |= tcp_seen::kScaleOffer;
    state.set_shift(from, syn.scale - 1);
  }
  state.seen[from] = seen;
}

inline void start_with_syn(TcpState& state, LatestSyn& latest, Peer from, const Segment& syn) {
  state = {};
  latest = {syn.sequence};
  note_syn(state, from, syn);
  state.windows[other(from)].end = syn.end();  // see on_ack_in_syn_sent
}

// The second SYN of a connection. The window in a SYN is never scaled.
inline void answer_syn(TcpState& state, Peer from, const Segment& syn) {
  TcpWindow& sender = state.windows[from];
  TcpWindow& receiver = state.windows[other(from)];
  note_syn(state, from, syn);
  sender.limit = sender.end + receiver.max_window;
  receiver.limit = receiver.end + sender.max_window;
}

// Windows are scaled only if both peers offer it (RFC 7323). That is settled only when the
// handshake is complete, because until then another SYN-ACK may still make the offer.
inline void acknowledge_syn(TcpState& state, Peer from) {
  state.seen[other(from)] |= tcp_seen::kAcknowledged;
  constexpr uint8_t kMayScale = tcp_seen::kScaleOffer | tcp_seen::kScaleUnknown;
  if (state.saw(from, tcp_seen::kAcknowledged) &&
      !(state.saw(Peer::host, kMayScale) && state.saw(Peer::remote, kMayScale))) {
    state.shifts = 0;
  }
}

// ---- The windows

inline bool sequence_fits(const TcpWindow& sender, const TcpWindow& receiver,
                          const Segment& segment) {
  // Data must start inside the window. One byte may start at its edge, as a zero-window probe or
  // a FIN does, and an empty segment may follow that byte.
  // Nearly every segment ends inside it too, which is quicker to see.
  if (sender.limit - segment.end() >= 1U << 30) [[unlikely]] {
    if (!(segment.sequence + std::min(segment.length, 2U) <= sender.limit + 1)) return false;
  }
  // Nothing older than one window can still be unacknowledged. A keep-alive is one byte older.
  return sender.end - receiver.max_window - 1 <= segment.end();
}

inline bool acknowledgement_fits(const TcpWindow& sender, const TcpWindow& receiver, Sequence ack) {
  // It may lag by what the sender's window let be in flight, or by 64 KB if that is more, so that
  // a reordered segment passes (van Rooij's MAXACKWINDOW).
  constexpr uint32_t kLeastLag = 66'000;
  const uint32_t lag = receiver.end - ack;
  if (lag <= kLeastLag) [[likely]]
    return true;
  return lag <= sender.max_window;
}

inline bool fits_windows(const TcpState& state, Peer from, const Segment& segment) {
  const TcpWindow& sender = state.windows[from];
  const TcpWindow& receiver = state.windows[other(from)];
  return sequence_fits(sender, receiver, segment) &&
         acknowledgement_fits(sender, receiver, segment.acknowledgement);
}

inline void advance_windows(TcpState& state, Peer from, const Segment& segment) {
  TcpWindow& sender = state.windows[from];
  TcpWindow& receiver = state.windows[other(from)];
  sender.end = later(sender.end, segment.end());
  receiver.acknowledged = later(receiver.acknowledged, segment.acknowledgement);
  const uint32_t window = uint32_t{segment.window} << state.shift(from);
  if (window > sender.max_window) sender.max_window = window;
  receiver.limit = later(receiver.limit, segment.acknowledgement + window);
}

// ---- The quick cases of track_tcp
//
// Each returns true for a segment that counts. If it returns false, it has changed nothing.

// For a connection that is known to be established: a segment with no flag but ACK that fits both
// windows.
inline bool track_established(TcpState& state, Peer from, const Segment& segment) {
  if (segment.flags != tcp_flag::kAck || !fits_windows(state, from, segment)) return false;
  advance_windows(state, from, segment);
  return true;
}

// The same for any connection, for a FIN too, and for the ACK that completes a handshake.
inline bool track_ack(TcpState& state, Peer from, const Segment& segment) {
  using namespace tcp_seen;
  if ((segment.flags & ~tcp_flag::kFin) != tcp_flag::kAck ||
      (state.seen[from] & (kAcknowledged | kReset)) != kAcknowledged ||
      !fits_windows(state, from, segment)) {
    return false;
  }
  if (!state.saw(other(from), kAcknowledged)) {
    if (!state.both_saw(kSegment) || segment.acknowledgement != state.windows[other(from)].end)
      return false;
    acknowledge_syn(state, from);
  }
  if (segment.has(tcp_flag::kFin)) state.seen[from] |= kFin;
  advance_windows(state, from, segment);
  return true;
}

// The first SYN-ACK, if it acknowledges all that the other end has sent.
inline bool track_syn_ack(TcpState& state, Peer from, const Segment& segment) {
  using namespace tcp_seen;
  TcpWindow& receiver = state.windows[other(from)];
  if (segment.flags != (tcp_flag::kSyn | tcp_flag::kAck) || state.seen[from] != 0 ||
      (state.seen[other(from)] & (kSegment | kRestart)) != kSegment ||
      segment.acknowledgement != receiver.end) {
    return false;
  }
  answer_syn(state, from, segment);
  receiver.acknowledged = later(receiver.acknowledged, segment.acknowledgement);
  acknowledge_syn(state, from);
  return true;
}

}  // namespace cuckoowall
