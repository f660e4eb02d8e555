#pragma once

// The members of Flows that find a new flow its public port: its mapping's, a single one, or one in
// a block. Other flows may have to give way. Only flows.cpp includes this.

#include "pipeline/flows/flows.h"

namespace cuckoowall {

// A mapping may have many flows, so one eviction need not free a port. This bounds the time that
// one packet can take. If it finds no port, its retransmission goes on with the work.
inline constexpr size_t kMostEvictions = 1024;

template <class Ip>
DropReason Flows<Ip>::take_mapping(const Key& key, HostId id, Opening& opening) {
  if constexpr (kTranslates) {
    Host<Ip>& host = hosts_[id];
    const NatConfig& nat = *context_.config().nat;
    const auto pool = [&]() -> const AddressPool& {
      return opening.routed ? *opening.pool : nat.pools.front();
    };
    if (is_tunnel(key.protocol)) [[unlikely]] {
      const Taken tunnel = take_tunnel(key, id, pool());
      opening.external = tunnel.external;
      opening.in_block = true;
      return tunnel.refusal;
    }
    Mappings::Name name(id, key);
    Hash hash = mappings_.hash(name);
    if (is_rechecking()) [[unlikely]]
      mappings_.end_if_moved(name, key, host);
    if (opening.direction == Direction::inbound &&
        (host.paired != opening.external.address ||
         mappings_.port_of(name) != opening.external.port)) {
      return DropReason::unsolicited;
    }
    if (const uint16_t port = mappings_.join(name, hash, key, host, opening.direction)) {
      opening.external = {host.paired, Be16::of(port)};
      opening.in_block = host.first_block != 0;
      return DropReason::none;
    }
    if (opening.direction == Direction::inbound) return DropReason::unsolicited;

    if (!is_within_port_limit(id, pool())) return DropReason::host_port_limit;
    const bool has_wishes = opening.wished != WireEndpoint{};
    const bool is_routine = host.first_block != 0 && !has_wishes && !is_rechecking();
    if (const uint16_t port = is_routine ? mappings_.blocks().take_quickly(host, key) : kNoPort) {
      opening.external = {host.paired, Be16::of(port)};
      opening.in_block = true;
    } else if (pool().port_block != 0 || has_wishes) {
      const Taken taken = take_planned_port(key, id, pool(), opening.wished);
      opening.external = taken.external;
      opening.in_block = host.first_block != 0;
      if (taken.refusal != DropReason::none) return taken.refusal;
    } else {
      const uint32_t pool_index = mappings_.choose_address(host, pool());
      if (pool_index == PublicMap::kNotPooled) return DropReason::no_pool;
      opening.external = {nat.pool[pool_index], Be16::of(take_single_port(key, pool_index))};
      if (opening.external.port == Be16{}) return DropReason::ports_exhausted;
    }
    if (!mappings_.create(name, hash, key, host, opening.external)) return DropReason::table_full;
  }
  return DropReason::none;
}

// Whether a host may have one more port, if need be in place of its own dispensable flows'.
template <class Ip>
bool Flows<Ip>::is_within_port_limit(HostId id, const AddressPool& pool) {
  if (!pool.max_ports_per_host) return true;
  for (size_t budget = kMostEvictions; hosts_[id].ports >= *pool.max_ports_per_host;) {
    if (!evict_for_port(hosts_.limits(id).victims, budget)) return false;
  }
  return true;
}

template <class Ip>
uint16_t Flows<Ip>::take_single_port(const Key& key, uint32_t pool_index) {
  if constexpr (kTranslates) {
    if (const uint16_t port = mappings_.take_port(pool_index, key)) return port;
  }
  return find_room_for_port(key, pool_index);
}

// For a pool with blocks, or a flow with wishes. Where a host's blocks are full and it gets no
// more, only its own flows can give way.
template <class Ip>
[[gnu::noinline, gnu::flatten]] auto Flows<Ip>::take_planned_port(const Key& key, HostId id,
                                                                  const AddressPool& pool,
                                                                  WireEndpoint wished) -> Taken {
  if constexpr (kTranslates) {
    Host<Ip>& host = hosts_[id];
    const std::vector<Ipv4>& addresses = context_.config().nat->pool;
    const Ipv4 address = host.ports != 0 ? host.paired : wished.address;
    if (wished.address != Ipv4{} && wished.address != address) return {DropReason::no_pool};
    uint32_t index = context_.public_map().pool_index_of(address);
    if (index == PublicMap::kNotPooled && pool.port_block == 0) {
      index = mappings_.choose_address(host, pool);
      if (index == PublicMap::kNotPooled) return {DropReason::no_pool};
    }
    if (index != PublicMap::kNotPooled && context_.pool->blocks(index) == nullptr) {
      uint16_t port = mappings_.take_wished_port(index, key, wished.port.value());
      if (port == kNoPort) port = take_single_port(key, index);
      return {port == kNoPort ? DropReason::ports_exhausted : DropReason::none,
              {addresses[index], Be16::of(port)}};
    }
    for (size_t budget = kMostEvictions;;) {
      const Blocks::Taken taken =
          mappings_.blocks().take(host, key, pool, index, wished.port.value());
      if (taken.port != kNoPort) return {.external = {host.paired, Be16::of(taken.port)}};
      for (const uint32_t before = host.ports; host.ports == before;) {
        if (!evict_for_port(hosts_.limits(id).victims, budget))
          return {taken.at_limit ? DropReason::host_port_limit : DropReason::ports_exhausted};
      }
    }
  }
  return {};
}

template <class Ip>
[[gnu::noinline]] auto Flows<Ip>::take_tunnel(const Key& key, HostId id, const AddressPool& pool)
    -> Taken {
  if constexpr (kTranslates) {
    if (!pool.portless) return {DropReason::no_ports};
    if (!is_within_port_limit(id, pool)) return {DropReason::host_port_limit};
    const uint32_t pool_index = mappings_.choose_address(hosts_[id], pool);
    if (pool_index == PublicMap::kNotPooled) return {DropReason::no_pool};
    const Ipv4 address = context_.config().nat->pool[pool_index];
    return {mappings_.open_tunnel(key, hosts_[id], address, true), {address}};
  }
  return {};
}

// For when this worker's home ports are all taken. A borrowed port costs its inbound packets a
// hand-off, so finished flows go first while there are plenty. While there are few, even the oldest
// may still be waiting for its last ACK, and borrowing comes first.
template <class Ip>
[[gnu::noinline]] uint16_t Flows<Ip>::find_room_for_port(const Key& key, uint32_t pool_index) {
  uint16_t port = kNoPort;
  if constexpr (kTranslates) {
    const Victims& victims =
        mappings_.pool()->space(pool_index, key.protocol).victims(context_.worker);
    if (victims[Standing::finished].size <= mappings_.home_ports() / 4) {
      port = mappings_.borrow_port(pool_index, key);
    }
    for (size_t budget = kMostEvictions; port == kNoPort;) {
      const bool evicted = evict_for_port(victims, budget);
      port = mappings_.take_port(pool_index, key);
      if (port == kNoPort) port = mappings_.borrow_port(pool_index, key);
      if (!evicted) break;
    }
  }
  return port;
}

template <class Ip>
void Flows<Ip>::free_ports(Ipv4 address, Protocol protocol) {
  const auto space = mappings_.space_at(address, protocol);
  if (!space) return;
  // Several ports if plenty of flows have finished, which saves the next flows their detour.
  const Victims& victims = space->victims(context_.worker);
  const size_t wanted = std::min<size_t>(1 + victims[Standing::finished].size / 64, kBurstSize);
  const size_t before = mappings_.size();
  for (size_t budget = kMostEvictions; before - mappings_.size() < wanted;) {
    const bool has_one = mappings_.size() != before;
    if ((has_one && victims[Standing::finished].size == 0) || !evict_for_port(victims, budget))
      break;
  }
}

// Ends one flow that may stand between a new flow and a port. Its mapping may have other flows, so
// the caller may need to ask again. Returns false if there is none, or the `budget` is spent.
template <class Ip>
[[gnu::noinline]] bool Flows<Ip>::evict_for_port(const Victims& victims, size_t& budget) {
  if (budget == 0) return false;
  --budget;
  FlowId victim = victims[Standing::finished].oldest;
  if constexpr (kTranslates) {
    // Ending an unproven flow frees nothing while the host itself holds its port, so such flows are
    // spared. In a flood there are too many to look through, and the oldest goes.
    constexpr size_t kMostSpared = 32;
    const FlowQueue& unproven = victims[Standing::unproven];
    if (victim == kNoFlow && unproven.size > kMostSpared) victim = unproven.oldest;
    for (size_t tries = 0; victim == kNoFlow && tries < unproven.size; ++tries) {
      const Slot slot = table_.slot_of(unproven.oldest);
      const Key& key = table_.key(slot);
      const Flow& flow = table_.value(slot);
      if (mappings_.is_kept_open({details(flow).host, key})) {
        requeue(key, flow);
      } else {
        victim = flow.id;
      }
    }
  }
  if (victim != kNoFlow) evict(victim);
  return victim != kNoFlow;
}

// ---- The box's own flows

template <class Ip>
bool Flows<Ip>::shares_port(const Key& key) const {
  if constexpr (kTranslates) {
    if (!mappings_.space_at(key.inside, Protocol::tcp)) return false;
    if (is_tunnel(key.protocol)) return context_.public_map().has_tunnels();
    return has_inside_port(key) && context_.config().nat->ports.contains(key.inside_port.value());
  }
  return false;
}

// A flow that Linux opens moves to another port if a host has its own. One from outside cannot. On
// an address with blocks it moves to one of the box's, and likewise from a port that is a peer's to
// give out, unless it comes from the port of a service.
template <class Ip>
bool Flows<Ip>::take_own_mapping(const Key& key, HostId id, Opening& opening) {
  if constexpr (kTranslates) {
    opening.in_block = is_tunnel(key.protocol);
    if (opening.in_block)
      return mappings_.open_tunnel(key, hosts_[id], key.inside, true) == DropReason::none;
    const bool outbound = opening.direction == Direction::outbound;
    const Mappings::Name name(id, key);
    const Hash hash = mappings_.hash(name);
    if (!outbound && mappings_.port_of(name).value_or(key.inside_port) != key.inside_port)
      return false;
    uint16_t port = mappings_.join(name, hash, key, hosts_[id], Direction::outbound);
    const bool is_new = port == kNoPort;
    const uint32_t pool_index = context_.public_map().pool_index_of(key.inside);
    const uint16_t own = key.inside_port.value();
    const bool moves =
        outbound && (context_.pool->blocks(pool_index) != nullptr
                         ? !is_reserved(context_, pool_index, key.protocol, own)
                         : !context_.policy->use_of(pool_index).is_our_port(own) &&
                               !context_.routes->kernel_ports()->contains(key.protocol, own));
    if (is_new && !moves) port = mappings_.take_own_port(key, hosts_[id]);
    if (port == kNoPort && outbound)
      port = take_planned_port(key, id, kNoPool, {key.inside}).external.port.value();
    if (port == kNoPort && moves) port = mappings_.take_own_port(key, hosts_[id]);
    opening.in_block = context_.pool->blocks(pool_index) != nullptr;
    opening.external.port = Be16::of(port);
    if (port == kNoPort ||
        (is_new && !mappings_.create(name, hash, key, hosts_[id], opening.external))) {
      return false;
    }
    if (!outbound) mappings_.keep_open(name, opening.external, -1);  // until Linux answers
  }
  return true;
}

}  // namespace cuckoowall
