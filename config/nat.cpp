// The NAT's addresses: its pools, forwards and statics.

#include <fmt/format.h>

#include <algorithm>
#include <map>
#include <tuple>
#include <unordered_map>
#include <utility>

#include "config/draft.h"
#include "config/fields.h"
#include "config/limits.h"
#include "config/network.h"
#include "config/pool_use.h"
#include "config/set_algebra.h"
#include "config/text.h"
#include "config/values.h"

namespace cuckoowall {
namespace {

size_t port_count(PortRange ports) { return ports.last - ports.first + 1U; }

class NatFinisher {
 public:
  NatFinisher(Draft& draft, Report& report);

  void finish_nat64();
  void finish_pools();
  void finish_statics();
  void finish_forwards();

 private:
  // Where a forward's external ports start. The ranges filed under these never overlap.
  using PortsKey = std::tuple<Protocol, Ipv4::Number, uint16_t>;

  // An address on one of the box's links that no host can have.
  struct Taken {
    enum class By : uint8_t { link, inside_gateway, outside_gateway, box };
    By by;
    std::string use;  // "the broadcast address of 192.0.2.0/24"
    Side side;
  };

  void note_taken_addresses(const InterfaceConfig& interface);
  void add_listed_pool(AddressPool pool, const Ipv4Ranges& ranges, uint32_t line);
  void finish_named_pool(PoolDraft& entry);
  void finish_default_pools();
  bool check_public(Ipv4 address, uint32_t line, std::string_view role) const;
  void check_ends(std::optional<Ipv4> external, const Address& internal,
                  const Origin& origin) const;
  bool claim_ports(const ForwardDraft& draft, Protocol protocol);

  Draft& draft_;
  Config& config_;
  Report& report_;
  bool knows_networks_ = true;   // the file states them all, and without a mistake
  bool has_outside_v4_ = false;  // or may get such an address
  std::unordered_map<Ipv4::Number, Taken> taken_;
  std::unordered_map<Ipv4::Number, size_t> pool_;  // which pool has each address
  size_t listed_ = 0;                              // addresses in pools, with repeats
  std::map<PortsKey, const ForwardDraft*> forwarded_;
};

NatFinisher::NatFinisher(Draft& draft, Report& report)
    : draft_(draft), config_(draft.config), report_(report) {
  knows_networks_ = draft.has_sound_interfaces && !config_.networks.empty() &&
                    config_.routes.size() == draft.routes.size();
  has_outside_v4_ = config_.uses_routing && !draft.has_sound_interfaces;
  for (const InterfaceId id : config_.in_order) {
    const InterfaceConfig& interface = config_[id];
    note_taken_addresses(interface);
    if (interface.side() == Side::inside) {
      knows_networks_ =
          knows_networks_ && !interface.follows_kernel && draft.origin_of(id).is_sound();
    } else if (interface.follows_kernel || !routable_v4_of(interface).empty() ||
               draft.origin_of(id).is_faulty("address")) {
      has_outside_v4_ = true;
    }
  }
}

void NatFinisher::note_taken_addresses(const InterfaceConfig& interface) {
  const Side side = interface.side();
  for (const Prefix& own : interface.addresses) {
    if (own.address.family() != Family::ipv4) continue;
    for (const Address& end : {own.first(), own.last()}) {
      std::string use = reserved_use_of(end, interface);
      if (!use.empty())
        taken_.emplace(end.v4().number(), Taken{Taken::By::link, std::move(use), side});
    }
    if (side == Side::outside) continue;
    taken_[own.address.v4().number()] = {Taken::By::box, "the box's own on the inside", side};
  }
  if (!interface.gateway_v4) return;
  taken_[interface.gateway_v4->number()] = {
      side == Side::inside ? Taken::By::inside_gateway : Taken::By::outside_gateway,
      fmt::format("the {} gateway's", name(side)), side};
}

void NatFinisher::add_listed_pool(AddressPool pool, const Ipv4Ranges& ranges, uint32_t line) {
  NatConfig& nat = *config_.nat;
  const std::string_view key = pool.name.empty() ? "pool" : "addresses";
  if (listed_ > kMaxPoolAddresses) return;
  for (const auto& [first, last] : ranges) listed_ += last - first + 1;
  if (listed_ > kMaxPoolAddresses) {
    return report_.error(
        line, fmt::format("{}: {} addresses are more than the limit of {}{}", key, listed_,
                          kMaxPoolAddresses, draft_.pools.empty() ? "" : " in all pools together"));
  }
  pool.first = static_cast<uint32_t>(nat.pool.size());
  bool sound = true;
  for (const auto& [first, last] : ranges) {
    for (Ipv4::Number number = first; number <= last; ++number) {
      const auto [owner, is_new] = pool_.emplace(number, nat.pools.size());
      if (is_new) nat.pool.push_back(Ipv4::of(number));
      if (sound && owner->second != nat.pools.size()) {
        report_.error(line, fmt::format("{}: {} is also in {}; an address belongs to one pool", key,
                                        to_string(Ipv4::of(number)),
                                        header_of_pool(nat.pools[owner->second].name)));
        sound = false;
      }
      sound = sound && check_public(Ipv4::of(number), line, "pool address");
    }
  }
  pool.size = static_cast<uint32_t>(nat.pool.size()) - pool.first;
  nat.pools.push_back(std::move(pool));
}

void NatFinisher::finish_named_pool(PoolDraft& entry) {
  AddressPool pool = inherited_from(*config_.nat);
  pool.name = entry.name;
  pool.nodes = entry.keys.nodes;
  pool.hosts = std::move(entry.hosts).to_set();
  if (covers(pool.hosts, translated(every_address(), config_))) pool.hosts = {};
  if (entry.origin.is_set("interface"))
    pool.uplink = draft_.find_interface("interface", entry.uplink, report_);
  if (pool.uplink && side_of(*pool.uplink) == Side::inside && draft_.has_sound_interfaces) {
    report_.error(entry.uplink.line,
                  fmt::format("interface: {} is an inside interface; name the uplink that the pool "
                              "is routed over, and choose its users with hosts",
                              in_quotes(entry.uplink.name)));
  }
  add_listed_pool(std::move(pool), entry.addresses, entry.origin.line("addresses"));
}

void NatFinisher::finish_default_pools() {
  NatConfig& nat = *config_.nat;
  const uint32_t line = draft_.origins.nat.line();
  nat.has_default_pool = true;
  const size_t named = nat.pools.size();
  add_default_pools(config_);
  for (size_t i = named; i < nat.pools.size(); ++i) {
    const Ipv4 address = nat.pool[nat.pools[i].first];
    pool_.emplace(address.number(), i);
    check_public(address, line, "pool address");
  }
  if (has_outside_v4_ || !draft_.pools.empty()) return;
  report_.error(
      line,
      fmt::format("[nat] has no public address; write pool = ADDRESS, or give {} an IPv4 address",
                  config_.first_on(Side::outside).header()));
}

void NatFinisher::finish_nat64() {
  const Origin& origin = draft_.origins.nat64;
  if (!origin.exists()) return;
  config_.nat64 = draft_.nat64;
  if (knows_networks_ && config_.networks.v6.empty()) {
    report_.error(
        origin.line(),
        fmt::format("[nat64] needs IPv6 hosts, and the inside networks have none; give {} "
                    "an IPv6 address or networks",
                    config_.first_on(Side::inside).header()));
  }
}

void NatFinisher::finish_pools() {
  if (draft_.pools.size() > kMaxPools) {
    return report_.error(draft_.pools[kMaxPools].origin.line(),
                         fmt::format("more than the limit of {} [pool] sections", kMaxPools));
  }
  for (PoolDraft& entry : draft_.pools) finish_named_pool(entry);
  const Origin& origin = draft_.origins.nat;
  if (origin.is_absent("pool")) return finish_default_pools();
  add_listed_pool(inherited_from(*config_.nat), draft_.pool, origin.line("pool"));
}

bool NatFinisher::check_public(Ipv4 address, uint32_t line, std::string_view role) const {
  const auto refuse = [&](std::string_view what) {
    report_.error(line, fmt::format("{} {} is {}", role, to_string(address), what));
    return false;
  };
  if (config_.networks.contains(address)) {
    return refuse(fmt::format(
        "in the inside networks; use a public address, or narrow {}",
        config_.uses_routing ? "the networks or route that holds it" : "[inside] networks"));
  }
  const auto taken = taken_.find(address.number());
  if (taken == taken_.end()) return true;
  if (taken->second.by == Taken::By::outside_gateway)
    return refuse(taken->second.use + "; leave it out");
  report_.warning(line, fmt::format("{} {} is {}, so traffic for it may never arrive; leave it out",
                                    role, to_string(address), taken->second.use));
  return true;
}

void NatFinisher::check_ends(std::optional<Ipv4> external, const Address& internal,
                             const Origin& origin) const {
  const AddressSet& networks = config_.networks;
  const bool is_misplaced = knows_networks_ && !networks.contains(internal);
  if (external && networks.contains(*external) && is_misplaced) {
    return report_.error(origin.line("external"),
                         "external is in the inside networks and internal is not; swap them");
  }
  if (external) check_public(*external, origin.line("external"), "external address");
  if (is_misplaced) {
    return report_.error(
        origin.line("internal"),
        fmt::format("internal address {} is not in {} networks", to_string(internal),
                    config_.uses_routing ? "any inside interface's" : "[inside]"));
  }
  if (internal.family() != Family::ipv4) return;
  const auto found = taken_.find(internal.v4().number());
  if (found == taken_.end()) return;
  const Taken& taken = found->second;
  if (taken.side == Side::outside || taken.by == Taken::By::inside_gateway) return;
  report_.warning(origin.line("internal"),
                  fmt::format("internal address {} is {}; give a host's", to_string(internal),
                              taken.by == Taken::By::box ? "the box's own" : taken.use));
}

void NatFinisher::finish_statics() {
  std::unordered_map<Ipv4::Number, const StaticDraft*> owners;
  for (StaticDraft& entry : draft_.statics) {
    if (!entry.origin.is_sound()) continue;
    Static& static_nat = entry.static_nat;
    static_nat.name = entry.name;
    check_ends(static_nat.external, static_nat.internal, entry.origin);
    if (pool_.contains(static_nat.external.number())) {
      report_.error(entry.origin.line("external"),
                    fmt::format("{} is in the NAT's pool, and a static needs an address of its "
                                "own; use another, or a [forward]",
                                to_string(static_nat.external)));
    }
    for (const auto& [key, address] :
         {std::pair{"external", static_nat.external}, std::pair{"internal", static_nat.internal}}) {
      const StaticDraft* owner = owners.emplace(address.number(), &entry).first->second;
      if (owner == &entry) continue;
      report_.error(entry.origin.line(key),
                    fmt::format("{} already belongs to [static {}] on line {}", to_string(address),
                                owner->name, owner->origin.line()));
    }
    config_.statics.push_back(static_nat);
  }
}

bool NatFinisher::claim_ports(const ForwardDraft& draft, Protocol protocol) {
  const Ipv4::Number address = draft.forward.external.number();
  const PortRange ports = draft.forward.external_ports;
  const auto after = forwarded_.upper_bound({protocol, address, ports.last});
  if (after != forwarded_.begin()) {
    const auto& [key, other] = *std::prev(after);
    if (key >= PortsKey{protocol, address, 0} &&
        other->forward.external_ports.last >= ports.first) {
      report_.error(
          draft.origin.line("external"),
          fmt::format("[forward {}] overlaps [forward {}] on line {}: both take {} port {}",
                      draft.name, other->name, other->origin.line(), to_string(protocol),
                      std::max(ports.first, other->forward.external_ports.first)));
      return false;
    }
  }
  forwarded_.emplace(PortsKey{protocol, address, ports.first}, &draft);
  return true;
}

void NatFinisher::finish_forwards() {
  for (ForwardDraft& entry : draft_.forwards) {
    if (!entry.origin.is_sound()) continue;
    Forward& forward = entry.forward;
    forward.name = entry.name;
    if (forward.internal.family() == Family::ipv6 && !config_.nat64) {
      report_.error(entry.origin.line("internal"),
                    fmt::format("internal: {} is IPv6, and only NAT64 can forward to it; add a "
                                "[nat64] section, or write an inbound rule for IPv6 clients",
                                to_string(forward.internal)));
      continue;
    }
    check_ends(forward.follows_outside ? std::nullopt : std::optional(forward.external),
               forward.internal, entry.origin);
    if (forward.follows_outside && !has_outside_v4_) {
      report_.error(
          entry.origin.line("external"),
          fmt::format(
              "external: no outside interface has an IPv4 address to follow; write ADDRESS:{}",
              format_range(forward.external_ports)));
    }
    if (port_count(forward.external_ports) != port_count(forward.internal_ports)) {
      report_.error(
          entry.origin.line("internal"),
          fmt::format("internal ports {} and external ports {} differ in number; give "
                      "ranges of one length",
                      format_range(forward.internal_ports), format_range(forward.external_ports)));
    }
    for (const Protocol protocol : {Protocol::tcp, Protocol::udp}) {
      if (!entry.protocols.test(static_cast<size_t>(protocol))) continue;
      if (!claim_ports(entry, protocol)) break;
      forward.protocol = protocol;
      (forward.follows_outside ? config_.following : config_.forwards).push_back(forward);
    }
  }
  add_following_forwards(config_, {});
  add_helper_addresses(config_);
}

void require_no_forwards_or_statics(const Draft& draft, Report& report) {
  if (draft.forwards.empty() && draft.statics.empty()) return;
  const bool is_forward = !draft.forwards.empty();
  report.error((is_forward ? draft.forwards.front().origin : draft.statics.front().origin).line(),
               fmt::format("a [{}] needs NAT; add a [nat] section, or for a plain firewall write "
                           "an inbound rule instead",
                           is_forward ? "forward" : "static"));
}

// Why no host would be given this pool, or nothing if one could.
std::string flaw_of_pool(std::span<const AddressPool> earlier, const AddressPool& pool,
                         const Config& config) {
  const AddressSet inside = translated(possible_hosts(config), config);
  AddressSet wanting = common(inside, hosts_of(pool));
  if (wanting.empty()) {
    if (pool.hosts.empty()) return "";
    if (config.nat64) return "its hosts have no address of the inside networks";
    return fmt::format("its hosts have no IPv4 address of the inside networks{}",
                       pool.hosts.v6.empty() ? "" : ", and IPv6 hosts need [nat64]");
  }
  if (std::ranges::count(earlier, pool.hosts, &AddressPool::hosts) != 0) return "";  // they compete
  for (const AddressPool& other : earlier) {
    if (other.uplink && other.uplink != pool.uplink) continue;  // its uplink may fail
    wanting = without(wanting, hosts_of(other));
    if (wanting.empty())
      return fmt::format("each of its hosts fits {}, or a pool above that, first",
                         header_of_pool(other.name));
  }
  return "";
}

}  // namespace

void finish_nat(Draft& draft, Report& report) {
  Origin& origin = draft.origins.nat;
  if (!origin.exists() && !draft.pools.empty()) origin = Origin(draft.pools.front().origin.line());
  if (!origin.exists() && draft.origins.nat64.exists()) origin = Origin(draft.origins.nat64.line());
  const PortKeys& keys = draft.nat_keys;
  draft.nat.ports = keys.ports;
  draft.nat.max_ports_per_host = keys.max_ports_per_host;
  draft.nat.port_block = keys.port_block;
  draft.nat.portless = keys.portless;
  draft.nat.pcp = keys.pcp;
  draft.nat.nodes = keys.nodes;
  draft.nat.exempt = std::move(draft.exempt).to_set();
  if (!draft.nat.exempt.empty() && covers(draft.config.networks.v4, draft.nat.exempt.v4)) {
    report.warning(origin.line("exempt"),
                   "exempt has no effect: it lists outside IPv4 destinations, and these are all "
                   "inside or IPv6");
  }
  NatFinisher finisher(draft, report);
  if (origin.exists()) {
    draft.config.nat = std::move(draft.nat);
    finisher.finish_nat64();
    finisher.finish_pools();
  } else {
    require_no_forwards_or_statics(draft, report);
  }
  finisher.finish_statics();
  finisher.finish_forwards();
}

void warn_of_idle_pools(const Draft& draft, Report& report) {
  const Config& config = draft.config;
  if (draft.pools.empty()) return;
  const std::span<const AddressPool> pools = config.nat->pools;
  AddressSet unserved = translated(config.networks, config);
  for (size_t i = 0; i < pools.size(); ++i) {
    unserved = without(unserved, hosts_of(pools[i]));
    const bool is_named = i < draft.pools.size();
    if (!is_named && config.nat->has_default_pool) continue;
    const std::string flaw = flaw_of_pool(pools.first(i), pools[i], config);
    if (flaw.empty()) continue;
    report.warning(is_named ? draft.pools[i].origin.line() : draft.origins.nat.line("pool"),
                   fmt::format("{} can never be chosen: {}", header_of_pool(pools[i].name), flaw));
  }
  const bool is_elsewhere = !is_held_here(config.nat->nodes, config);
  if (config.nat->has_default_pool && (is_elsewhere || follows_kernel_on(config, Side::outside)))
    return;
  unserved = without(unserved, static_hosts(config));
  if (unserved.empty()) return;
  report.warning(draft.origins.nat.line(),
                 fmt::format("the hosts {} fit no pool, so they cannot go out; add them to a "
                             "pool's hosts, or write [nat] pool",
                             in_quotes(format_addresses(unserved))));
}

}  // namespace cuckoowall
