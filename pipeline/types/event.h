#pragma once

#include <array>
#include <cstdint>

#include "config/config.h"
#include "conntrack/clock.h"
#include "core/net/address.h"
#include "core/net/protocol.h"

namespace cuckoowall {

enum class EventKind : uint8_t {
  mapping_start,  // a port of the pool was given out. Forwards and statics make no events
  mapping_end,
  rule_match,   // a rule with `log` decided a new flow
  block_start,  // a subscriber was given a block of ports. Its mappings then make no events
  block_end,
  block_held,  // a daily reminder of a block, for a reader who has lost its start
};

// Trivially copyable, so a ring can carry it.
struct Event {
  Time time;
  EventKind kind{};
  Protocol protocol{};  // not for a block, which serves them all
  Endpoint inside;      // under NAT64 it is IPv6, and the other addresses are IPv4
  Endpoint external;    // a mapping, or a block's address and first port

  Node peer = kNoNode;  // the box whose word brought it about, if this one only holds a copy

  // Blocks only.
  uint8_t inside_length = 0;  // of the subscriber's prefix: 32 for an IPv4 host
  uint16_t last_port = 0;
  Time since;  // when it started

  // Rule matches, and the mappings of protocols without ports.
  Endpoint remote;

  // Rule matches only.
  Direction direction = Direction::outbound;  // inbound: `remote` opened it
  Realm realm = Realm::transit;
  InterfaceId inside_interface = kInside;  // as in FlowInfo
  InterfaceId remote_interface = kOutside;
  Action action = Action::allow;
  std::array<char, kMaxNameLength + 1> rule{};  // its name, zero-terminated
};

// Called on the worker, between packets: it must not block.
class EventSink {
 public:
  virtual ~EventSink() = default;
  virtual void record(const Event& event) = 0;

  // While this is true, a recheck leaves idle flows alone: it could end them faster than any log
  // can write.
  virtual bool is_congested() const { return false; }
};

}  // namespace cuckoowall
