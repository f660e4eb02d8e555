#include "conntrack/tcp_tracker.h"

namespace cuckoowall {
namespace {

// Where the handshake was not seen, windows are taken to be generous.
constexpr uint8_t kAssumedShift = 14;
constexpr uint32_t kAssumedWindow = 1U << 24;

// A connection as the sender of one segment sees it.
class Exchange {
 public:
  Exchange(TcpState& state, Side from)
      : state_(state),
        from_(from),
        to_(opposite(from)),
        sender_(state.peers[from_]),
        receiver_(state.peers[to_]) {}

  void start_with_syn(const Segment& syn) {
    state_ = {.restart_sequence = syn.sequence};
    note_syn(syn);
    receiver_.end = syn.end();  // see on_ack_in_syn_sent
  }

  void start_midstream(const Segment& segment) {
    const Sequence ack = segment.acknowledgement;
    sender_ = {.end = segment.end(), .limit = segment.end() + kAssumedWindow};
    receiver_ = {.end = ack, .limit = ack + kAssumedWindow, .max_window = kAssumedWindow};
    state_.seen = {{tcp_seen::kScaleUnknown, tcp_seen::kScaleUnknown}};
    state_.scale = {{kAssumedShift, kAssumedShift}};
    accept(segment);
  }

  TcpCheck on_syn(const Segment& syn, Side opener) {
    if (state_.phase == TcpPhase::closing) return TcpCheck::reopen;
    if (!saw(to_, tcp_seen::kSegment)) {
      start_with_syn(syn);  // a retry, perhaps with another number or other options
      return TcpCheck::pass;
    }
    if (is_silent(from_)) {
      answer_syn(syn);  // simultaneous open
      return TcpCheck::pass;
    }
    if (from_ != opener) return is_repeat(syn) ? TcpCheck::tolerate : TcpCheck::bad_state;
    if (syn.sequence != state_.restart_sequence) {
      // The client may have restarted. The server's answer tells: a SYN-ACK if it has forgotten
      // the connection too, and otherwise a challenge ACK (RFC 5961 section 4).
      state_.restart_sequence = syn.sequence;
      state_.restart_scale = syn.scale;
      mark(from_, tcp_seen::kRestart);
    }
    return TcpCheck::tolerate;
  }

  TcpCheck on_syn_ack(const Segment& segment, Side opener) {
    if (!saw(to_, tcp_seen::kSegment)) return TcpCheck::bad_state;
    const bool answers = answers_latest_syn(segment, opener);
    if (answers && saw(to_, tcp_seen::kRestart)) restart();
    if (saw(from_, tcp_seen::kAcknowledged) && saw(to_, tcp_seen::kAcknowledged)) {
      return is_repeat(segment) ? TcpCheck::tolerate : TcpCheck::bad_window;
    }
    // A server may acknowledge the SYN alone, or Fast Open data too (RFC 7413).
    if (!answers && segment.acknowledgement != receiver_.end) return TcpCheck::bad_ack;
    if (!is_repeat(segment)) {
      if (saw(from_, tcp_seen::kAcknowledged)) return TcpCheck::bad_window;
      answer_syn(segment);
    }
    mark(to_, tcp_seen::kAcknowledged);
    return TcpCheck::pass;
  }

  TcpCheck on_reset(Segment reset, Side opener) {
    reset.length = 0;  // its data is only a diagnostic
    const TcpCheck check = check_reset(reset, opener);
    if (check == TcpCheck::pass) mark(from_, tcp_seen::kReset);
    return check;
  }

  TcpCheck on_ack(const Segment& segment) {
    if (is_silent(from_)) return on_ack_in_syn_sent(segment);
    if (is_silent(to_)) return TcpCheck::bad_state;
    if (!sequence_fits(sender_, receiver_, segment)) return TcpCheck::bad_window;
    const Sequence ack = segment.acknowledgement;
    if (!saw(from_, tcp_seen::kSegment) || !saw(to_, tcp_seen::kSegment)) {
      // Picked up midstream: it may acknowledge what passed before that.
      if (receiver_.end <= ack && ack <= receiver_.limit) receiver_.end = ack;
    }
    // Only the number that the SYN chose completes a handshake, which a blind sender cannot know.
    const bool exact =
        !saw(to_, tcp_seen::kAcknowledged | tcp_seen::kEarlyData | tcp_seen::kScaleUnknown);
    if (exact ? ack != receiver_.end : !acknowledgement_fits(sender_, receiver_, ack)) {
      return TcpCheck::bad_ack;
    }
    accept(segment);
    return TcpCheck::pass;
  }

 private:
  bool saw(Side side, uint8_t flags) const { return (state_.seen[side] & flags) != 0; }

  // Whether that end has yet to answer the first SYN.
  bool is_silent(Side side) const {
    return !saw(side, tcp_seen::kSegment | tcp_seen::kScaleUnknown);
  }

  bool is_repeat(const Segment& segment) const {
    return saw(from_, tcp_seen::kSegment) &&
           sender_.end.value - segment.end().value <= receiver_.max_window;
  }

  bool answers_latest_syn(const Segment& segment, Side opener) const {
    return to_ == opener && segment.has(tcp_flag::kAck) &&
           segment.acknowledgement == state_.restart_sequence + 1;
  }

  void mark(Side side, uint8_t flags) {
    state_.seen[side] |= flags;
    const uint8_t both = state_.seen[from_] & state_.seen[to_];
    if ((both & tcp_seen::kFin) != 0 || saw(from_, tcp_seen::kReset) ||
        saw(to_, tcp_seen::kReset)) {
      state_.phase = TcpPhase::closing;
    } else {
      const bool open = (both & tcp_seen::kAcknowledged) != 0;
      state_.phase = open ? TcpPhase::established : TcpPhase::opening;
    }
  }

  void note_syn(const Segment& syn) {
    sender_ = {.end = syn.end(), .limit = syn.end(), .max_window = syn.window};
    uint8_t& seen = state_.seen[from_];
    seen = tcp_seen::kSegment | (syn.length > 1 ? tcp_seen::kEarlyData : 0);
    if (syn.scale == Segment::kUnknownScale) {
      seen |= tcp_seen::kScaleUnknown;
      state_.scale[from_] = kAssumedShift;
    } else if (syn.scale != Segment::kNoScale) {
      seen |= tcp_seen::kScaleOffer;
      state_.scale[from_] = syn.scale - 1;
    }
  }

  // The second SYN of a connection. Windows are scaled only if both offer it (RFC 7323), and never
  // in a SYN itself.
  void answer_syn(const Segment& syn) {
    note_syn(syn);
    constexpr uint8_t kMayScale = tcp_seen::kScaleOffer | tcp_seen::kScaleUnknown;
    if (!saw(from_, kMayScale) || !saw(to_, kMayScale)) state_.scale = {};
    sender_.limit = sender_.end + receiver_.max_window;
    receiver_.limit = receiver_.end + sender_.max_window;
  }

  void restart() {
    Exchange(state_, to_)
        .start_with_syn({.sequence = state_.restart_sequence,
                         .length = 1,
                         .window = 0xffff,
                         .scale = state_.restart_scale});
  }

  // A server that still has an older connection answers a SYN with a challenge ACK. The client
  // then resets that connection with the number that was acknowledged, which is kept for it.
  TcpCheck on_ack_in_syn_sent(const Segment& segment) {
    if (segment.length != 0) return TcpCheck::bad_state;
    sender_.end = segment.acknowledgement;
    return TcpCheck::tolerate;
  }

  TcpCheck check_reset(const Segment& reset, Side opener) const {
    const bool acknowledges = reset.has(tcp_flag::kAck);
    if (is_silent(from_)) {
      const bool refuses = answers_latest_syn(reset, opener) ||
                           (acknowledges && reset.acknowledgement == receiver_.end);
      return refuses ? TcpCheck::pass : TcpCheck::bad_ack;
    }
    if (saw(to_, tcp_seen::kRestart) && answers_latest_syn(reset, opener)) return TcpCheck::pass;
    if (is_silent(to_) && reset.sequence == receiver_.end) return TcpCheck::pass;
    if (!sequence_fits(sender_, receiver_, reset)) return TcpCheck::bad_window;
    // Some stacks set ACK on a reset and leave the number 0.
    const bool checkable = acknowledges && reset.acknowledgement.value != 0 && !is_silent(to_);
    return !checkable || acknowledgement_fits(sender_, receiver_, reset.acknowledgement)
               ? TcpCheck::pass
               : TcpCheck::bad_ack;
  }

  void accept(const Segment& segment) {
    advance_windows(sender_, receiver_, segment, state_.scale[from_]);
    // An end that goes on talking did not send that reset (RFC 7857 section 2.2).
    state_.seen[from_] &= ~tcp_seen::kReset;
    if (segment.length != 0 && !saw(from_, tcp_seen::kAcknowledged)) {
      mark(from_, tcp_seen::kEarlyData);
    }
    mark(from_, tcp_seen::kSegment | (segment.has(tcp_flag::kFin) ? tcp_seen::kFin : 0));
    mark(to_, tcp_seen::kAcknowledged);
  }

  TcpState& state_;
  Side from_;
  Side to_;
  TcpPeer& sender_;
  TcpPeer& receiver_;
};

}  // namespace

TcpState start_tcp(Side from, const Segment& segment) {
  TcpState state;
  if (segment.has(tcp_flag::kSyn)) {
    Exchange(state, from).start_with_syn(segment);
  } else {
    Exchange(state, from).start_midstream(segment);
  }
  return state;
}

TcpCheck track_tcp(TcpState& state, Side opener, Side from, const Segment& segment) {
  Exchange exchange(state, from);
  if (segment.has(tcp_flag::kRst)) return exchange.on_reset(segment, opener);
  if (!segment.has(tcp_flag::kSyn)) return exchange.on_ack(segment);
  return segment.has(tcp_flag::kAck) ? exchange.on_syn_ack(segment, opener)
                                     : exchange.on_syn(segment, opener);
}

}  // namespace cuckoowall
