#pragma once

#include <chrono>

#include "conntrack/tcp_state.h"
#include "core/net/address.h"
#include "core/net/protocol.h"
#include "core/net/side.h"
#include "pipeline/rule_id.h"

namespace cuckoowall {

// A flow as the inside sees it. An ICMP query has the ports that View gives it, and a protocol
// without ports has zeros.
struct Tuple {
  Protocol protocol{};
  Endpoint inside;
  Endpoint remote;
  Direction query = Direction::outbound;  // inbound only for an ICMP query from the outside

  auto operator<=>(const Tuple&) const = default;
};

// All there is to know of a flow, independent of how the table stores it.
struct FlowInfo {
  Tuple tuple;
  Endpoint external;                          // the inside endpoint as the remote host sees it
  bool mapped = false;                        // `external` is a port of the pool
  Direction direction = Direction::outbound;  // of its first packet
  bool answered = false;                      // a packet has come the other way
  std::chrono::seconds time_left{};
  RuleId rule = kNoRule;  // the rule or forward that admits it
  TcpState tcp;           // only for TCP
};

enum class Restored : uint8_t {
  yes,
  denied,        // the rules, networks or public addresses no longer admit it
  wrong_worker,  // its public port belongs to another worker than its inside host
  no_room,       // a limit was reached, or its public port or tuple is taken
};

}  // namespace cuckoowall
