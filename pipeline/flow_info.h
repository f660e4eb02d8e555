#pragma once

#include <chrono>

#include "conntrack/tcp_state.h"
#include "core/net/address.h"
#include "core/net/protocol.h"
#include "core/net/side.h"
#include "pipeline/rule_id.h"

namespace cuckoowall {

// A flow as the inside sees it. An ICMP query's identifier is its requester's port; the other
// port is 0, as both are for a protocol without ports.
struct Tuple {
  Protocol protocol{};
  Endpoint inside;
  Endpoint remote;
  Side requester = Side::inside;  // who asks in an ICMP flow. `inside` for every other protocol

  auto operator<=>(const Tuple&) const = default;
};

// All there is to know of a flow, independent of how the table stores it.
struct FlowInfo {
  Tuple tuple;
  Endpoint external;  // the inside endpoint as the remote host sees it
  Side opener = Side::inside;
  bool answered = false;  // a packet has come from the other side than the opener's
  std::chrono::seconds time_left{};
  RuleId rule = kNoRule;  // the rule or forward that admits it
  TcpState tcp;           // only for TCP
};

}  // namespace cuckoowall
