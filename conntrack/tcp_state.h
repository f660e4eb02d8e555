#pragma once

// What is remembered of a TCP connection. tcp_tracker.h has the rules that change it.
//
// The types here are packed, because the flow record has no byte to spare for padding.

#include <cstdint>
#include <string_view>

#include "core/net/side.h"

namespace cuckoowall {

// A TCP sequence number. Comparisons hold across the wrap, for numbers less than 2^31 apart.
struct [[gnu::packed]] Sequence {
  uint32_t value = 0;

  constexpr Sequence operator+(uint32_t bytes) const { return {value + bytes}; }
  constexpr Sequence operator-(uint32_t bytes) const { return {value - bytes}; }
  constexpr uint32_t operator-(Sequence earlier) const { return value - earlier.value; }
  constexpr bool operator==(const Sequence&) const = default;
  constexpr bool operator<=(Sequence other) const {
    return static_cast<int32_t>(other - *this) >= 0;
  }
};

constexpr Sequence later(Sequence a, Sequence b) { return {a <= b ? b.value : a.value}; }

// The two ends of a connection: the first and the second endpoint of the flow's key.
enum class Peer : uint8_t { host, remote };

inline constexpr std::array kPeers{Peer::host, Peer::remote};

template <class T>
using PerPeer = Per<Peer, T>;

constexpr Peer other(Peer peer) { return peer == Peer::host ? Peer::remote : Peer::host; }

constexpr Peer sender_of(Direction direction) {
  return direction == Direction::outbound ? Peer::host : Peer::remote;
}

// The values of this enum, and of the flags below, are stored in state files.
enum class TcpPhase : uint8_t {
  opening = 0,
  established = 1,  // also when one end has closed: the other may send for as long as it likes
  closing = 2,      // both ends have sent FIN, or one has sent a reset
};

constexpr std::string_view name(TcpPhase phase) {
  if (phase == TcpPhase::opening) return "opening";
  return phase == TcpPhase::established ? "established" : "closing";
}

// What one peer has been seen to do.
namespace tcp_seen {
inline constexpr uint8_t kSegment = 0x01;       // it sent something, so its TcpWindow is set
inline constexpr uint8_t kScaleOffer = 0x02;    // its SYN had the window scale option
inline constexpr uint8_t kScaleUnknown = 0x04;  // its SYN was not seen, or not whole
inline constexpr uint8_t kAcknowledged = 0x08;  // its SYN was acknowledged
inline constexpr uint8_t kFin = 0x10;
inline constexpr uint8_t kReset = 0x20;
inline constexpr uint8_t kRestart = 0x40;    // it sent a SYN that may start a new connection
inline constexpr uint8_t kEarlyData = 0x80;  // it sent data before its SYN was acknowledged
}  // namespace tcp_seen

// One peer's byte stream, after van Rooij's "Real Stateful TCP Packet Filtering in IP Filter":
//
//       acknowledged              end                   limit
//   ---------|---- in flight -----|---- may be sent ----|--------> sequence numbers
struct [[gnu::packed]] TcpWindow {
  Sequence end;             // just past the highest byte that this peer has sent
  Sequence limit;           // just past the highest byte that the other peer has made room for
  Sequence acknowledged;    // the highest acknowledgement from the other peer
  uint32_t max_window = 0;  // the largest window that this peer has offered, scaled

  bool operator==(const TcpWindow&) const = default;
};

struct TcpState {
  PerPeer<TcpWindow> windows;
  PerPeer<uint8_t> seen;  // tcp_seen flags
  uint8_t shifts = 0;     // each peer's window scale, in four bits

  uint8_t shift(Peer peer) const { return peer == Peer::host ? shifts & 15 : shifts >> 4; }
  void set_shift(Peer peer, uint8_t shift) {
    shifts = peer == Peer::host ? (shifts & 0xf0) | shift : (shifts & 15) | shift << 4;
  }

  bool saw(Peer peer, uint8_t flags) const { return (seen[peer] & flags) != 0; }
  bool both_saw(uint8_t flag) const { return (seen[Peer::host] & seen[Peer::remote] & flag) != 0; }
  bool either_saw(uint8_t flag) const {
    return ((seen[Peer::host] | seen[Peer::remote]) & flag) != 0;
  }

  TcpPhase phase() const {
    if (both_saw(tcp_seen::kFin) || either_saw(tcp_seen::kReset)) return TcpPhase::closing;
    return both_saw(tcp_seen::kAcknowledged) ? TcpPhase::established : TcpPhase::opening;
  }

  bool operator==(const TcpState&) const = default;
};

// The opener's latest SYN. Only handshakes and resets read it, so it is kept apart from TcpState.
struct LatestSyn {
  Sequence sequence;
  uint8_t scale = 0;  // its Segment::scale, if it may start a new connection

  bool operator==(const LatestSyn&) const = default;
};

// A connection that the SYN proxy answered is really two, whose numbers differ. This joins them.
struct Splice {
  uint32_t cookie = 0;  // the initial sequence number that the client was given

  // What must be added to the server's numbers to get those that the client expects. Until the
  // server has answered, `timestamp` is the one that the client was given.
  uint32_t sequence = 0;
  uint32_t timestamp = 0;

  // What the client offered, for the segments that the proxy sends to the server in its name.
  uint32_t client_timestamp = 0;
  uint16_t client_mss = 0;
  uint16_t client_window = 0;  // as it stood in the header
  uint8_t client_scale = 0;    // a Segment::scale
  bool sack = false;           // these two become false if the server does not offer them
  bool timestamps = false;
  bool connected = false;  // the server has answered

  bool operator==(const Splice&) const = default;
};

}  // namespace cuckoowall
