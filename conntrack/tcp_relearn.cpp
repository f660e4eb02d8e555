#include "conntrack/tcp_relearn.h"

namespace cuckoowall {
namespace {

// While routes converge, the host's later segments may take another box. This allows for them.
constexpr uint32_t kPlausible = 1U << 24;

constexpr bool is_within(uint32_t distance, Sequence a, Sequence b) {
  return a - b <= distance || b - a <= distance;
}

// Whether a segment fits the last one from the other end.
bool agrees(const TcpState& state, Peer from, const Segment& segment, uint32_t least_distance) {
  const TcpWindow& sender = state.windows[from];
  const TcpWindow& receiver = state.windows[other(from)];
  const uint32_t window = uint32_t{segment.window} << state.shift(from);
  return is_within(std::max(receiver.max_window, least_distance), segment.sequence,
                   sender.acknowledged) &&
         (!segment.has(tcp_flag::kAck) ||
          is_within(std::max({sender.max_window, window, least_distance}), segment.acknowledgement,
                    receiver.end));
}

// The copy may be older than the end of the handshake. Only a peer can know the SYN's number.
bool follows_handshake(const TcpState& state, const LatestSyn& syn, bool from_opener,
                       const Segment& segment) {
  const Sequence number = from_opener ? segment.sequence : segment.acknowledgement;
  return state.both_saw(tcp_seen::kAcknowledged) || state.either_saw(tcp_seen::kScaleUnknown) ||
         number - (syn.sequence + 1) <= 0xffff;
}

// For a peer whose SYN took another box.
void assume_syn(TcpState& state, Peer peer) {
  if (state.saw(peer, tcp_seen::kSegment | tcp_seen::kScaleUnknown)) return;
  state.seen[peer] |= tcp_seen::kScaleUnknown;
  const bool may_scale = state.saw(other(peer), tcp_seen::kScaleOffer | tcp_seen::kScaleUnknown);
  state.set_shift(peer, may_scale ? kMaxWindowShift : 0);
}

void note_numbers(TcpState& state, Peer from, const Segment& segment) {
  TcpWindow& sender = state.windows[from];
  TcpWindow& receiver = state.windows[other(from)];
  const uint32_t window = uint32_t{segment.window} << state.shift(from);
  sender.end = segment.end();
  sender.max_window = std::max(uint32_t{sender.max_window}, window);
  receiver.acknowledged = segment.acknowledgement;
  receiver.limit = segment.acknowledgement + window;
  state.seen[from] = (state.seen[from] | tcp_seen::kSegment) & ~tcp_seen::kReset;
  if (segment.has(tcp_flag::kFin)) state.seen[from] |= tcp_seen::kFin;
}

// The segments that were heard may be retransmissions. Each peer may have sent all that its window
// allows through the other box, and the acknowledgements of that must pass.
void resume_checks(TcpState& state) {
  for (const Peer peer : kPeers) {
    TcpWindow& window = state.windows[peer];
    window.end = later(window.end, window.limit);
    state.seen[peer] |= tcp_seen::kAcknowledged;
  }
}

}  // namespace

TcpCheck relearn_tcp(TcpState& state, LatestSyn& syn, PerPeer<bool>& heard, Peer opener, Peer from,
                     const Segment& segment) {
  if (segment.has(tcp_flag::kSyn) || !follows_handshake(state, syn, from == opener, segment))
    return track_tcp(state, syn, opener, from, segment);
  const bool is_doubted = from == Peer::remote && heard[Peer::host];
  if (is_doubted && !agrees(state, from, segment, kPlausible)) return TcpCheck::bad_window;
  if (segment.has(tcp_flag::kRst)) {
    // A reset from outside that cannot be checked is left for the host to judge.
    if (from == Peer::remote)
      return track_tcp(state, syn, opener, from, segment) == TcpCheck::counts ? TcpCheck::counts
                                                                              : TcpCheck::passes;
    state.seen[from] |= tcp_seen::kReset;
    return TcpCheck::counts;
  }
  assume_syn(state, other(opener));
  if (heard[other(from)] && !agrees(state, from, segment, 0xffff)) {
    if (is_doubted) return TcpCheck::passes;
    heard[Peer::remote] = false;
    state.seen[Peer::remote] &= ~tcp_seen::kFin;
  }
  note_numbers(state, from, segment);
  heard[from] = true;
  if (heard[other(from)]) resume_checks(state);
  return TcpCheck::counts;
}

}  // namespace cuckoowall
