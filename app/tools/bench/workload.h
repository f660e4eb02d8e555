#pragma once

#include <memory>

#include "pipeline/policy/route_table.h"

namespace cuckoowall::bench {

enum class Protocols : uint8_t { tcp_and_udp, tcp, udp };

// Whether a server is published by a forward, for floods to aim at.
enum class Service : uint8_t { none, forwarded, proxied };

// How the hosts get their ports. The last two have the same pool and the same limit for each host.
enum class HostPorts : uint8_t { unlimited, limited, in_blocks };

// The made-up network of a benchmark: a NAT router, with a gateway on each side. Every flow has a
// mapping of its own, which is the most memory that flows can take.
struct Workload {
  uint64_t flows = 1 << 20;
  uint32_t workers = 1;
  Family family = Family::ipv4;
  Protocols protocols = Protocols::tcp_and_udp;
  size_t rules = 10;
  std::chrono::seconds timeout{3600};  // for UDP and for TCP that is opening or closed
  Service service = Service::none;
  size_t routes = 0;  // as if BGP had brought them. Together they cover the servers' addresses
  HostPorts ports = HostPorts::unlimited;
  bool nat64 = false;  // the hosts are IPv6, each with a /64. `family` is still that of the servers
  bool has_peer =
      false;  // for state sync. The pool is then twice as large, since the peer has half
};

inline constexpr Per<InterfaceId, Mac> kOwnMacs{{Mac{2, 0, 0, 0, 0, 1}, Mac{2, 0, 0, 0, 0, 2}}};
inline constexpr Per<InterfaceId, Mac> kGatewayMacs{{Mac{2, 0, 0, 0, 1, 1}, Mac{2, 0, 0, 0, 1, 2}}};

// The two endpoints of the forward.
inline const Endpoint kServiceInside{Ipv4::of(0x0a000105), 8443};  // 10.0.1.5
inline const Endpoint kServiceOutside{Ipv4::of(0xc6120001), 443};  // 198.18.0.1

// Its rules match sources, destinations and ports in the space that the traffic uses. They allow
// what they match, so that every packet's right verdict is known.
std::shared_ptr<const Config> make_config(const Workload& workload);

// The rule file's routes, and the workload's own. Those have the lengths of the Internet's table,
// and lead to eight gateways.
std::shared_ptr<const Routes> make_routes(const Workload& workload, const Config& config);

struct FlowEnds {
  Protocol protocol;
  Endpoint inside;
  Endpoint remote;
};

// Flow `number`. Each run of 64 flows is one host's, and the rest is scattered.
FlowEnds flow_ends(const Workload& workload, uint32_t number);

// A remote endpoint that no flow has and no rule names.
Endpoint stranger(uint64_t random);

// The finaliser of SplitMix64: consecutive numbers give unrelated results.
constexpr uint64_t scatter(uint64_t number) {
  number = (number ^ number >> 30) * 0xbf58476d1ce4e5b9;
  number = (number ^ number >> 27) * 0x94d049bb133111eb;
  return number ^ number >> 31;
}

}  // namespace cuckoowall::bench
