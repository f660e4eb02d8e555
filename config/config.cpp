// Questions to a Config, and the parts of it that follow from its addresses (network.h).

#include "config/config.h"

#include <fmt/format.h>

#include <algorithm>
#include <map>
#include <set>
#include <unordered_set>
#include <utility>

#include "config/draft.h"
#include "config/network.h"
#include "config/pool_use.h"
#include "config/set_algebra.h"
#include "config/text.h"
#include "config/values.h"

namespace cuckoowall {
namespace {

using Ipv4Numbers = std::unordered_set<Ipv4::Number>;

bool is_routable(const Address& address) {
  return visit_address(address, [](auto ip) { return ip.is_routable(); });
}

// A subnet or a route's destination, and an interface that leads to it.
struct Reach {
  Range<Address> addresses;
  InterfaceId interface;

  auto operator<=>(const Reach&) const = default;
};

// In the order of their addresses. Default routes and link-local subnets are left out.
std::vector<Reach> reaches_of(const Config& config) {
  std::vector<Reach> reaches;
  const auto add = [&](const Prefix& prefix, InterfaceId id) {
    if (prefix.length == 0 || is_link_local(prefix.address)) return;
    reaches.push_back({{prefix.first(), prefix.last()}, id});
  };
  for (const InterfaceId id : config.in_order) {
    for (const Prefix& prefix : config[id].addresses) add(prefix, id);
  }
  for (const RouteConfig& route : config.routes) {
    for (const Path& path : route.paths) {
      if (path.kind != Path::Kind::forward) continue;
      for (const Prefix& prefix : route.destinations) {
        if (!path.gateway || path.gateway->family() == prefix.address.family())
          add(prefix, path.interface);
      }
    }
  }
  std::ranges::sort(reaches);
  reaches.erase(std::ranges::unique(reaches).begin(), reaches.end());
  return reaches;
}

template <class Visit>
void for_each_range(const AddressSet& set, Visit visit) {
  for (const auto& [first, last] : set.v4.ranges())
    visit(Range<Address>{Ipv4::of(first), Ipv4::of(last)});
  for (const auto& [first, last] : set.v6.ranges())
    visit(Range<Address>{Ipv6::of(first), Ipv6::of(last)});
}

// Adds a claim to the sources, less the more specific prefixes that other interfaces lead to.
void add_claim(const Reach& claim, const std::vector<Reach>& reaches, AddressList& sources) {
  const auto first_of = [](const Reach& reach) { return reach.addresses.first; };
  AddressList holes;
  for (auto other = std::ranges::lower_bound(reaches, claim.addresses.first, {}, first_of);
       other != reaches.end() && first_of(*other) <= claim.addresses.last; ++other) {
    const bool is_within =
        other->addresses.last <= claim.addresses.last && other->addresses != claim.addresses;
    if (is_within && other->interface != claim.interface) holes.add(other->addresses);
  }
  if (holes.empty()) return sources.add(claim.addresses);
  AddressList whole;
  whole.add(claim.addresses);
  for_each_range(without(std::move(whole).to_set(), std::move(holes).to_set()),
                 [&](const Range<Address>& range) { sources.add(range); });
}

// By InterfaceId, and before any exclusions. Without routing, `networks` stands in for the subnets.
std::vector<AddressList> claims_of(const Config& config) {
  std::vector<AddressList> claims(config.interfaces.size());
  const std::vector<Reach> reaches = reaches_of(config);
  const auto add = [&](const Reach& claim) {
    AddressList& sources = claims[index_of(claim.interface)];
    config.uses_routing ? add_claim(claim, reaches, sources) : sources.add(claim.addresses);
  };
  for (const Reach& reach : reaches) {
    const InterfaceConfig& interface = config[reach.interface];
    if (interface.side() == Side::inside && (config.uses_routing || interface.listed.empty()))
      add(reach);
  }
  for (const InterfaceId id : config.in_order) {
    for_each_range(config[id].listed, [&](const Range<Address>& range) { add({range, id}); });
  }
  return claims;
}

Ipv4Numbers numbers_of(std::span<const Ipv4> addresses) {
  Ipv4Numbers numbers;
  for (const Ipv4 address : addresses) numbers.insert(address.number());
  return numbers;
}

Ipv4Numbers static_addresses(const Config& config) {
  Ipv4Numbers numbers;
  for (const Static& entry : config.statics) numbers.insert(entry.external.number());
  return numbers;
}

// The addresses that `external = :PORT` stands for, each once. A static keeps its own.
std::vector<Ipv4> followed_addresses(const Config& config, std::span<const Ipv4> lingering) {
  std::vector<Ipv4> addresses;
  for (const InterfaceId id : config.in_order) {
    if (side_of(id) == Side::inside) continue;
    for (const Ipv4 address : routable_v4_of(config[id])) {
      addresses.push_back(address);
      if (!config[id].follows_kernel) break;
    }
  }
  addresses.insert(addresses.end(), lingering.begin(), lingering.end());
  Ipv4Numbers seen = static_addresses(config);
  std::erase_if(addresses, [&](Ipv4 address) { return !seen.insert(address.number()).second; });
  return addresses;
}

// The part of a forward that has these of its external ports.
Forward narrowed(Forward forward, Ipv4 address, PortRange ports) {
  const int shift = forward.internal_ports.first - forward.external_ports.first;
  forward.external = address;
  forward.external_ports = ports;
  forward.internal_ports = {static_cast<uint16_t>(ports.first + shift),
                            static_cast<uint16_t>(ports.last + shift)};
  return forward;
}

// Gives the interfaces that do, or do not, follow Linux what they take from its addresses.
void take_addresses(Config& config, std::span<const KernelAddress> addresses, bool following) {
  std::set<std::pair<InterfaceId, Address>> held;
  for (const InterfaceId id : config.in_order) {
    for (const Prefix& prefix : config[id].addresses) held.emplace(id, prefix.address);
  }
  for (const auto& [id, prefix, mac] : addresses) {
    if (!id || !config.has(*id)) continue;
    InterfaceConfig& interface = config.interfaces[index_of(*id)];
    if (interface.kernel.empty() || interface.follows_kernel != following) continue;
    const bool is_on_link =
        visit_address(prefix.address, [](auto ip) { return ip.is_link_local(); });
    if (!is_on_link && !is_routable(prefix.address)) continue;
    if (held.emplace(*id, prefix.address).second) interface.addresses.push_back(prefix);
    if (mac && std::ranges::count(interface.virtual_macs, *mac) == 0)
      interface.virtual_macs.push_back(*mac);
  }
}

// An address that has moved to an inside link is public no more.
std::vector<Ipv4> still_public(const Config& config, std::span<const Ipv4> lingering) {
  std::vector<Ipv4> kept;
  if (lingering.empty() || !follows_kernel_on(config, Side::outside)) return kept;
  AddressList list;
  for (const InterfaceId id : config.in_order) {
    if (side_of(id) == Side::outside) continue;
    for (const Prefix& prefix : config[id].addresses) list.add({prefix.first(), prefix.last()});
  }
  const AddressSet subnets = std::move(list).to_set();
  for (const Ipv4 address : lingering) {
    if (address.is_routable() && !subnets.contains(address)) kept.push_back(address);
  }
  return kept;
}

// Leaves only the addresses that the file lists, and the default pools as they are now.
void renew_pools(Config& config) {
  NatConfig& nat = *config.nat;
  if (nat.has_default_pool)
    std::erase_if(nat.pools, [](const AddressPool& pool) { return pool.name.empty(); });
  nat.pool.resize(nat.pools.empty() ? 0 : nat.pools.back().first + nat.pools.back().size);
  if (nat.has_default_pool) add_default_pools(config);
}

// These belong to no AddressPool. A static keeps its own address.
void append_to_pool(Config& config, std::span<const Ipv4> addresses) {
  if (addresses.empty()) return;
  Ipv4Numbers taken = numbers_of(config.nat->pool);
  taken.merge(static_addresses(config));
  for (const Ipv4 address : addresses) {
    if (taken.insert(address.number()).second) config.nat->pool.push_back(address);
  }
}

// A file that put one of these inside would be refused, but Linux's addresses cannot be.
AddressSet public_addresses(const Config& config) {
  AddressList list;
  const auto add = [&](const Address& address) { list.add({address, address}); };
  for (const InterfaceId id : config.in_order) {
    if (side_of(id) == Side::inside || config[id].kernel.empty()) continue;
    for (const Prefix& prefix : config[id].addresses) add(prefix.address);
  }
  if (config.nat) std::ranges::for_each(config.nat->pool, add);
  for (const Forward& forward : config.forwards) add(forward.external);
  for (const Static& entry : config.statics) add(entry.external);
  return std::move(list).to_set();
}

}  // namespace

std::string InterfaceConfig::header() const {
  return side_named(name) ? fmt::format("[{}]", name) : fmt::format("[interface {}]", name);
}

const InterfaceConfig* Config::find_interface(std::string_view name) const {
  const std::string wanted = lower_case(name);
  for (const InterfaceId id : in_order) {
    const InterfaceConfig& interface = (*this)[id];
    if (interface.name.size() == wanted.size() && lower_case(interface.name) == wanted)
      return &interface;
  }
  return nullptr;
}

const InterfaceConfig& Config::first_on(Side side) const {
  return (*this)[*std::ranges::find_if(in_order,
                                       [side](InterfaceId id) { return side_of(id) == side; })];
}

size_t Config::count_on(Side side) const {
  return static_cast<size_t>(
      std::ranges::count_if(in_order, [side](InterfaceId id) { return side_of(id) == side; }));
}

bool Config::is_router() const {
  return std::ranges::all_of(in_order,
                             [this](InterfaceId id) { return (*this)[id].is_addressed(); });
}

bool Config::has_kernel() const {
  return std::ranges::any_of(in_order,
                             [this](InterfaceId id) { return !(*this)[id].kernel.empty(); });
}

bool Config::follows_kernel() const {
  return follows_kernel_on(*this, Side::inside) || follows_kernel_on(*this, Side::outside);
}

bool follows_kernel_on(const Config& config, Side side) {
  return std::ranges::any_of(config.in_order, [&](InterfaceId id) {
    return side_of(id) == side && config[id].follows_kernel;
  });
}

AddressSet every_address() {
  return {RangeSet<Ipv4::Number>({{0, ~Ipv4::Number{0}}}),
          RangeSet<Ipv6::Number>({{0, ~Ipv6::Number{0}}})};
}

AddressSet possible_hosts(const Config& config) {
  return follows_kernel_on(config, Side::inside) ? every_address() : config.networks;
}

std::optional<Side> side_named(std::string_view name) {
  for (const Side side : kSides) {
    if (name == cuckoowall::name(side)) return side;
  }
  return {};
}

std::optional<Side> source_side(RuleDirection direction) {
  if (direction == RuleDirection::local) return {};
  return direction == RuleDirection::inbound ? Side::outside : Side::inside;
}

std::optional<Side> destination_side(RuleDirection direction) {
  if (direction == RuleDirection::local) return {};
  return direction == RuleDirection::outbound ? Side::outside : Side::inside;
}

InterfaceId parse_interface(std::string_view name, const Config& config) {
  if (const InterfaceConfig* found = config.find_interface(name)) return found->id;
  throw ValueError(name, "is no interface of the rule file" + suggest_interface(name, config));
}

std::string suggest_interface(std::string_view typed, const Config& config) {
  constexpr size_t kMostListed = 8;
  std::vector<std::string_view> names;
  names.reserve(config.in_order.size());
  for (const InterfaceId id : config.in_order) names.push_back(config[id].name);
  return names.size() > kMostListed && closest_word(typed, names).empty() ? ""
                                                                          : suggest(typed, names);
}

std::vector<InterfaceId> members_of(const InterfaceSet& interfaces) {
  std::vector<InterfaceId> ids;
  for (const auto& [first, last] : interfaces.ranges()) {
    for (uint32_t number = first; number <= last; ++number)
      ids.push_back(InterfaceId{static_cast<uint16_t>(number)});
  }
  return ids;
}

std::vector<Address> gateways_of(const InterfaceConfig& interface) {
  std::vector<Address> gateways;
  if (interface.gateway_v4) gateways.emplace_back(*interface.gateway_v4);
  if (interface.gateway_v6) gateways.emplace_back(*interface.gateway_v6);
  return gateways;
}

std::vector<Ipv4> routable_v4_of(const InterfaceConfig& interface) {
  std::vector<Ipv4> addresses;
  for (const Prefix& own : interface.addresses) {
    if (own.address.family() == Family::ipv4 && is_routable(own.address))
      addresses.push_back(own.address.v4());
  }
  return addresses;
}

std::string reserved_use_of(const Address& address, const InterfaceConfig& interface) {
  for (const Prefix& own : interface.addresses) {
    if (own.address.family() != Family::ipv4 || own.length >= 31) continue;
    if (address != own.first() && address != own.last()) continue;
    return fmt::format("the {} address of {}", address == own.first() ? "network" : "broadcast",
                       to_string(Prefix{own.first(), own.length}));
  }
  return "";
}

std::vector<AddressSet> work_out_sources(Config& config, const AddressSet& never_inside) {
  std::vector<AddressList> claims = claims_of(config);
  std::vector<AddressSet> claimed(claims.size());
  AddressList networks;
  for (const InterfaceId id : config.in_order) {
    InterfaceConfig& interface = config.interfaces[index_of(id)];
    claimed[index_of(id)] = std::move(claims[index_of(id)]).to_set();
    interface.sources = without(without(claimed[index_of(id)], interface.excluded), never_inside);
    for_each_range(interface.sources, [&](const Range<Address>& range) { networks.add(range); });
  }
  config.networks = std::move(networks).to_set();
  return claimed;
}

void add_default_pools(Config& config) {
  NatConfig& nat = *config.nat;
  if (!is_held_here(nat.nodes, config)) return;
  const bool has_several = config.count_on(Side::outside) > 1;
  const Ipv4Numbers statics = static_addresses(config);
  Ipv4Numbers pooled = numbers_of(nat.pool);
  for (const InterfaceId id : config.in_order) {
    if (side_of(id) == Side::inside) continue;
    std::vector<Ipv4> addresses = routable_v4_of(config[id]);
    std::erase_if(addresses, [&](Ipv4 address) { return statics.contains(address.number()); });
    if (addresses.empty() || !pooled.insert(addresses.front().number()).second) continue;
    AddressPool& pool = nat.pools.emplace_back(inherited_from(nat));
    pool.first = static_cast<uint32_t>(nat.pool.size());
    pool.size = 1;
    if (has_several) pool.uplink = id;
    nat.pool.push_back(addresses.front());
  }
}

void add_following_forwards(Config& config, std::span<const Ipv4> lingering) {
  if (config.following.empty()) return;
  using Key = std::pair<Protocol, Ipv4::Number>;
  std::map<Key, std::vector<PortRange>> listed;
  for (const Forward& forward : config.forwards) {
    listed[{forward.protocol, forward.external.number()}].push_back(forward.external_ports);
  }
  std::map<Key, PortSet> taken;
  for (auto& [key, ranges] : listed) taken.emplace(key, PortSet(std::move(ranges)));

  const std::vector<Ipv4> addresses = followed_addresses(config, lingering);
  for (const Forward& forward : config.following) {
    const PortSet wanted(std::vector{forward.external_ports});
    for (const Ipv4 address : addresses) {
      const PortSet left = without(wanted, taken[{forward.protocol, address.number()}]);
      for (const PortRange ports : left.ranges())
        config.forwards.push_back(narrowed(forward, address, ports));
    }
  }
}

void add_helper_addresses(Config& config) {
  constexpr uint16_t kFtpPort = 21;
  constexpr uint16_t kTftpPort = 69;
  if (!config.nat) return;
  std::vector<Ipv4> addresses;
  for (const Forward& forward : config.forwards) {
    const PortRange ports = forward.internal_ports;
    if (forward.protocol == Protocol::tcp
            ? config.firewall.ftp_helper && ports.contains(kFtpPort)
            : config.firewall.tftp_helper && ports.contains(kTftpPort)) {
      addresses.push_back(forward.external);
    }
  }
  append_to_pool(config, addresses);
}

std::span<const Ipv4> addresses_of(const NatConfig& nat, const AddressPool& pool) {
  return std::span(nat.pool).subspan(pool.first, pool.size);
}

AddressPool inherited_from(const NatConfig& nat) {
  return {.ports = nat.ports,
          .max_ports_per_host = nat.max_ports_per_host,
          .port_block = nat.port_block,
          .portless = nat.portless,
          .pcp = nat.pcp,
          .nodes = nat.nodes};
}

AddressPool pool_of_nat(const NatConfig& nat) {
  const bool has_one = !nat.pools.empty() && nat.pools.back().name.empty();
  return has_one ? nat.pools.back() : inherited_from(nat);
}

std::string header_of_pool(std::string_view name) {
  return name.empty() ? "[nat] pool" : fmt::format("[pool {}]", name);
}

Config with_kernel_addresses(const Config& file, std::span<const KernelAddress> addresses,
                             std::span<const Ipv4> lingering) {
  Config config = file;
  if (!config.has_kernel()) return config;
  std::set<Address> loopbacks;
  for (const KernelAddress& entry : addresses) {
    const Address& address = entry.prefix.address;
    if (!entry.interface && is_routable(address) && loopbacks.insert(address).second)
      config.loopbacks.push_back(address);
  }

  take_addresses(config, addresses, /*following=*/true);
  const std::vector<Ipv4> kept = still_public(config, lingering);
  if (config.nat) renew_pools(config);
  std::erase_if(config.forwards, [](const Forward& forward) { return forward.follows_outside; });
  add_following_forwards(config, kept);
  add_helper_addresses(config);
  if (config.nat && config.nat->has_default_pool) append_to_pool(config, kept);
  // Only now, since pools and forwards follow none of these.
  take_addresses(config, addresses, /*following=*/false);
  work_out_sources(config, public_addresses(config));
  return config;
}

}  // namespace cuckoowall
