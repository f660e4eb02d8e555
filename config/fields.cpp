#include "config/fields.h"

#include <fmt/format.h>

#include <algorithm>
#include <span>

#include "config/limits.h"
#include "config/network.h"
#include "config/port_plan.h"
#include "config/text.h"
#include "config/values.h"

namespace cuckoowall {
namespace {

// Each in the order of its enum.
constexpr std::string_view kActions[] = {"allow", "drop", "reject"};
constexpr std::string_view kFilterings[] = {"address-and-port", "address", "endpoint-independent"};
constexpr std::string_view kMidstreams[] = {"no", "yes", "reject"};
constexpr std::string_view kDirectionNames[] = {"outbound", "inbound", "internal", "local"};
constexpr std::string_view kHelpers[] = {"ftp", "tftp"};
constexpr std::string_view kSideNames[] = {"inside", "outside"};

// ICMPv6 types below this one are errors, which never meet a rule. So a number names one family.
constexpr size_t kFirstIcmpv6Query = 128;

struct IcmpName {
  std::string_view name;
  uint8_t v4;
  std::optional<uint8_t> v6;
};

constexpr IcmpName kIcmpNames[] = {{"echo-request", 8, 128},       {"echo-reply", 0, 129},
                                   {"timestamp-request", 13},      {"timestamp-reply", 14},
                                   {"destination-unreachable", 3}, {"time-exceeded", 11}};

constexpr size_t bit_of(Protocol protocol) { return static_cast<size_t>(protocol); }

size_t parse_choice(std::string_view text, std::span<const std::string_view> words,
                    std::string_view what) {
  const auto found = std::ranges::find(words, lower_case(text));
  if (found != words.end()) return static_cast<size_t>(found - words.begin());
  throw ValueError(text, fmt::format("is not {}{}", what, suggest(text, words)));
}

bool is_unicast(const Address& address) {
  return address.number() != 0 &&
         !visit_address(address, [](auto ip) { return ip.is_multicast(); });
}

void append_item(std::string& list, std::string_view item) {
  if (!list.empty() && !item.empty()) list += ", ";
  list += item;
}

void append_addresses(std::string& list, const AddressSet& set, std::string_view mark) {
  const auto append = [&](const Range<Address>& range) {
    append_item(list, std::string(mark) + format_range(range));
  };
  for (const auto& [first, last] : set.v4.ranges()) append({Ipv4::of(first), Ipv4::of(last)});
  for (const auto& [first, last] : set.v6.ranges()) append({Ipv6::of(first), Ipv6::of(last)});
}

// Numbers in their given order, with each run as a range.
template <class Items, class Number>
std::vector<Range<uint32_t>> runs_of(const Items& items, Number number_of) {
  std::vector<Range<uint32_t>> runs;
  for (const auto& item : items) {
    const uint32_t number = number_of(item);
    if (runs.empty() || runs.back().last + 1 != number) runs.push_back({number, number});
    runs.back().last = number;
  }
  return runs;
}

void parse_forward_end(std::string_view text, Ipv4& address, PortRange& ports) {
  const size_t colon = text.rfind(':');
  if (colon != text.find(':')) throw ValueError(text, "is not IPv4, and NAT is IPv4 only");
  if (colon == std::string_view::npos || colon == 0 || colon + 1 == text.size()) {
    throw ValueError(text,
                     "needs an address and a port or port range, such as 192.0.2.1:443; to map a "
                     "whole address, use a [static]");
  }
  address = parse_nat_address(trimmed(text.substr(0, colon)));
  ports = parse_nat_ports(trimmed(text.substr(colon + 1)));
}

}  // namespace

Action parse_action(std::string_view text) {
  return static_cast<Action>(parse_choice(text, kActions, "an action"));
}

Filtering parse_filtering(std::string_view text) {
  return static_cast<Filtering>(parse_choice(text, kFilterings, "a kind of filtering"));
}

// It takes every spelling of yes and no that other switches do.
Midstream parse_midstream(std::string_view text) {
  try {
    return parse_yes_no(text) ? Midstream::yes : Midstream::no;
  } catch (const ValueError&) {
    return static_cast<Midstream>(parse_choice(text, kMidstreams, "no, yes or reject"));
  }
}

RuleDirection parse_direction(std::string_view text) {
  return static_cast<RuleDirection>(parse_choice(text, kDirectionNames, "a direction"));
}

Side parse_side(std::string_view text) {
  return static_cast<Side>(parse_choice(text, kSideNames, "a side"));
}

std::string format_action(Action action) {
  return std::string(kActions[static_cast<size_t>(action)]);
}

std::string format_midstream(Midstream midstream) {
  return std::string(kMidstreams[static_cast<size_t>(midstream)]);
}

std::string format_filtering(Filtering filtering) {
  return std::string(kFilterings[static_cast<size_t>(filtering)]);
}

std::filesystem::path parse_path(std::string_view text, const Draft& draft) {
  constexpr size_t kLongestPath = 4095;
  if (text.size() > kLongestPath) throw ValueError(text, "is too long for a path");
  if (text.starts_with('~')) throw ValueError(text, "starts with ~; write the path in full");
  if (text.ends_with('/')) throw ValueError(text, "is a directory; name a file in it");
  return draft.folder / text;
}

Endpoint parse_service(std::string_view text) {
  const Endpoint endpoint = parse_endpoint(text);
  if (endpoint.port == 0) throw ValueError(text, "needs a port from 1 to 65535");
  return endpoint;
}

Endpoint parse_sync_endpoint(std::string_view text) {
  const Endpoint endpoint = parse_service(text);
  if (visit_address(endpoint.address, [](auto ip) { return ip.is_multicast(); }))
    throw ValueError(text, "is not a unicast address");
  if (is_link_local(endpoint.address))
    throw ValueError(text,
                     "is link-local, which names no link; use a global or unique local address");
  return endpoint;
}

std::optional<std::chrono::seconds> parse_duration_or_never(std::string_view text) {
  if (lower_case(text) == "never") return {};
  if (is_letter(text.front())) throw ValueError(text, "is neither a time, such as 15s, nor never");
  return parse_duration(text);
}

Ipv4 parse_nat_address(std::string_view text) {
  const Ipv4 address = parse_ipv4(text.ends_with("/32") ? text.substr(0, text.size() - 3) : text);
  if (!address.is_routable()) throw ValueError(text, "is not a routable unicast address");
  return address;
}

PortRange parse_nat_ports(std::string_view text) {
  const PortRange ports = parse_port_range(text);
  if (ports.first == 0) throw ValueError(text, "includes port 0, which cannot be used");
  return ports;
}

std::string parse_tap_name(std::string_view text) {
  constexpr size_t kLongestName = 15;  // IFNAMSIZ, less the final NUL
  if (text.size() > kLongestName) {
    throw ValueError(text, "is longer than the 15 characters that Linux allows an interface");
  }
  if (!is_plain_name(text)) {
    throw ValueError(text,
                     "is not a name for a Linux interface; keep to letters, digits, '-', '_' and "
                     "'.', as in wan0");
  }
  if (text == "lo" || text == "all" || text == "default") {
    throw ValueError(text, "is a name that Linux keeps for itself; choose another");
  }
  return std::string(text);
}

void parse_forward_external(std::string_view text, Forward& forward) {
  forward.follows_outside = text.size() > 1 && text.rfind(':') == 0;
  if (!forward.follows_outside)
    return parse_forward_end(text, forward.external, forward.external_ports);
  forward.external_ports = parse_nat_ports(trimmed(text.substr(1)));
}

void parse_forward_internal(std::string_view text, Forward& forward) {
  if (!text.starts_with('[') && text.rfind(':') == text.find(':')) {
    Ipv4 host{};
    parse_forward_end(text, host, forward.internal_ports);
    forward.internal = host;
    return;
  }
  const size_t end = text.find("]:");
  if (text.starts_with('[') && end != std::string_view::npos && end + 2 != text.size()) {
    forward.internal = parse_address(text.substr(1, end - 1));
    forward.internal_ports = parse_nat_ports(trimmed(text.substr(end + 2)));
    if (forward.internal.family() == Family::ipv6) {
      if (forward.internal.v6().is_routable()) return;
      throw ValueError(text, "is not a routable unicast address");
    }
  }
  throw ValueError(text, "needs an address and a port, such as 10.0.0.5:443 or [2001:db8::5]:443");
}

Nat64Prefix parse_nat64_prefix(std::string_view text) {
  constexpr uint8_t kLengths[] = {32, 40, 48, 56, 64, 96};
  const Prefix prefix = parse_prefix(text);
  if (prefix.address.family() != Family::ipv6)
    throw ValueError(text, "is not an IPv6 prefix, such as 64:ff9b::/96");
  const Ipv6 base = prefix.address.v6();
  if (std::ranges::count(kLengths, prefix.length) == 0) {
    throw ValueError(text, "must be a /32, /40, /48, /56, /64 or /96 (RFC 6052 section 2.2)");
  }
  if (prefix.address != prefix.first()) {
    throw ValueError(text, fmt::format("has host bits set; did you mean {}?",
                                       to_string(Prefix{prefix.first(), prefix.length})));
  }
  if (base.low.value() >> 56 != 0)
    throw ValueError(text, "must have zeros in bits 64 to 71 (RFC 6052 section 2.2)");
  if (base == Nat64Prefix::kWellKnown && prefix.length != 96) {
    throw ValueError(text, "is the well-known prefix, which is a /96 (RFC 6052 section 2.1)");
  }
  if (!base.is_routable()) {
    const std::string_view what = base.is_multicast()    ? "multicast"
                                  : base.is_link_local() ? "link-local"
                                                         : "in ::/64, which is never routed";
    throw ValueError(text, fmt::format("is {}; use 64:ff9b::/96, or a unicast prefix of your own "
                                       "(RFC 6052 section 3.1)",
                                       what));
  }
  return Nat64Prefix(prefix);
}

void add_cores(std::string_view text, std::vector<uint32_t>& cores) {
  const Range<uint16_t> range = parse_number_range(text, {0, kMaxCore});
  for (uint32_t core = range.first; core <= range.last; ++core) {
    if (std::ranges::count(cores, core) != 0) {
      throw ValueError(text, fmt::format("names core {} a second time", core));
    }
    cores.push_back(core);
  }
}

void add_own_address(std::string_view text, InterfaceConfig& interface) {
  if (lower_case(text) == "kernel") {
    interface.follows_kernel = true;
    return;
  }
  if (lower_case(text) == "dhcp") {
    throw ValueError(text,
                     "is not an address; write address = kernel and kernel = wan0, and run a DHCP "
                     "client on wan0");
  }
  const Prefix prefix = parse_prefix(text);
  const Address& address = prefix.address;
  const bool is_v4 = address.family() == Family::ipv4;
  if (!is_unicast(address)) throw ValueError(text, "is not a unicast address");
  if (prefix.length == 0) throw ValueError(text, "would make the whole Internet its subnet");
  // RFC 3021: both addresses of a /31 are hosts.
  if (is_v4 && prefix.length < 31 && (address == prefix.first() || address == prefix.last())) {
    throw ValueError(
        text,
        fmt::format("is the subnet's {} address; give the box's own, such as {}",
                    address == prefix.first() ? "network" : "broadcast",
                    to_string(Prefix{Ipv4::of(prefix.first().v4().number() + 1), prefix.length})));
  }
  if (std::ranges::count(interface.addresses, address, &Prefix::address) != 0) {
    throw ValueError(text, "is listed twice");
  }
  if (interface.addresses.size() == kMaxInterfaceAddresses) {
    throw ValueError(text,
                     fmt::format("is past the limit of {} addresses", kMaxInterfaceAddresses));
  }
  interface.addresses.push_back(prefix);
}

void add_gateway(std::string_view text, InterfaceConfig& interface) {
  const Address address = parse_address(text);
  const bool is_v4 = address.family() == Family::ipv4;
  if (is_v4 ? interface.gateway_v4.has_value() : interface.gateway_v6.has_value()) {
    throw ValueError(text, "is a second gateway; give one for each IP version");
  }
  if (is_v4) {
    interface.gateway_v4 = address.v4();
  } else {
    interface.gateway_v6 = address.v6();
  }
}

void add_destination(std::string_view text, RouteDraft& route) {
  if (lower_case(text) == "default" || lower_case(text) == "any") {
    throw ValueError(text, "is not a prefix; a default route is 0.0.0.0/0 or ::/0");
  }
  const Range<Address> range = parse_address_range(text);
  if (text.find('/') != std::string_view::npos)
    return route.destinations.push_back(parse_prefix(text));
  if (range.first != range.last) throw ValueError(text, "is a range; a route needs prefixes");
  const uint8_t length = range.first.family() == Family::ipv4 ? 32 : 128;
  route.destinations.push_back({range.first, length});
}

void add_gateway(std::string_view text, RouteDraft& route) {
  if (lower_case(text) == "blackhole") {
    route.is_blackhole = true;
    return;
  }
  const Address address = parse_address(text);
  if (!is_unicast(address)) throw ValueError(text, "is not a unicast address");
  if (std::ranges::count(route.gateways, address) != 0) throw ValueError(text, "is listed twice");
  if (route.gateways.size() == kMaxGateways) {
    throw ValueError(text, fmt::format("is past the limit of {} gateways", kMaxGateways));
  }
  route.gateways.push_back(address);
}

void add_pool_hosts(std::string_view text, AddressList& hosts) {
  if (lower_case(text) != "all") return add_addresses(text, hosts);
  add_addresses("0.0.0.0/0", hosts);
  add_addresses("::/0", hosts);
}

void add_deterministic(std::string_view text, std::vector<Prefix>& prefixes) {
  if (parse_address_range(text).first.family() != Family::ipv4) {
    throw ValueError(text,
                     "is IPv6, and only IPv4 hosts get fixed ranges; use port_block for NAT64");
  }
  if (text.find('/') == std::string_view::npos)
    throw ValueError(text, "is not a prefix, such as 100.64.0.0/24");
  const Prefix prefix = parse_prefix(text);
  if (!PortPlan::hosts_of(prefix)) {
    throw ValueError(text,
                     "has no hosts, since the first and last address of a prefix get no range; "
                     "give a /30 or more");
  }
  prefixes.push_back(prefix);
}

void add_nodes(std::string_view text, NodeSet& nodes) {
  const Range<uint16_t> range = parse_number_range(text, {1, kMostNodes});
  const NodeSet added = NodeSet::first(range.last) - NodeSet::first(range.first - 1);
  if (!(nodes & added).empty()) throw ValueError(text, "names a node a second time");
  nodes = nodes | added;
}

void add_peer(std::string_view text, std::vector<Endpoint>& peers) {
  const Endpoint peer = parse_sync_endpoint(text);
  if (!is_unicast(peer.address)) throw ValueError(text, "is no box's address; give the peer's own");
  if (std::ranges::count(peers, peer) != 0) throw ValueError(text, "is listed twice");
  if (peers.size() + 1 == kMostNodes)
    throw ValueError(text, fmt::format("is past the limit of {} peers", peers.size()));
  peers.push_back(peer);
}

void add_helper(std::string_view text, FirewallConfig& firewall) {
  const bool is_ftp = kHelpers[parse_choice(text, kHelpers, "a helper")] == "ftp";
  (is_ftp ? firewall.ftp_helper : firewall.tftp_helper) = true;
}

void add_pool(std::string_view text, Ipv4Ranges& pool) {
  const Range<Address> range = parse_address_range(text);
  if (range.first.family() != Family::ipv4) throw ValueError(text, "is IPv6, and NAT is IPv4 only");
  if (range.last.number() - range.first.number() >= kMaxPoolAddresses) {
    throw ValueError(text,
                     fmt::format("is more than the limit of {} addresses", kMaxPoolAddresses));
  }
  // No unroutable block is small enough to lie between two routable ends.
  if (!range.first.v4().is_routable() || !range.last.v4().is_routable()) {
    throw ValueError(text, "is not routable unicast");
  }
  pool.push_back({range.first.v4().number(), range.last.v4().number()});
}

void add_forward_protocol(std::string_view text, std::bitset<256>& protocols) {
  const Protocol protocol = parse_protocol_name(text);
  if (protocol != Protocol::tcp && protocol != Protocol::udp) {
    throw ValueError(text, "has no ports to forward; use tcp or udp, or a [static]");
  }
  protocols.set(bit_of(protocol));
}

void add_rule_protocol(std::string_view text, std::bitset<256>& protocols) {
  protocols.set(bit_of(parse_protocol_name(text)));
  if (lower_case(text) == "icmp") protocols.set(bit_of(Protocol::icmpv6));
}

void add_icmp_type(std::string_view text, Rule& rule) {
  if (is_digit(text.front())) {
    const Range<uint16_t> types = parse_number_range(text, {0, 255});
    for (size_t type = types.first; type <= types.last; ++type) {
      (type < kFirstIcmpv6Query ? rule.icmp_types : rule.icmpv6_types).set(type);
    }
    return;
  }
  std::vector<std::string_view> names;
  for (const IcmpName& known : kIcmpNames) names.push_back(known.name);
  const IcmpName& type = kIcmpNames[parse_choice(text, names, "an ICMP type")];
  rule.icmp_types.set(type.v4);
  if (type.v6) rule.icmpv6_types.set(*type.v6);
}

void add_match(std::string_view text, uint32_t line, MatchDraft& match) {
  if (text.starts_with('@')) {
    match.sets.push_back({std::string(text.substr(1)), line});
  } else if (is_letter(text.front()) && text.find_first_of(".:") == std::string_view::npos) {
    throw ValueError(text, "is not an address; write @NAME for a set");
  } else {
    match.listed.add(parse_address_range(text));
  }
}

void add_addresses(std::string_view text, AddressList& list) {
  if (text.starts_with('@')) throw ValueError(text, "is a set, and only rules can use sets");
  list.add(parse_address_range(text));
}

void add_network(std::string_view text, InterfaceDraft& draft) {
  const std::string word = lower_case(text);
  if (word == "!" || word == "except" || word == "not" || word == "exclude" || text[0] == '-') {
    throw ValueError(text, "is not an address; to leave one out, write it as !192.0.2.1");
  }
  const bool is_excluded = text.starts_with('!');
  add_addresses(text.substr(is_excluded ? 1 : 0), is_excluded ? draft.excluded : draft.networks);
}

std::string format_cores(const std::vector<uint32_t>& cores) {
  std::string list;
  for (const auto& [first, last] : runs_of(cores, [](uint32_t core) { return core; })) {
    append_item(list,
                format_range(Range{static_cast<uint16_t>(first), static_cast<uint16_t>(last)}));
  }
  return list;
}

std::string format_prefixes(const std::vector<Prefix>& prefixes) {
  std::string list;
  for (const Prefix& prefix : prefixes) append_item(list, to_string(prefix));
  return list;
}

std::string format_gateways(const InterfaceConfig& interface) {
  std::string list;
  if (interface.gateway_v4) append_item(list, to_string(*interface.gateway_v4));
  if (interface.gateway_v6) append_item(list, to_string(*interface.gateway_v6));
  return list;
}

std::string format_networks(const SectionView& view) {
  const InterfaceConfig& interface = view.interface();
  if (!view.config.uses_routing) return format_addresses(interface.sources);
  std::string list = format_addresses(interface.listed);
  append_addresses(list, interface.excluded, "!");
  return list;
}

std::string format_gateways(const RouteConfig& route) {
  std::string list;
  for (const Path& path : route.paths) {
    if (path.kind == Path::Kind::blackhole) return "blackhole";
    if (path.gateway) append_item(list, to_string(*path.gateway));
  }
  return list;
}

// That of the paths whose gateway does not tell it.
std::string format_route_interface(const SectionView& view) {
  for (const Path& path : view.route().paths) {
    if (path.kind != Path::Kind::forward) continue;
    const InterfaceConfig& interface = view.config[path.interface];
    const auto tells = [&](const Prefix& own) {
      return !is_link_local(*path.gateway) && own.contains(*path.gateway);
    };
    if (!path.gateway || std::ranges::none_of(interface.addresses, tells)) return interface.name;
  }
  return "";
}

std::string format_interfaces(const InterfaceSet& interfaces, const Config& config) {
  std::vector<std::string_view> names;
  for (const InterfaceId id : members_of(interfaces)) names.push_back(config[id].name);
  std::ranges::sort(names);  // their numbers depend on earlier reloads
  std::string list;
  for (const std::string_view name : names) append_item(list, name);
  return list;
}

std::string format_pool(const NatConfig& nat, const AddressPool& pool) {
  std::string list;
  const auto addresses = addresses_of(nat, pool);
  for (const auto& [first, last] :
       runs_of(addresses, [](Ipv4 address) { return address.number(); })) {
    append_item(list, format_range(Range<Address>{Ipv4::of(first), Ipv4::of(last)}));
  }
  return list;
}

// No list can stand for a default pool that is tied to uplinks, or that follows Linux.
std::string format_nat_pool(const SectionView& view) {
  const NatConfig& nat = *view.config.nat;
  if (nat.pools.empty() || !nat.pools.back().name.empty() || nat.pools.back().uplink) return "";
  if (nat.has_default_pool && follows_kernel_on(view.config, Side::outside)) return "";
  return format_pool(nat, nat.pools.back());
}

// Only the default may be above the limit.
std::string format_deterministic_ports(const AddressPool& pool) {
  const uint32_t ports = pool.deterministic_ports;
  return ports == 0 || ports > pool.max_ports_per_host.value_or(ports) ? "" : std::to_string(ports);
}

std::string format_drain(const NatConfig& nat, std::string_view pool_name) {
  AddressList drained;
  for (const AddressPool& pool : nat.pools) {
    if (pool.name != pool_name) continue;
    for (const Ipv4 address : addresses_of(nat, pool)) {
      if (nat.drain.contains(address)) drained.add({address, address});
    }
  }
  return format_addresses(std::move(drained).to_set());
}

std::string format_nodes(NodeSet nodes) {
  std::string list;
  nodes.for_each([&](Node node) { append_item(list, std::to_string(node)); });
  return list;
}

std::string format_endpoints(const std::vector<Endpoint>& endpoints) {
  std::string list;
  for (const Endpoint& endpoint : endpoints) append_item(list, to_string(endpoint));
  return list;
}

std::string format_helpers(const FirewallConfig& firewall) {
  std::string list = firewall.ftp_helper ? "ftp" : "";
  append_item(list, firewall.tftp_helper ? "tftp" : "");
  return list;
}

std::string format_forward_external(const SectionView& view) {
  const Forward& forward = view.forward();
  if (forward.follows_outside) return ':' + format_range(forward.external_ports);
  return format_forward_end(forward.external, forward.external_ports);
}

std::string format_forward_protocols(const SectionView& view) {
  std::string list;
  for (const Forward& forward : view.forwards_from_here()) {
    if (forward.name != view.forward().name) break;
    append_item(list, to_string(forward.protocol));
  }
  return list;
}

std::string format_forward_end(const Address& address, PortRange ports) {
  const std::string host = to_string(address);
  return (address.family() == Family::ipv4 ? host : '[' + host + ']') + ':' + format_range(ports);
}

std::string format_protocols(std::bitset<256> protocols) {
  std::string list;
  if (protocols.test(bit_of(Protocol::icmp))) {
    list = protocols.test(bit_of(Protocol::icmpv6)) ? "icmp" : "1";
    protocols.reset(bit_of(Protocol::icmp)).reset(bit_of(Protocol::icmpv6));
  }
  for (size_t number = 0; number < protocols.size(); ++number) {
    if (protocols.test(number)) append_item(list, to_string(static_cast<Protocol>(number)));
  }
  return list;
}

std::string format_icmp_types(const Rule& rule) {
  std::string list;
  const std::bitset<256> types = rule.icmp_types | rule.icmpv6_types;
  for (size_t type = 0; type < types.size(); ++type) {
    if (types.test(type)) append_item(list, std::to_string(type));
  }
  return list;
}

std::string format_match(const AddressMatch& match, const SectionView& view) {
  std::string list;
  for (const auto& set : match) {
    const auto named = view.set_names->find(set.get());
    append_item(list, named == view.set_names->end() ? format_addresses(*set)
                                                     : fmt::format("@{}", named->second));
  }
  return list;
}

std::string format_addresses(const AddressSet& set) {
  std::string list;
  append_addresses(list, set, "");
  return list;
}

std::string format_ports(const PortSet& ports) {
  std::string list;
  for (const PortRange& range : ports.ranges()) append_item(list, format_range(range));
  return list;
}

}  // namespace cuckoowall
