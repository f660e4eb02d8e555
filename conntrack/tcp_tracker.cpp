#include "conntrack/tcp_tracker.h"

namespace cuckoowall {
namespace {

// Where the handshake was not seen, windows are taken to be generous.
constexpr uint8_t kAssumedShift = 14;
constexpr uint32_t kAssumedWindow = 1U << 24;

// The data of a restarting client's Fast Open SYN is not recorded, but fits one segment.
constexpr uint32_t kMostSynData = 1460;

// A segment may start inside the window and end beyond it. What the receiver had no room for must
// not make the segments and acknowledgements before it look old.
TcpPeer within_limit(TcpPeer peer) {
  if (peer.limit <= peer.end) peer.end = peer.limit;
  return peer;
}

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
      start_with_syn(merged_with_earlier(syn));  // a retry, perhaps with another number
      return TcpCheck::pass;
    }
    if (is_silent(from_)) {
      answer_syn(syn);  // simultaneous open
      return TcpCheck::pass;
    }
    if (from_ != opener) return is_repeat(syn) ? TcpCheck::tolerate : TcpCheck::bad_state;
    if (syn.sequence != state_.restart_sequence || state_.phase == TcpPhase::established) {
      // The client may have restarted, a small stack even with the same number. The server's
      // answer tells: a SYN-ACK if it has forgotten the connection too, and otherwise a challenge
      // ACK (RFC 5961 section 4).
      state_.restart_sequence = syn.sequence;
      state_.restart_scale = syn.scale;
      mark(from_, tcp_seen::kRestart);
    }
    return TcpCheck::tolerate;
  }

  TcpCheck on_syn_ack(const Segment& segment, Side opener) {
    if (!saw(to_, tcp_seen::kSegment)) return TcpCheck::bad_state;
    const bool answers = answers_latest_syn(segment, opener);
    const bool late_copy = is_repeat(segment) && fits_acknowledgement(segment.acknowledgement);
    if (answers && saw(to_, tcp_seen::kRestart) && !late_copy) restart(segment.acknowledgement);
    if (both_saw(tcp_seen::kAcknowledged)) {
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
    if (const TcpCheck check = check_reset(reset, opener); check != TcpCheck::pass) return check;
    const bool was_closing = state_.phase == TcpPhase::closing;
    if (both_saw(tcp_seen::kAcknowledged) && reset.sequence != sender_.end) {
      // It may be a blind guess. The receiver then sends a challenge ACK (RFC 5961 section 3),
      // which puts the phase back. A true sender answers that with another reset.
      state_.phase = TcpPhase::closing;
    } else {
      mark(from_, tcp_seen::kReset);
    }
    return was_closing ? TcpCheck::tolerate : TcpCheck::pass;  // RFC 7857 section 7.1
  }

  TcpCheck on_ack(const Segment& segment) {
    if (is_silent(from_)) return on_ack_in_syn_sent(segment);
    if (is_silent(to_)) return TcpCheck::bad_state;
    if (!fits_sequence(segment)) return TcpCheck::bad_window;
    const Sequence ack = segment.acknowledgement;
    if (!saw(from_, tcp_seen::kSegment) || !saw(to_, tcp_seen::kSegment)) {
      // Picked up midstream: it may acknowledge what passed before that.
      if (receiver_.end <= ack && ack <= receiver_.limit) receiver_.end = ack;
    }
    // Only the number that the SYN chose completes a handshake, which a blind sender cannot know.
    const bool exact =
        !saw(to_, tcp_seen::kAcknowledged | tcp_seen::kEarlyData | tcp_seen::kScaleUnknown);
    if (exact ? ack != receiver_.end : !fits_acknowledgement(ack)) return TcpCheck::bad_ack;
    accept(segment);
    return TcpCheck::pass;
  }

 private:
  bool saw(Side side, uint8_t flags) const { return (state_.seen[side] & flags) != 0; }

  bool both_saw(uint8_t flags) const { return saw(from_, flags) && saw(to_, flags); }

  bool fits_sequence(const Segment& segment) const {
    return sequence_fits(within_limit(sender_), receiver_, segment);
  }

  bool fits_acknowledgement(Sequence ack) const {
    return acknowledgement_fits(sender_, receiver_, ack) ||
           acknowledgement_fits(sender_, within_limit(receiver_), ack);
  }

  // Whether that end has yet to answer the first SYN.
  bool is_silent(Side side) const {
    return !saw(side, tcp_seen::kSegment | tcp_seen::kScaleUnknown);
  }

  bool is_repeat(const Segment& segment) const {
    return saw(from_, tcp_seen::kSegment) &&
           sender_.end.value - segment.end().value <= receiver_.max_window;
  }

  bool answers_latest_syn(const Segment& segment, Side opener) const {
    const uint32_t data = segment.acknowledgement.value - (state_.restart_sequence + 1).value;
    return to_ == opener && segment.has(tcp_flag::kAck) &&
           data <= (saw(to_, tcp_seen::kRestart) ? kMostSynData : 0);
  }

  // A retry may leave out the first SYN's data and options (RFC 7413 section 4.2.2), and yet the
  // server may answer the first.
  Segment merged_with_earlier(Segment syn) const {
    if (!is_silent(to_) || syn.sequence != state_.restart_sequence) return syn;
    syn.length = std::max(syn.length, sender_.end.value - syn.sequence.value);
    if (syn.scale == Segment::kNoScale && saw(from_, tcp_seen::kScaleOffer)) {
      syn.scale = state_.scale[from_] + 1;
    }
    return syn;
  }

  void mark(Side side, uint8_t flags) {
    state_.seen[side] |= flags;
    const bool open = both_saw(tcp_seen::kAcknowledged);
    // Windows are scaled only if both ends offer it (RFC 7323). Until the handshake is complete,
    // another SYN-ACK may still do so.
    if (open && !both_saw(tcp_seen::kScaleOffer | tcp_seen::kScaleUnknown)) state_.scale = {};
    if (both_saw(tcp_seen::kFin) || saw(from_, tcp_seen::kReset) || saw(to_, tcp_seen::kReset)) {
      state_.phase = TcpPhase::closing;
    } else {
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

  // The second SYN of a connection. The window in a SYN is never scaled.
  void answer_syn(const Segment& syn) {
    note_syn(syn);
    sender_.limit = sender_.end + receiver_.max_window;
    receiver_.limit = receiver_.end + sender_.max_window;
  }

  void restart(Sequence acknowledged) {
    Exchange(state_, to_)
        .start_with_syn({.sequence = state_.restart_sequence,
                         .length = acknowledged.value - state_.restart_sequence.value,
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
    const bool connecting = saw(to_, tcp_seen::kRestart) || !saw(from_, tcp_seen::kAcknowledged);
    if (connecting && answers_latest_syn(reset, opener)) return TcpCheck::pass;
    if (is_silent(to_) && reset.sequence == receiver_.end) return TcpCheck::pass;
    if (!fits_sequence(reset)) return TcpCheck::bad_window;
    // Some stacks set ACK on a reset and leave the number 0.
    const bool checkable = acknowledges && reset.acknowledgement.value != 0 && !is_silent(to_);
    return !checkable || fits_acknowledgement(reset.acknowledgement) ? TcpCheck::pass
                                                                     : TcpCheck::bad_ack;
  }

  void accept(const Segment& segment) {
    // An end that goes on talking did not send that reset (RFC 7857 section 2.2).
    state_.seen[from_] &= ~tcp_seen::kReset;
    if (segment.length != 0 && !saw(from_, tcp_seen::kAcknowledged)) {
      mark(from_, tcp_seen::kEarlyData);
    }
    mark(from_, tcp_seen::kSegment | (segment.has(tcp_flag::kFin) ? tcp_seen::kFin : 0));
    mark(to_, tcp_seen::kAcknowledged);
    advance_windows(sender_, receiver_, segment, state_.scale[from_]);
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
