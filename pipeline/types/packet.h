#pragma once

// What goes into the pipeline, and what comes out.

#include <array>
#include <cstdint>

#include "core/net/address.h"
#include "core/net/side.h"
#include "pipeline/types/verdict.h"

namespace cuckoowall {

inline constexpr size_t kBurstSize = 32;

// The most that the pipeline takes in one call: two bursts, which then wait for memory together.
// More measured no faster, because they no longer fit the first-level cache.
inline constexpr size_t kMaxPackets = 2 * kBurstSize;

// Why a packet that another worker sent is not as it came off the wire.
namespace detour {
// It was translated outbound, and is now on its way back in.
inline constexpr uint8_t kHairpin = 0x01;
// It is a fragment whose datagram has been found to belong to this worker.
inline constexpr uint8_t kFollowsFirst = 0x02;
// Its owner has no port for it, and asks this worker to free one of `wanted_address`.
inline constexpr uint8_t kWantsPort = 0x04;
}  // namespace detour

// An Ethernet frame on its way through the pipeline, which rewrites it in place and never changes
// its length. It is trivially copyable, so a ring can carry it.
struct Packet {
  // The caller sets these, and leaves the others at their initial values.
  uint8_t* data = nullptr;
  void* handle = nullptr;    // the caller's own, such as the mbuf
  uint32_t length = 0;       // the bytes at `data`
  uint32_t wire_length = 0;  // more than `length` if the frame is cut or continues elsewhere
  PortId ingress = kInsidePort;

  // The pipeline's answer.
  Verdict verdict = Verdict::drop;
  DropReason reason = DropReason::none;
  PortId egress = kOutsidePort;
  RuleId rule = kNoRule;  // set if a rule or forward decided this very packet
  uint8_t owner = 0;      // the worker to hand it to

  // What the pipeline must remember across a hand-off.
  uint8_t detours = 0;
  uint8_t port_requests = 0;  // how often it has had kWantsPort
  Be16 sender_port{};         // a hairpin's source before its first translation
  Ipv4 sender{};
  Ipv4 wanted_address{};

  Bytes bytes() const { return {data, length}; }
  bool is_hairpin() const { return (detours & detour::kHairpin) != 0; }

  Direction direction() const {
    return is_hairpin() ? Direction::inbound : direction_from(side_of(ingress));
  }
};

static_assert(sizeof(Packet) == 48);

// A whole frame that the box made: a reset, an ICMP error, or a SYN proxy's part of a handshake.
// It has the VLAN tags of the frame that caused it.
struct Reply {
  enum class Way : uint8_t {
    back,    // to that frame's sender. The MAC addresses are swapped, so it can be sent as it is
    onward,  // in that frame's place. A router must address it to its next hop
  };

  PortId egress = kInsidePort;
  Way way = Way::back;
  void* cause = nullptr;  // that packet's handle, or null if a timer sent this again
  uint32_t length = 0;
  std::array<uint8_t, 1312> data;  // an ICMPv6 error of 1,280 bytes behind four tags

  ConstBytes bytes() const { return {data.data(), length}; }
};

}  // namespace cuckoowall
