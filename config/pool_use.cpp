#include "config/pool_use.h"

#include <fmt/format.h>

#include <algorithm>
#include <set>
#include <unordered_map>
#include <utility>

#include "config/draft.h"
#include "config/fields.h"
#include "config/network.h"
#include "config/port_plan.h"
#include "config/set_algebra.h"
#include "config/values.h"

namespace cuckoowall {
namespace {

AddressSet possible_users(const Config& config, const AddressPool& pool) {
  AddressSet users = common(translated(possible_hosts(config), config), hosts_of(pool));
  for (const AddressPool& earlier : config.nat->pools) {
    if (earlier.first >= pool.first) break;
    if (!earlier.uplink || earlier.uplink == pool.uplink) users = without(users, hosts_of(earlier));
  }
  return without(users, static_hosts(config));
}

// The aligned groups of 2^bits numbers that the set has a part of.
template <class Number>
double count_groups(const RangeSet<Number>& set, unsigned bits) {
  std::vector<Range<Number>> groups;
  for (const auto& [first, last] : set.ranges()) groups.push_back({first >> bits, last >> bits});
  const RangeSet<Number> merged(std::move(groups));
  double count = 0;
  for (const auto& [first, last] : merged.ranges()) count += static_cast<double>(last - first) + 1;
  return count;
}

// Consecutive hosts whose fixed ranges follow each other on one address.
struct Stretch {
  Range<Ipv4::Number> hosts;
  Ipv4 address;
  uint32_t first_port;
  uint32_t range_size;

  std::pair<Ipv4, PortRange> range_of(Ipv4::Number host) const {
    const uint32_t first = first_port + (host - hosts.first) * range_size;
    return {address, {static_cast<uint16_t>(first), static_cast<uint16_t>(first + range_size - 1)}};
  }
  std::string describe(Ipv4::Number host) const {
    return format_forward_end(address, range_of(host).second);
  }
};

// In the order of their hosts.
std::vector<Stretch> stretches_of(const NatConfig& nat) {
  std::vector<Stretch> stretches;
  for (const AddressPool& pool : nat.pools) {
    const PortPlan plan(pool);
    const PortShape& shape = plan.shape();
    for (const Prefix& prefix : pool.deterministic) {
      for (auto [host, last] = *PortPlan::hosts_of(prefix); host <= last;) {
        const PortPlan::Place place = *plan.place_of(Ipv4::of(host));
        const uint32_t count = std::min(last - host + 1, shape.most_ranges() - place.range);
        stretches.push_back({{host, host + count - 1},
                             nat.pool[pool.first + place.address],
                             shape.range(place.range).first,
                             shape.range_size});
        host += count;
      }
    }
  }
  std::ranges::sort(stretches, {}, &Stretch::hosts);
  return stretches;
}

std::string moved_range(const NatConfig& running, const Config& next) {
  const std::vector<Stretch> after = stretches_of(*next.nat);
  const std::set<Address> pooled(next.nat->pool.begin(), next.nat->pool.end());
  for (const Stretch& old : stretches_of(running)) {
    const bool is_given_up = next.sync && !pooled.contains(old.address);
    for (Ipv4::Number host = old.hosts.first; host <= old.hosts.last;) {
      const auto now = std::ranges::lower_bound(
          after, host, {}, [](const Stretch& each) { return each.hosts.last; });
      if (now == after.end() || !now->hosts.contains(host)) {
        if (is_given_up) {
          host = now == after.end() ? old.hosts.last + 1 : now->hosts.first;
          continue;
        }
        return fmt::format("{} would lose its fixed range, {}; that needs a restart",
                           to_string(Ipv4::of(host)), old.describe(host));
      }
      if (now->range_of(host) != old.range_of(host)) {
        return fmt::format(
            "the fixed range of {} would move from {} to {}; that needs a restart. To grow a pool, "
            "keep deterministic_ports = {}, and add addresses and prefixes at the ends of their "
            "lists",
            to_string(Ipv4::of(host)), old.describe(host), now->describe(host), old.range_size);
      }
      host = now->hosts.last + 1;
    }
  }
  return "";
}

std::string describe(const PortShape& shape) {
  const std::string ports = "ports " + format_range(shape.ports);
  if (shape.block_size == 0) return ports + " given out singly";
  if (shape.range_size == 0) return fmt::format("{} in blocks of {}", ports, shape.block_size);
  return fmt::format("{} in ranges of {} and blocks of {}", ports, shape.range_size,
                     shape.block_size);
}

bool has_pool_from_kernel(const Config& config) {
  return config.nat->has_default_pool && follows_kernel_on(config, Side::outside);
}

std::string changed_shape(const Config& running, const Config& next) {
  const auto refusal = [](std::string_view what, const PortShape& old, const PortShape& now) {
    return fmt::format("{} would change from {} to {}; that needs a restart", what, describe(old),
                       describe(now));
  };
  // A file does not say which addresses Linux will give to its default pool.
  const PortShape of_default = PortShape::of(inherited_from(*next.nat));
  std::unordered_map<Ipv4::Number, PortShape> shapes;
  if (has_pool_from_kernel(next)) {
    const PortShape old = PortShape::of(inherited_from(*running.nat));
    if (has_pool_from_kernel(running) && old != of_default)
      return refusal("the default pool", old, of_default);
    for (const InterfaceId id : running.in_order) {
      const std::vector<Ipv4> own = routable_v4_of(running[id]);
      if (side_of(id) == Side::outside && running[id].follows_kernel && !own.empty())
        shapes[own.front().number()] = of_default;
    }
  }
  for (const AddressPool& pool : next.nat->pools) {
    for (const Ipv4 address : addresses_of(*next.nat, pool))
      shapes[address.number()] = PortShape::of(pool);
  }
  for (const AddressPool& pool : running.nat->pools) {
    for (const Ipv4 address : addresses_of(*running.nat, pool)) {
      const auto now = shapes.find(address.number());
      if (now == shapes.end() || now->second == PortShape::of(pool)) continue;
      std::string text = refusal(to_string(address), PortShape::of(pool), now->second);
      if (pool.deterministic.empty())
        text +=
            ". Or take the address out of its pool with one reload, and put it back with another";
      return text;
    }
  }
  return "";
}

}  // namespace

AddressSet hosts_of(const AddressPool& pool) {
  return pool.hosts.empty() ? every_address() : pool.hosts;
}

AddressSet translated(AddressSet hosts, const Config& config) {
  if (!config.nat64) hosts.v6 = {};
  return hosts;
}

bool is_held_here(NodeSet nodes, const Config& config) {
  return !config.sync || nodes.contains(config.sync->node);
}

uint32_t share_of(uint32_t count, const AddressPool& pool) {
  return count / std::max(pool.nodes.size(), 1U);
}

AddressSet static_hosts(const Config& config) {
  AddressList hosts;
  for (const Static& entry : config.statics) hosts.add({entry.internal, entry.internal});
  return std::move(hosts).to_set();
}

RangeSet<Ipv4::Number> deterministic_hosts(const AddressPool& pool) {
  Ipv4Ranges hosts;
  for (const Prefix& prefix : pool.deterministic) hosts.push_back(*PortPlan::hosts_of(prefix));
  return RangeSet(std::move(hosts));
}

AddressSet users_without_range(const Config& config, const AddressPool& pool) {
  AddressList listed;
  for (const Prefix& prefix : pool.deterministic) listed.add({prefix.first(), prefix.last()});
  return without(possible_users(config, pool), std::move(listed).to_set());
}

HostCounts count_users(const Config& config, const AddressPool& pool) {
  const AddressSet others = users_without_range(config, pool);
  HostCounts counts{
      count_groups(common(possible_users(config, pool).v4, deterministic_hosts(pool)), 0),
      count_groups(others.v4, 0)};
  if (config.nat64) counts.others += count_groups(others.v6, 128 - config.nat64->subscriber_length);
  return counts;
}

std::string port_conflict_of_reload(const Config& running, const Config& next) {
  if (!running.nat || !next.nat) return "";
  const std::string moved = moved_range(*running.nat, next);
  return moved.empty() ? changed_shape(running, next) : moved;
}

}  // namespace cuckoowall
