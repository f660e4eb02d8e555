#pragma once

// A validated rule file. The initial values here are the defaults. Paths are absolute.

#include <bitset>
#include <chrono>
#include <cstdint>
#include <filesystem>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "core/net/address.h"
#include "core/net/protocol.h"
#include "core/net/range_set.h"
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

struct SideConfig {
  std::string device;
  std::vector<Prefix> addresses;
  std::optional<Ipv4> gateway_v4;
  std::optional<Ipv6> gateway_v6;
  std::optional<uint16_t> vlan;
  uint32_t mtu = 1500;

  bool operator==(const SideConfig&) const = default;
};

// From the strictest to the most open (RFC 4787 section 5).
enum class Filtering : uint8_t { address_and_port, address, endpoint_independent };

// Public addresses, here and in forwards and statics, are never in the inside networks.
struct NatConfig {
  std::vector<Ipv4> pool;  // not empty; in file order, each address once
  PortRange ports{1024, 65535};
  AddressSet exempt;
  Filtering filtering = Filtering::address_and_port;
  std::optional<uint32_t> max_ports_per_host;
};

// Port ranges of one length, joined in order. No two forwards share an external port.
struct Forward {
  std::string name;
  Protocol protocol = Protocol::tcp;  // TCP or UDP
  Ipv4 external{};                    // in the pool or not, or a static's address
  PortRange external_ports;
  Ipv4 internal{};
  PortRange internal_ports;
  bool syn_proxy = false;  // only for TCP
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
  PerDirection<Action> default_action{{Action::allow, Action::drop}};
  bool multicast = false;  // a bridge's rules see broadcast and multicast
  Midstream tcp_midstream = Midstream::no;
  std::optional<uint16_t> tcp_mss;
  std::optional<uint16_t> tcp_mtu;
  std::optional<uint32_t> max_flows_per_host;
  std::optional<uint32_t> max_new_flows_per_host;  // in a second
};

// The union of some sets, which rules share. With no sets it matches every address.
using AddressMatch = std::vector<std::shared_ptr<const AddressSet>>;

// An empty field matches everything. Ports are set only if the protocols are TCP or UDP, and ICMP
// types only if they are ICMP or ICMPv6.
struct Rule {
  std::string name;
  Direction direction = Direction::outbound;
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
};

struct LogConfig {
  std::filesystem::path file;  // empty: none
  bool syslog = false;
  std::optional<Endpoint> ipfix;

  bool operator==(const LogConfig&) const = default;
};

struct Config {
  SystemConfig system;
  PerSide<SideConfig> sides;
  AddressSet networks;  // the inside's, less what the file excludes and a bridge's gateway
  std::optional<NatConfig> nat;
  std::vector<Forward> forwards;  // these two only with `nat`
  std::vector<Static> statics;
  FirewallConfig firewall;
  std::vector<NamedSet> sets;
  std::vector<Rule> rules;
  Timeouts timeouts;
  LogConfig log;
  std::optional<Endpoint> metrics;

  bool is_router() const {
    return !sides[Side::inside].addresses.empty() && !sides[Side::outside].addresses.empty();
  }
};

}  // namespace cuckoowall
