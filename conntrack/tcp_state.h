#pragma once

#include <cstdint>
#include <string_view>

#include "conntrack/sequence.h"
#include "conntrack/side_shim.h"

namespace cuckoowall {

// The values of these enums and flags are stored in state files.
enum class TcpPhase : uint8_t {
  opening = 0,
  established = 1,  // also when one side has closed: the other may send for as long as it likes
  closing = 2,      // both sides have sent FIN, or one has sent a reset
};

constexpr std::string_view name(TcpPhase phase) {
  if (phase == TcpPhase::opening) return "opening";
  return phase == TcpPhase::established ? "established" : "closing";
}

// What is known of one end of a connection, in the terms of van Rooij's "Real Stateful TCP Packet
// Filtering in IP Filter".
struct TcpPeer {
  Sequence end;             // just past the highest byte that it has sent
  Sequence limit;           // just past the highest byte that the other end has made room for
  uint32_t max_window = 0;  // the largest window that it has offered, scaled

  bool operator==(const TcpPeer&) const = default;
};

namespace tcp_seen {
inline constexpr uint8_t kSegment = 0x01;       // its TcpPeer is set
inline constexpr uint8_t kScaleOffer = 0x02;    // its SYN had the window scale option
inline constexpr uint8_t kScaleUnknown = 0x04;  // its SYN was not seen, or not whole
inline constexpr uint8_t kAcknowledged = 0x08;  // its SYN was acknowledged
inline constexpr uint8_t kFin = 0x10;
inline constexpr uint8_t kReset = 0x20;
inline constexpr uint8_t kRestart = 0x40;    // it sent a SYN that may start a new connection
inline constexpr uint8_t kEarlyData = 0x80;  // it sent data before its SYN was acknowledged
}  // namespace tcp_seen

struct TcpState {
  PerSide<TcpPeer> peers;
  Sequence restart_sequence;  // of the opener's latest SYN
  PerSide<uint8_t> seen;      // tcp_seen flags
  PerSide<uint8_t> scale;     // the shift for its windows, at most 14
  TcpPhase phase = TcpPhase::opening;
  uint8_t restart_scale = 0;  // that SYN's Segment::scale

  bool operator==(const TcpState&) const = default;
};

}  // namespace cuckoowall
