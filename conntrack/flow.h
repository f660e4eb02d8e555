#pragma once

// The record of one flow. It has two parts.
//
// The key and `Flow` are what every packet needs. They lie in the Cuckoo++ table, in one cache line
// for IPv4, and inserts move them about. `FlowDetails` is what only the start, the end or a change
// of a flow needs. It stays in one place, so its index, the FlowId, is the flow's lasting name.
// Whatever only some flows have, such as a SYN proxy's sequence offsets, goes in a further array
// with the same index, behind the `has_extras` bit.

#include <cuckoopp/types.h>

#include <bit>
#include <cstddef>
#include <cstdint>

#include "conntrack/eviction.h"
#include "conntrack/tcp_state.h"
#include "core/net/parser.h"
#include "core/net/side.h"

namespace cuckoowall {

// A flow's 5-tuple as the inside sees it, the same for both directions. It is hashed as bytes.
//
// Between two inside hosts, `inside` is the lower address. For the box's own traffic it is the box.
template <class Ip>
struct FlowKey {
  Ip inside;
  Ip remote;
  Be16 inside_port;
  Be16 remote_port;
  Protocol protocol;
  Direction query;  // which way an ICMP query asks. `outbound` for every other protocol
  Be16 scope;       // 0 for Realm::transit. Otherwise the realm, and above it `link`

  Realm realm() const { return Realm(scope.raw & 3); }
  InterfaceId link() const { return InterfaceId(scope.raw >> 2); }
  void set_scope(Realm its_realm, InterfaceId its_link = {}) {
    scope.raw = static_cast<uint16_t>(its_realm) | index_of(its_link) << 2;
  }

  // Multicast and link-local addresses mean something on one link only, so the key names it.
  // For others it names just the side, since answers may come by another of its interfaces.
  void make_local(InterfaceId interface) {
    const bool on_link = !inside.is_routable() || !remote.is_routable();
    set_scope(Realm::local, on_link ? interface : nth_interface(side_of(interface), 0));
  }

  bool operator==(const FlowKey& other) const {
    return std::memcmp(this, &other, sizeof other) == 0;
  }
};

// Sets `key` to that of a packet which travels in `direction`, with its addresses as they stand.
template <class Ip>
void make_key(const View& view, Direction direction, FlowKey<Ip>& key) {
  const auto& ip = view.ip<Ip>();
  const bool outbound = direction == Direction::outbound;
  Direction query = Direction::outbound;
  if (view.transport == Transport::icmp_request) query = direction;
  if (view.transport == Transport::icmp_reply) query = reverse(direction);
  if constexpr (Ip::kFamily == Family::ipv4) {
    store(&key, std::rotl(load<uint64_t>(&ip.source), outbound ? 0 : 32));  // both addresses
  } else {
    key.inside = outbound ? ip.source : ip.destination;
    key.remote = outbound ? ip.destination : ip.source;
  }
  // The remaining fields make one word, which is quicker to store whole.
  const uint32_t ports = view.ports.source.raw | uint32_t{view.ports.destination.raw} << 16;
  const uint64_t rest = std::rotl(ports, outbound ? 0 : 16) |
                        static_cast<uint64_t>(view.protocol) << 32 |
                        static_cast<uint64_t>(query) << 40;
  store(reinterpret_cast<uint8_t*>(&key) + offsetof(FlowKey<Ip>, inside_port), rest);
}

// An IPv4 address and port as they lie in a header.
struct WireEndpoint {
  Ipv4 address;
  Be16 port;

  Endpoint unpacked() const { return {address, port.value()}; }
  bool operator==(const WireEndpoint&) const = default;
};

inline WireEndpoint inside_of(const FlowKey<Ipv4>& key) { return {key.inside, key.inside_port}; }

// Whether a key is that of multicast, broadcast or link-local traffic.
template <class Ip>
bool is_on_link(const FlowKey<Ip>& key) {
  return !key.inside.is_routable() || !key.remote.is_routable();
}

// How firmly a flow's outbound packets keep to its uplink.
enum class Pin : uint8_t {
  none,       // they follow the routes
  preferred,  // they leave the way the flow came, while that works
  required,   // its public address belongs to that uplink, and would be a forgery on any other
};

// The outside interface by which a flow came or left.
struct Uplink {
  InterfaceId interface = kOutside;
  Pin pin = Pin::none;
};

struct Flow {
  FlowId id;
  TcpState tcp;

  // Changes with each reload. A flow with the old value must be checked against the rules again.
  bool epoch : 1;
  // Its packets need only the window check, a new timer and the rewrite.
  bool routine : 1;
  Standing standing : 3;
  Direction direction : 1;  // of the packet that opened it
  bool answered : 1;        // a packet has come the other way
  bool holds_mapping : 1;   // `external` is a port of the pool

  WireEndpoint external;  // IPv4: the inside endpoint as the remote host sees it

  bool hairpin : 1;      // the remote address is a public one of this box
  bool known_peer : 1;   // outbound: counted for address filtering. Inbound: admitted by it
  bool has_extras : 1;   // it is forbidden, `on_link`, `outdated`, `spliced`, helped or stale
  bool two_openers : 1;  // TCP in which both ends sent a SYN, or in which neither's was seen
  Pin pin : 2;
  uint16_t uplink_place : 10;

  Uplink uplink() const { return {nth_interface(Side::outside, uplink_place), pin}; }
  void set_uplink(Uplink uplink) {
    uplink_place = place_on_side(uplink.interface);
    pin = uplink.pin;
  }
};

static_assert(sizeof(FlowKey<Ipv4>) == 16 && sizeof(FlowKey<Ipv6>) == 40);
static_assert(sizeof(FlowKey<Ipv4>) + sizeof(Flow) == 64, "an IPv4 flow is one cache line");

// The index of an inside host's record.
using HostId = uint32_t;
inline constexpr HostId kNoHost = 0;

struct FlowDetails {
  QueueLinks in_table;    // among the worker's flows of the same Standing
  QueueLinks on_address;  // among those that hold ports of the same pool address and protocol
  HostId host;            // kNoHost if the flow does not count towards its host's limits

  // The key's hash, by which the table finds the flow wherever it has moved to.
  uint32_t bucket;
  cuckoopp::Tag tag;

  LatestSyn syn;

  bool in_host_queue : 1;
  bool keeps_mapping_open : 1;  // the inside host takes part in it
  bool midstream : 1;           // TCP that was picked up without a SYN, so its opener is unknown
  bool on_link : 1;             // multicast, broadcast or link-local, across a bridge
  bool outdated : 1;            // a new flow between these endpoints would be translated otherwise
  bool spliced : 1;             // the SYN proxy answered it, so it has a Splice
  bool in_block : 1;            // or it is a tunnel. Ending it would free no port for another host
  bool has_service : 1;         // PCP or a helper has to do with it, so it has a Service
};

static_assert(sizeof(FlowDetails) == 32, "two of them fill a cache line");

}  // namespace cuckoowall
