#pragma once

// A validated rule file. The initial values here are the defaults. Paths are absolute.

#include <bitset>
#include <chrono>
#include <cstdint>
#include <filesystem>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "config/nodes.h"
#include "core/net/address.h"
#include "core/net/nat64_prefix.h"
#include "core/net/protocol.h"
#include "core/net/range_set.h"
#include "core/net/route.h"
#include "core/net/side.h"

namespace cuckoowall {

inline constexpr uint32_t kMaxWorkers = 64;
inline constexpr size_t kMaxNameLength = 63;  // of a rule, set, forward or static, in bytes

struct SystemConfig {
  uint32_t workers = 1;
  std::vector<uint32_t> cores;  // empty: chosen at start
  uint64_t max_flows = 1 << 20;
  uint64_t max_flows_v6 = 128 << 10;
  bool idle_backoff = true;
  std::filesystem::path control_socket = "/run/cuckoowall/control.sock";
  std::filesystem::path state_file;  // empty: flows are not saved

  bool operator==(const SystemConfig&) const = default;
};

// [inside], [outside] or an [interface].
struct InterfaceConfig {
  std::string name;  // empty: no interface has this number
  InterfaceId id{};
  std::string device;
  std::vector<Prefix> addresses;
  std::optional<Ipv4> gateway_v4;
  std::optional<Ipv6> gateway_v6;
  uint32_t metric = 0;  // of the default routes that those two make
  std::optional<uint16_t> vlan;
  uint32_t mtu = 1500;

  std::string kernel;           // the name of its tap in Linux. Empty: it has none
  bool follows_kernel = false;  // address = kernel. Only `with_kernel_addresses` fills `addresses`
  std::vector<Mac> virtual_macs;  // likewise: those of the macvlans that hold one of them

  // Only on the inside.
  AddressSet listed;  // `networks`, before its exclusions
  AddressSet excluded;
  AddressSet sources;  // what it accepts, besides what Linux's routes add

  std::string header() const;  // "[inside]" or "[interface guests]"
  Side side() const { return side_of(id); }
  bool is_addressed() const { return follows_kernel || !addresses.empty(); }
  bool operator==(const InterfaceConfig&) const = default;
};

struct RouteConfig {
  std::string name;
  std::vector<Prefix> destinations;  // with their host bits clear
  std::vector<Path>
      paths;  // each serves the destinations of its gateway's family; a blackhole, all
};

// From the strictest to the most open (RFC 4787 section 5).
enum class Filtering : uint8_t { address_and_port, address, endpoint_independent };

// A [pool], or the pool of [nat]: a run of NatConfig::pool, and whom it is for.
struct AddressPool {
  std::string name;  // empty for that of [nat]
  uint32_t first = 0;
  uint32_t size = 0;                  // not 0
  AddressSet hosts;                   // empty: all
  std::optional<InterfaceId> uplink;  // none: any

  // Each of these is its own, or else that of [nat].
  PortRange ports{1024, 65535};  // within NatConfig::ports
  std::optional<uint32_t> max_ports_per_host;
  uint32_t port_block = 0;  // 0: ports are given out singly. Never 0 with `deterministic`
  bool portless = false;
  bool pcp = false;
  NodeSet nodes;  // the boxes that hold its flows, with this one. Empty without [sync]

  std::vector<Prefix> deterministic;  // IPv4, in listed order. port_plan.h has the arithmetic
  uint32_t deterministic_ports = 0;   // for each of those hosts; 0 only if there are none

  bool has_index(uint32_t pool_index) const { return pool_index - first < size; }
};

// Public addresses, here and in forwards and statics, are never in the inside networks.
struct NatConfig {
  // Every pool's addresses, each once. After them come some that are in no AddressPool, and that no
  // host is given: those of forwards to FTP and TFTP servers, whose helpers need ports there, and
  // those that Linux has just lost, whose flows go on for a while.
  std::vector<Ipv4> pool;
  // The [pool] sections in file order, and then that of [nat]. If that is not listed, it is one
  // pool for each outside interface: its first IPv4 address, with the interface as the uplink if
  // there are several. There is none while Linux has no address, or if only [pool]s are wanted.
  std::vector<AddressPool> pools;
  bool has_default_pool = false;  // [nat] lists no pool
  PortRange ports{1024, 65535};
  AddressSet exempt;
  Filtering filtering = Filtering::address_and_port;
  std::optional<uint32_t> max_ports_per_host;
  AddressSet drain;  // pool addresses that take no new host, from [nat] and every [pool]

  // As [nat] gives them, for pools to inherit. What holds for an address is in its AddressPool.
  uint32_t port_block = 0;
  bool portless = false;
  bool pcp = false;
  NodeSet nodes;
};

struct Nat64Config {
  Nat64Prefix prefix;
  uint8_t subscriber_length = 64;
  uint32_t lowest_mtu = 1280;  // of any IPv6 path inside: what may be fragmented is cut to fit it
};

// Port ranges of one length, joined in order. No two forwards share an external port.
struct Forward {
  std::string name;
  Protocol protocol = Protocol::tcp;  // TCP or UDP
  Ipv4 external{};                    // in the pool or not, or a static's address
  PortRange external_ports;
  Address internal;  // IPv6 only with NAT64
  PortRange internal_ports;
  bool syn_proxy = false;        // only for TCP
  bool follows_outside = false;  // external = :PORT
};

// No two statics share an address, and none is in the pool.
struct Static {
  std::string name;
  Ipv4 external{};
  Ipv4 internal{};
};

enum class Action : uint8_t { allow, drop, reject };

// What an inside host's TCP segment gets when it has no flow and no SYN.
enum class Midstream : uint8_t { no, yes, reject };

struct FirewallConfig {
  PerRuleDirection<Action> default_action{
      {Action::allow, Action::drop, Action::drop, Action::drop}};
  bool multicast = false;  // a bridge's rules see broadcast and multicast
  Midstream tcp_midstream = Midstream::no;
  std::optional<uint16_t> tcp_mss;
  std::optional<uint16_t> tcp_mtu;
  std::optional<uint32_t> max_flows_per_host;
  std::optional<uint32_t> max_new_flows_per_host;  // in a second
  bool ftp_helper = false;
  bool tftp_helper = false;
};

// The union of some sets, which rules share. With no sets it matches every address.
using AddressMatch = std::vector<std::shared_ptr<const AddressSet>>;

using InterfaceSet = RangeSet<uint16_t>;  // of InterfaceIds

// An empty field matches everything. Ports are set only if the protocols are TCP or UDP, and ICMP
// types only if they are ICMP or ICMPv6.
struct Rule {
  std::string name;
  RuleDirection direction = RuleDirection::outbound;
  InterfaceSet from;
  InterfaceSet to;
  std::bitset<256> protocols;
  AddressMatch source;
  AddressMatch destination;
  PortSet source_ports;
  PortSet destination_ports;
  std::bitset<256> icmp_types;    // if either of these has a type,
  std::bitset<256> icmpv6_types;  // an empty one matches nothing
  Action action = Action::drop;
  bool log = false;
  bool syn_proxy = false;  // only with Action::allow
};

// A [set]. Rules hold its `addresses`; the rest says how it was written.
struct NamedSet {
  std::string name;
  AddressSet listed;           // in the rule file
  std::filesystem::path file;  // empty: none
  std::shared_ptr<const AddressSet> addresses;
};

struct Timeouts {
  std::chrono::seconds tcp_opening{240};
  std::chrono::seconds tcp_established{7440};
  std::chrono::seconds tcp_closing{240};
  std::chrono::seconds udp{300};
  std::chrono::seconds icmp{60};
  std::chrono::seconds other{600};
  std::chrono::seconds address_grace{60};  // how long flows outlive an address that Linux has lost
};

struct LogConfig {
  std::filesystem::path file;  // empty: none
  bool syslog = false;
  std::optional<Endpoint> ipfix;

  bool operator==(const LogConfig&) const = default;
};

struct SyncConfig {
  Node node = kNoNode;
  Endpoint listen;
  std::vector<Endpoint> peers;  // one to seven
  std::filesystem::path key_file;
  // How long a box that has just started waits for a silent peer. None: for ever.
  std::optional<std::chrono::seconds> ready_timeout = std::chrono::seconds(15);

  bool operator==(const SyncConfig&) const = default;
};

struct Config {
  SystemConfig system;
  // By InterfaceId, so there are gaps. Each side has at least one.
  std::vector<InterfaceConfig> interfaces;
  std::vector<InterfaceId> in_order;  // those that exist: [inside], [outside], then in file order
  std::vector<RouteConfig> routes;
  std::vector<Address> loopbacks;  // Linux's, from `with_kernel_addresses`
  AddressSet networks;             // the sources of all the inside interfaces together
  std::optional<NatConfig> nat;
  std::optional<Nat64Config> nat64;  // only with `nat`
  // These two only with `nat`. A forward has one entry for each protocol and external address, and
  // the entries of one section are neighbours.
  std::vector<Forward> forwards;
  std::vector<Forward> following;  // each `external = :PORT` as written, with no external address
  std::vector<Static> statics;
  FirewallConfig firewall;
  std::vector<NamedSet> sets;
  std::vector<Rule> rules;
  Timeouts timeouts;
  LogConfig log;
  std::optional<Endpoint> metrics;
  std::optional<SyncConfig> sync;

  const InterfaceConfig& operator[](InterfaceId id) const { return interfaces[index_of(id)]; }
  bool has(InterfaceId id) const {
    return index_of(id) < interfaces.size() && !(*this)[id].name.empty();
  }
  const InterfaceConfig* find_interface(std::string_view name) const;  // in any letter case
  const InterfaceConfig& first_on(Side side) const;
  size_t count_on(Side side) const;

  // Whether every interface has an address, or follows Linux's.
  bool is_router() const;

  // Whether any interface has a tap, and whether any has `address = kernel`.
  bool has_kernel() const;
  bool follows_kernel() const;

  // Whether the file goes beyond two interfaces with a gateway each: it has an [interface], a
  // [route], `kernel`, or a rule with `from` or `to`.
  bool uses_routing = false;
};

// A copy of a rule file's Config, in which whatever follows Linux has Linux's addresses: the
// interfaces, the inside networks, the default pool, and forwards with `external = :PORT`. The
// `lingering` addresses stay public without being the box's own, so that their flows go on.
Config with_kernel_addresses(const Config& file, std::span<const KernelAddress> addresses,
                             std::span<const Ipv4> lingering);

}  // namespace cuckoowall
