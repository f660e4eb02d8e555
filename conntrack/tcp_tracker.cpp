#include "conntrack/tcp_tracker.h"

namespace cuckoowall {
namespace {

// Where the handshake was not seen, windows are taken to be generous.
constexpr uint32_t kAssumedWindow = 1U << 24;

// The data of a restarting client's Fast Open SYN is not recorded, but fits one segment.
constexpr uint32_t kMostSynData = 1460;

// No window is larger than this, so no stack sends or acknowledges anything older.
constexpr uint32_t kOldest = 1U << 30;

// A segment may end beyond the window. The bytes that the receiver had no room for must not make
// the segments and acknowledgements before them look old.
TcpWindow within_limit(TcpWindow window) {
  if (window.limit <= window.end) window.end = window.limit;
  return window;
}

// A connection as the sender of one segment sees it.
class Exchange {
 public:
  Exchange(TcpState& state, LatestSyn& syn, Peer from)
      : state_(state),
        syn_(syn),
        from_(from),
        to_(other(from)),
        sender_(state.windows[from_]),
        receiver_(state.windows[to_]) {}

  void start_midstream(const Segment& segment) {
    const Sequence ack = segment.acknowledgement;
    sender_ = {.end = segment.end(),
               .limit = segment.end() + kAssumedWindow,
               .acknowledged = segment.sequence - kAssumedWindow};
    receiver_ = {.end = ack,
                 .limit = ack + kAssumedWindow,
                 .acknowledged = ack,
                 .max_window = kAssumedWindow};
    for (const Peer peer : kPeers) {
      state_.seen[peer] = tcp_seen::kScaleUnknown;
      state_.set_shift(peer, kMaxWindowShift);
    }
    accept(segment);
  }

  TcpCheck on_syn(const Segment& syn, Peer opener) {
    if (is_over(state_)) return TcpCheck::reopens;
    if (!saw(to_, tcp_seen::kSegment)) {
      start_with_syn(state_, syn_, from_,
                     merged_with_earlier(syn));  // a retry, perhaps with another number
      return TcpCheck::counts;
    }
    if (is_silent(from_)) {
      answer_syn(state_, from_, syn);  // simultaneous open
      return TcpCheck::counts;
    }
    if (from_ != opener) {
      // Only a simultaneous open has such a SYN to repeat, and only until it is complete.
      return !is_open() && is_repeat(syn) ? TcpCheck::passes : TcpCheck::bad_state;
    }
    if (syn.sequence != syn_.sequence || saw(to_, tcp_seen::kAcknowledged)) {
      // The client may have restarted, a small stack even with the same number. The server's
      // answer tells: a SYN-ACK if it has forgotten the connection too, and otherwise a challenge
      // ACK (RFC 5961 section 4).
      syn_ = {syn.sequence, syn.scale};
      state_.seen[from_] |= tcp_seen::kRestart;
      state_.seen[to_] &= ~tcp_seen::kRestart;
    }
    return TcpCheck::passes;
  }

  TcpCheck on_syn_ack(const Segment& segment, Peer opener) {
    if (!saw(to_, tcp_seen::kSegment | tcp_seen::kRestart)) return TcpCheck::bad_state;
    const bool answers = answers_latest_syn(segment, opener);
    if (answers && saw(to_, tcp_seen::kRestart) && !is_late_copy(segment)) {
      restart(segment.acknowledgement);
    }
    if (is_open()) return is_repeat(segment) ? TcpCheck::passes : TcpCheck::bad_window;
    // A server may acknowledge the SYN alone, or Fast Open data too (RFC 7413).
    if (!answers && segment.acknowledgement != receiver_.end) return TcpCheck::bad_ack;
    if (!is_repeat(segment)) {
      if (saw(from_, tcp_seen::kAcknowledged)) return TcpCheck::bad_window;
      answer_syn(state_, from_, segment);
    }
    receiver_.acknowledged = later(receiver_.acknowledged, segment.acknowledgement);
    acknowledge_syn(state_, from_);
    return TcpCheck::counts;
  }

  TcpCheck on_reset(Segment reset, Peer opener) {
    reset.length = 0;  // its data is only a diagnostic
    const bool was_closing = state_.phase() == TcpPhase::closing;
    const TcpCheck check = check_reset(reset, opener, was_closing);
    if (check != TcpCheck::counts) return check;
    state_.seen[from_] |= tcp_seen::kReset;
    return was_closing ? TcpCheck::passes : TcpCheck::counts;  // RFC 7857 section 7.1
  }

  TcpCheck on_ack(const Segment& segment) {
    if (is_silent(from_)) return on_ack_in_syn_sent(segment);
    if (is_silent(to_)) return TcpCheck::bad_state;
    if (!fits_sequence(segment)) return on_ack_outside_window(segment);
    const Sequence ack = segment.acknowledgement;
    if (!state_.both_saw(tcp_seen::kSegment)) {
      // Picked up midstream: it may acknowledge what passed before that.
      if (receiver_.end <= ack && ack <= receiver_.limit) receiver_.end = ack;
    }
    // Only the number that the SYN chose completes a handshake, which a blind sender cannot know.
    const bool exact =
        !saw(to_, tcp_seen::kAcknowledged | tcp_seen::kEarlyData | tcp_seen::kScaleUnknown);
    if (exact ? ack != receiver_.end : !fits_acknowledgement(ack)) {
      return is_open() && was_sent(ack) ? TcpCheck::passes : TcpCheck::bad_ack;
    }
    accept(segment);
    return TcpCheck::counts;
  }

  bool skip_gap(const Segment& segment) {
    if (segment.has(tcp_flag::kSyn) || is_silent(from_)) return false;
    if (is_silent(to_)) {
      // The SYN-ACK is missing, and perhaps the first flight of data (RFC 3390) with it.
      constexpr uint32_t kInitialWindow = 4380;
      if (from_ != Peer::host || segment.has(tcp_flag::kRst) ||
          segment.sequence - sender_.end > kInitialWindow) {
        return false;
      }
      start_midstream(segment);
      return true;
    }
    if (!segment.has(tcp_flag::kAck) || segment.has(tcp_flag::kRst)) return false;
    // The inside host is believed. The outside may also hold forgeries, so it has a bound.
    const uint32_t reach = from_ == Peer::host ? kOldest : kAssumedWindow;
    const Sequence ack = segment.acknowledgement;
    const bool missed_data = !(ack <= receiver_.end);
    const bool missed_window = !(segment.end() <= sender_.limit + receiver_.max_window + 1);
    if ((!missed_data && !missed_window) || (missed_data && ack - receiver_.end > reach) ||
        (missed_window && segment.end() - sender_.limit > reach)) {
      return false;
    }
    receiver_.end = later(receiver_.end, ack);
    receiver_.limit = later(receiver_.limit, ack);
    sender_.limit = later(sender_.limit, segment.end());
    return true;
  }

 private:
  bool saw(Peer peer, uint8_t flags) const { return state_.saw(peer, flags); }

  // Whether the handshake was completed.
  bool is_open() const { return state_.both_saw(tcp_seen::kAcknowledged); }

  // Whether that peer has yet to answer the first SYN.
  bool is_silent(Peer peer) const {
    return !saw(peer, tcp_seen::kSegment | tcp_seen::kScaleUnknown);
  }

  bool fits_sequence(const Segment& segment) const {
    // After an overrun, the sender's bare acknowledgements lie beyond the window too. They must
    // still count, because they open the window for the other direction.
    return sequence_fits(within_limit(sender_), receiver_, segment) ||
           (segment.flags == tcp_flag::kAck && follows_overrun(segment));
  }

  bool follows_overrun(const Segment& segment) const {
    return segment.length == 0 && sender_.limit <= segment.sequence &&
           segment.sequence <= sender_.end;
  }

  bool fits_acknowledgement(Sequence ack) const {
    return acknowledgement_fits(sender_, receiver_, ack) ||
           acknowledgement_fits(sender_, within_limit(receiver_), ack);
  }

  bool was_sent(Sequence ack) const { return receiver_.end - ack <= kOldest; }

  bool is_repeat(const Segment& segment) const {
    return saw(from_, tcp_seen::kSegment) && sender_.end - segment.end() <= receiver_.max_window;
  }

  // Whether a SYN-ACK is this connection's own, which the network has delayed. If it were taken for
  // the start of a new one, a late copy of the handshake would end a connection that is in use.
  bool is_late_copy(const Segment& syn_ack) const {
    return saw(from_, tcp_seen::kSegment) && sender_.end - syn_ack.end() <= kAssumedWindow &&
           receiver_.end - syn_ack.acknowledgement <= kAssumedWindow;
  }

  bool answers_latest_syn(const Segment& segment, Peer opener) const {
    const uint32_t data = segment.acknowledgement - (syn_.sequence + 1);
    return to_ == opener && segment.has(tcp_flag::kAck) &&
           data <= (saw(to_, tcp_seen::kRestart) ? kMostSynData : 0);
  }

  // A retry may leave out the first SYN's data and options (RFC 7413 section 4.2.2), and yet the
  // server may answer the first.
  Segment merged_with_earlier(Segment syn) const {
    if (!is_silent(to_) || syn.sequence != syn_.sequence) return syn;
    syn.length = std::max(syn.length, sender_.end - syn.sequence);
    if (syn.scale == Segment::kNoScale && saw(from_, tcp_seen::kScaleOffer)) {
      syn.scale = state_.shift(from_) + 1;
    }
    return syn;
  }

  void restart(Sequence acknowledged) {
    const Segment syn{.sequence = syn_.sequence,
                      .length = acknowledged - syn_.sequence,
                      .window = 0xffff,
                      .scale = syn_.scale};
    start_with_syn(state_, syn_, to_, syn);
  }

  // A server that still has an older connection answers a SYN with a challenge ACK. The client
  // then resets that connection with the number that was acknowledged, which is kept for it.
  TcpCheck on_ack_in_syn_sent(const Segment& segment) {
    if (segment.length != 0) return TcpCheck::bad_state;
    sender_.end = segment.acknowledgement;
    return TcpCheck::passes;
  }

  // Real servers overrun the window a little, and repeat data whose acknowledgement they missed.
  TcpCheck on_ack_outside_window(const Segment& segment) {
    if (!is_open() || !was_sent(segment.acknowledgement)) return TcpCheck::bad_window;
    if (segment.end() - sender_.limit <= receiver_.max_window) {
      // The receiver may take it after all, and its acknowledgement must then pass.
      sender_.end = later(sender_.end, segment.end());
      return TcpCheck::passes;
    }
    const bool old = within_limit(sender_).end - segment.end() <= kOldest;
    return old ? TcpCheck::passes : TcpCheck::bad_window;
  }

  TcpCheck check_reset(const Segment& reset, Peer opener, bool closing) const {
    const bool acknowledges = reset.has(tcp_flag::kAck);
    if (is_silent(from_)) {
      const bool refuses = answers_latest_syn(reset, opener) ||
                           (acknowledges && reset.acknowledgement == receiver_.end);
      return refuses ? TcpCheck::counts : TcpCheck::bad_ack;
    }
    const bool connecting = saw(to_, tcp_seen::kRestart) || !saw(from_, tcp_seen::kAcknowledged);
    if (connecting && answers_latest_syn(reset, opener)) return TcpCheck::counts;
    if (is_silent(to_) && reset.sequence == receiver_.end) return TcpCheck::counts;
    if (!fits_sequence(reset)) {
      // A host that aborts after an overrun does so from beyond the window.
      return follows_overrun(reset) ? TcpCheck::passes : TcpCheck::bad_window;
    }
    // Some stacks set ACK on a reset and leave the number 0.
    const bool checkable = acknowledges && reset.acknowledgement.value != 0 && !is_silent(to_);
    if (checkable && !fits_acknowledgement(reset.acknowledgement)) return TcpCheck::bad_ack;
    if (is_expected(reset.sequence)) return TcpCheck::counts;
    // The receiver ignores an old reset without a word. It answers any other with a challenge ACK
    // (RFC 5961 section 3), to which a true sender replies with the exact number.
    const bool stale = !(sender_.acknowledged <= reset.sequence);
    return stale && !closing ? TcpCheck::bad_window : TcpCheck::passes;
  }

  // The receiver acts on a reset only at the next number that it expects. That is its last
  // acknowledgement, or the end of what has been sent since. After a FIN it also takes the FIN's.
  bool is_expected(Sequence reset) const {
    return reset == sender_.end || reset == sender_.acknowledged ||
           (saw(from_, tcp_seen::kFin) && reset == sender_.end - 1);
  }

  void accept(const Segment& segment) {
    uint8_t seen = state_.seen[from_] | tcp_seen::kSegment;
    seen &= ~tcp_seen::kReset;  // a peer that goes on talking did not send it (RFC 7857 2.2)
    if (segment.length != 0 && !saw(from_, tcp_seen::kAcknowledged)) seen |= tcp_seen::kEarlyData;
    if (segment.has(tcp_flag::kFin)) seen |= tcp_seen::kFin;
    state_.seen[from_] = seen;
    if (!saw(to_, tcp_seen::kAcknowledged)) acknowledge_syn(state_, from_);
    advance_windows(state_, from_, segment);
  }

  TcpState& state_;
  LatestSyn& syn_;
  Peer from_;
  Peer to_;
  TcpWindow& sender_;
  TcpWindow& receiver_;
};

}  // namespace

void start_tcp(TcpState& state, LatestSyn& syn, Peer from, const Segment& segment) {
  if (segment.has(tcp_flag::kSyn)) {
    start_with_syn(state, syn, from, segment);
  } else {
    Exchange(state, syn, from).start_midstream(segment);
  }
}

[[gnu::flatten]] TcpCheck track_tcp(TcpState& state, LatestSyn& syn, Peer opener, Peer from,
                                    const Segment& segment) {
  const auto track = [&](Exchange exchange) {
    if (segment.has(tcp_flag::kRst)) return exchange.on_reset(segment, opener);
    if (!segment.has(tcp_flag::kSyn)) return exchange.on_ack(segment);
    return segment.has(tcp_flag::kAck) ? exchange.on_syn_ack(segment, opener)
                                       : exchange.on_syn(segment, opener);
  };
  // With the sender as a constant, each copy finds every field at a fixed place.
  return from == Peer::host ? track({state, syn, Peer::host}) : track({state, syn, Peer::remote});
}

bool skip_capture_gap(TcpState& state, LatestSyn& syn, Peer from, const Segment& segment) {
  return Exchange(state, syn, from).skip_gap(segment);
}

}  // namespace cuckoowall
