#include "pipeline/policy/public_map.h"

#include <algorithm>
#include <bit>
#include <map>
#include <set>

#include "pipeline/policy/steering.h"

namespace cuckoowall {
namespace {

Be16 corresponding_port(Be16 port, PortRange from, PortRange to) {
  return Be16::of(port.value() - from.first + to.first);
}

}  // namespace

EndpointIndex::EndpointIndex(const std::vector<Item>& items) : is_empty_(items.empty()) {
  std::map<uint64_t, std::vector<uint32_t>> edges;  // the items that begin or end at each cut
  for (uint32_t position = 0; position < items.size(); ++position) {
    const auto& [address, protocol, ports] = items[position];
    edges[number_of(address, protocol, ports.first)].push_back(position);
    edges[number_of(address, protocol, ports.last) + 1].push_back(position);
  }
  std::vector<uint64_t> cuts;
  std::set<uint32_t> open;
  for (const auto& [cut, changes] : edges) {
    for (const uint32_t position : changes) {
      if (open.erase(position) == 0) open.insert(position);
    }
    cuts.push_back(cut);
    positions_.push_back(open.empty() ? kNone : *open.begin());
  }
  cuts_ = SortedIndex<uint64_t>(std::move(cuts));
}

PublicMap::PublicMap(const Config& config) : config_(config) {
  if (config.nat) {
    pool_run_.first_port = config.nat->ports.first;
    pool_run_.port_count = config.nat->ports.last - config.nat->ports.first + 1;
    has_only_pool_ =
        config.forwards.empty() && config.statics.empty() && config.nat->exempt.v4.empty();
    has_tunnels_ = std::ranges::any_of(config.nat->pools, &AddressPool::portless);
  }
  const size_t pooled = config.nat ? config.nat->pool.size() : 0;
  const size_t most = pooled + config.forwards.size() + config.statics.size();
  const size_t positions = std::bit_ceil(4 * most + 2);
  shift_ = 32 - std::countr_zero(positions);
  entries_.resize(positions + most);
  for (uint32_t index = 0; index < pooled; ++index) add(config.nat->pool[index]).pool_index = index;

  std::vector<EndpointIndex::Item> hosts;
  for (const Static& fixed : config.statics) {
    add(fixed.external).static_host = fixed.internal;
    hosts.push_back({.address = fixed.internal});
  }
  static_by_host_ = EndpointIndex(hosts);

  hosts.clear();
  std::vector<EndpointIndex::Item> external;
  std::vector<EndpointIndex::Item> internal;
  for (const Forward& forward : config.forwards) {
    const PortRange ports = forward.external_ports;
    for (int block = ports.first / kBlock; block <= ports.last / kBlock; ++block) {
      add(forward.external).forward_blocks |= 1U << block;
    }
    Ipv4 host = forward.internal.v4();
    forward_hosts_.push_back(host);
    if (forward.internal.family() == Family::ipv6) {
      forward_hosts_.back() = make_alias(0, subscriber_of(config, forward.internal).address.v6());
      host = ipv6_hosts_.emplace(forward.internal.number(), make_alias(ipv6_hosts_.size() + 1, {}))
                 .first->second;
    }
    hosts.push_back({.address = host});
    external.push_back({forward.external, forward.protocol, ports});
    internal.push_back({host, forward.protocol, forward.internal_ports});
  }
  forward_by_host_ = EndpointIndex(hosts);
  by_external_ = EndpointIndex(external);
  by_internal_ = EndpointIndex(internal);
  if (pooled != 0) find_pool_run(config.nat->pool);
}

void PublicMap::find_pool_run(const std::vector<Ipv4>& pool) {
  pool_run_.first = pool.front().number();
  for (const Ipv4 address : pool) {
    const Entry* entry = find(address);
    if (entry == nullptr || pool_run_.index_of(address) != pool_run_.size) return;
    pool_run_.forward_blocks |= entry->forward_blocks;
    ++pool_run_.size;
  }
}

PublicMap::Entry& PublicMap::add(Ipv4 address) {
  const uint32_t number = address.number();
  bounds_ = {bounds_.first == 0 ? number : std::min(bounds_.first, number),
             std::max(bounds_.last, number)};
  size_t at = position_of(address);
  while (entries_[at].address != Ipv4{} && entries_[at].address != address) ++at;
  entries_[at].address = address;
  return entries_[at];
}

[[gnu::noinline]] Bound PublicMap::forward_at(const FlowKey<Ipv4>& key) const {
  const auto index = by_external_.find(key.inside, key.protocol, key.inside_port.value());
  if (!index) return {Binding::none};
  const Forward& forward = config_.forwards[*index];
  const Be16 inner =
      corresponding_port(key.inside_port, forward.external_ports, forward.internal_ports);
  return {Binding::forward, {forward_hosts_[*index], inner}, *index};
}

Bound PublicMap::forward_from(uint32_t index, const FlowKey<Ipv4>& key) const {
  const Forward& forward = config_.forwards[index];
  const Be16 outer =
      corresponding_port(key.inside_port, forward.internal_ports, forward.external_ports);
  return {Binding::forward, {forward.external, outer}, index};
}

[[gnu::noinline]] Bound PublicMap::search_outbound(const FlowKey<Ipv4>& key) const {
  // A hairpin is translated even if exempt, or its answer would not come back through the box.
  if (!config_.nat || (config_.nat->exempt.contains(key.remote) && find(key.remote) == nullptr)) {
    return {Binding::untranslated, inside_of(key)};
  }
  if (const auto index = by_internal_.find(key.inside, key.protocol, key.inside_port.value())) {
    return forward_from(*index, key);
  }
  if (const auto index = static_by_host_.find(key.inside)) {
    const Ipv4 address = config_.statics[*index].external;
    // A forward may have taken this port of the static's address for another endpoint.
    if (is_forwarded(*find(address), key.protocol, key.inside_port.value())) {
      return {Binding::mapping};
    }
    return {Binding::fixed, {address, key.inside_port}};
  }
  const bool maps = has_inside_port(key) || (has_tunnels_ && is_tunnel(key.protocol));
  return {maps ? Binding::mapping : Binding::none};
}

[[gnu::noinline]] Bound PublicMap::outbound(const Ipv6& host, const FlowKey<Ipv4>& key) const {
  if (const auto known = ipv6_hosts_.find(host.number()); known != ipv6_hosts_.end()) {
    if (const auto index = by_internal_.find(known->second, key.protocol, key.inside_port.value()))
      return forward_from(*index, key);
  }
  return {has_inside_port(key) ? Binding::mapping : Binding::none};
}

const PublicMap::Entry* PublicMap::address_for(Ipv4 host) const {
  if (const auto index = static_by_host_.find(host)) return find(config_.statics[*index].external);
  if (const auto index = forward_by_host_.find(host))
    return find(config_.forwards[*index].external);
  return nullptr;
}

}  // namespace cuckoowall
