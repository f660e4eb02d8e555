#pragma once

// A flow as listings and state files see it, whatever the tables make of it.

#include <chrono>
#include <optional>
#include <vector>

#include "config/nodes.h"
#include "conntrack/clock.h"
#include "conntrack/flow.h"
#include "conntrack/ftp_state.h"
#include "pipeline/types/verdict.h"

namespace cuckoowall {

// A flow as the inside sees it. An ICMP query has the ports that View gives it, and a protocol
// without ports has zeros. Under NAT64 `inside` is IPv6, `remote` is IPv4, and ICMP is IPv4's.
//
// A *pinhole* is a flow that carries no packets, and lets other flows open. It is TCP or UDP with
// `query` inbound, which no packet is. A port or address of 0 stands for any.
struct Tuple {
  Protocol protocol{};
  Endpoint inside;
  Endpoint remote;
  Direction query = Direction::outbound;  // which way an ICMP query asks
  Realm realm = Realm::transit;
  InterfaceId link{};  // as in FlowKey

  Family table() const { return remote.address.family(); }  // whose flow limit it counts towards
  bool is_nat64() const { return inside.address.family() != remote.address.family(); }
  bool is_pinhole() const {
    return query == Direction::inbound && (protocol == Protocol::tcp || protocol == Protocol::udp);
  }
  auto operator<=>(const Tuple&) const = default;
};

// Why a pinhole is there. State files store these values.
enum class PinholeUse : uint8_t {
  pcp_map = 0,   // for any remote host
  pcp_peer = 1,  // for one remote endpoint
  nat_pmp = 2,   // like pcp_map, with a nonce of zeros
  ftp = 3,       // for one data connection. `FlowInfo::direction` says which way it may open
  tftp = 4,      // likewise, for one transfer
};

struct Pinhole {
  PinholeUse use = PinholeUse::pcp_map;
  std::array<uint8_t, 12> nonce{};  // PCP's: only who knows it may change the lease

  bool is_lease() const { return use <= PinholeUse::nat_pmp; }
  bool operator==(const Pinhole&) const = default;
};

struct FlowInfo {
  Tuple tuple;
  Endpoint external;                          // the inside endpoint as the remote host sees it
  bool mapped = false;                        // `external` is a port of the pool
  Direction direction = Direction::outbound;  // of the packet that opened it
  bool answered = false;                      // a packet has come the other way
  Standing standing = Standing::live;
  bool known_peer = false;  // `filtering = address` admitted it
  bool by_pinhole = false;  // a pinhole admitted it
  bool in_block = false;    // its port is in its host's block or fixed range, and so was not logged
  std::chrono::seconds time_left{};
  RuleId rule = kNoRule;  // the rule or forward that admits it
  Node peer = kNoNode;    // the box that is in charge of it, if this one only holds a copy

  // The interfaces at its two ends. A local flow has only the second.
  InterfaceId inside_interface = kInside;
  InterfaceId remote_interface = kOutside;
  // What a state file keeps of the second, since its number may change: `Policy::tag_of`, or 0.
  uint32_t remote_interface_tag = 0;

  // Only for TCP.
  TcpState tcp;
  LatestSyn syn;
  bool midstream = false;
  bool simultaneous = false;
  std::optional<Splice> splice;
  std::optional<FtpState> ftp;  // for a control connection that the helper follows

  std::optional<Pinhole> pinhole;  // if `tuple.is_pinhole()`, which then has no TCP state
};

// A block of ports that is held or resting. A deterministic range is not one.
struct BlockInfo {
  Ipv4 external{};
  PortRange ports;
  Prefix subscriber;  // who holds it, or held it last
  bool held = true;
  Time since;  // when it was given out, or else when it was given back. By the workers' clock
};

// An inside host, or under NAT64 a subscriber's prefix. One with several uplinks is listed for
// each.
struct HostInfo {
  Prefix host;
  uint32_t flows = 0;  // with its pinholes
  uint32_t ports = 0;  // its mappings
  std::optional<Ipv4> external;
  std::optional<PortRange> fixed_range;
  std::vector<PortRange> blocks;
};

// What a box tells its peers of a flow that it has given up. State sync sends these values.
enum class Ending : uint8_t {
  over = 0,         // drop your copy, if I was in charge of it
  handed_over = 1,  // its addresses are no longer mine, so take charge of it
  killed = 2,       // drop it, whoever is in charge
};

// Whether a flow that is ended on purpose also ends where a peer is in charge of it.
enum class Reach : uint8_t { this_box, all_boxes };

enum class Restored : uint8_t {
  yes,
  denied,   // the rules, networks or public addresses no longer admit it
  no_room,  // the table is full, or its public port or tuple is taken
};

template <class Ip>
FlowKey<Ip> key_of(const Tuple& tuple) {
  FlowKey<Ip> key{tuple.inside.address.as<Ip>(),
                  tuple.remote.address.as<Ip>(),
                  Be16::of(tuple.inside.port),
                  Be16::of(tuple.remote.port),
                  tuple.protocol,
                  tuple.query};
  key.set_scope(tuple.realm, tuple.link);
  return key;
}

template <class Ip>
Tuple tuple_of(const FlowKey<Ip>& key) {
  return {key.protocol,
          {key.inside, key.inside_port.value()},
          {key.remote, key.remote_port.value()},
          key.query,
          key.realm(),
          key.link()};
}

// The two endpoints of a parsed packet, with its addresses as they stand. An ICMP error or a later
// fragment gives ports 0.
inline Tuple tuple_of(const View& view, Direction direction) {
  return visit_address(view.source(), [&]<class Ip>(Ip) {
    FlowKey<Ip> key;
    make_key(view, direction, key);
    return tuple_of(key);
  });
}

}  // namespace cuckoowall
