#pragma once

// The members of Flows that find room for a new flow: in the table, and within its host's limits.
// Other flows may have to give way. Only flows.cpp includes this.

#include "pipeline/flows/flows.h"
#include "pipeline/routing/replier.h"

namespace cuckoowall {

inline std::chrono::nanoseconds interval_at(uint32_t per_second) {
  return std::chrono::nanoseconds(std::chrono::seconds(1)) / per_second;
}

// Outbound for a flow that an inside host opened, whichever end of the key that host is.
constexpr Direction trust_in(Realm realm, Direction opener) {
  return opener == Direction::outbound || realm == Realm::internal ? Direction::outbound
                                                                   : Direction::inbound;
}

// Each stage reads the memory that the one before it asked for.
template <class Ip>
[[gnu::noinline, gnu::flatten]] void Flows<Ip>::prefetch_openings(const Key* keys,
                                                                  const Hash* hashes,
                                                                  Mask which) const {
  std::array<const HostId*, kMaxPackets> chains;
  for_each_bit(which, [&](size_t i) {
    chains[i] = &hosts_.chain_of(keys[i].inside);
    prefetch(chains[i]);
  });
  const Mask crowded = table_.fetch_free_slots(hashes, which);
  for_each_bit(which, [&](size_t i) { prefetch(&hosts_[*chains[i]]); });
  if constexpr (kTranslates) {
    std::array<Hash, kMaxPackets> mappings;
    const Mask known = context_.config().nat ? which : 0;
    for_each_bit(known, [&](size_t i) {
      const HostId id = hosts_.find(keys[i].inside, *chains[i]);
      mappings[i] = mappings_.hash({id, keys[i]});
      mappings_.prefetch_for_opening(mappings[i], hosts_[id], keys[i]);
    });
    table_.fetch_room(hashes, crowded);
    for_each_bit(known, [&](size_t i) { mappings_.prefetch_room(mappings[i]); });
  } else {
    table_.fetch_room(hashes, crowded);
  }
}

template <class Ip>
[[gnu::flatten]] DropReason Flows<Ip>::open(const Key& key, Hash hash, Opening& opening,
                                            Slot& slot) {
  if (table_.is_full() && opening.replaced == kNoSlot &&
      victim_in_table(trust_in(opening.ends.realm, opening.direction)) == kNoFlow) {
    return DropReason::table_full;
  }
  HostId host = kNoHost;
  if (trust_in(opening.ends.realm, opening.direction) == Direction::outbound ||
      opening.binding == Binding::mapping) {
    host = opening.routed ? join_routed_host(key, Opening(opening))
                          : join_host(subscriber_of(context_, key));
    if (const DropReason refusal = take_share(key, host, opening); refusal != DropReason::none) {
      hosts_.remove_flow(host);
      return refusal;
    }
  }
  slot = add(key, hash, opening, host);
  return slot == kNoSlot ? DropReason::table_full : DropReason::none;
}

// Other flows give way last, when nothing can refuse the new one and it already holds their
// mapping.
template <class Ip>
Slot Flows<Ip>::add(const Key& key, Hash hash, const Opening& opening, HostId host) {
  if (table_.holds(opening.replaced, key)) end(opening.replaced);
  if (table_.is_full()) evict(victim_in_table(trust_in(opening.ends.realm, opening.direction)));
  const Slot slot =
      opened(key, hash, opening, host, context_.lifetimes.of(key.protocol, TcpPhase::opening));
  context_.counters.flows_created += slot != kNoSlot;
  if (is_nat64(context_, key)) [[unlikely]]
    context_.counters.nat64_flows_created += slot != kNoSlot;
  return slot;
}

// The limits for a host do not apply to the box.
template <class Ip>
Slot Flows<Ip>::open_local(const Key& key, Direction direction, InterfaceId interface) {
  if (table_.is_full() && victim_in_table(direction) == kNoFlow) return kNoSlot;
  Opening opening{.direction = direction, .routed = true};
  if (side_of(interface) == Side::outside) opening.uplink = {interface};
  HostId host = kNoHost;
  if constexpr (kTranslates) {
    opening.external = inside_of(key);
    if (shares_port(key)) {
      opening.binding = Binding::mapping;
      host = join_routed_host(key, opening);
      if (!take_own_mapping(key, host, opening)) {
        hosts_.remove_flow(host);
        return kNoSlot;
      }
    }
  }
  return add(key, table_.hash(key), opening, host);
}

// The record of the host that opens a flow, or that holds its mapping.
template <class Ip>
[[gnu::noinline]] HostId Flows<Ip>::join_routed_host(const Key& key, const Opening& opening) {
  if (opening.binding != Binding::mapping) {
    const Ip opener =
        opening.direction == Direction::outbound ? subscriber_of(context_, key) : key.remote;
    return hosts_.add_flow(opener, hosts_.chain_of(opener));
  }
  const auto suits = [&](Ipv4 paired) {
    if (opening.wished.address != Ipv4{}) return paired == opening.wished.address;
    if (opening.pool == nullptr) return paired == opening.external.address;
    return opening.pool->has_index(context_.public_map().pool_index_of(paired));
  };
  const Ip subscriber = subscriber_of(context_, key);
  HostId& chain = hosts_.chain_of(subscriber);
  return hosts_.add_flow(subscriber, chain, hosts_.find_paired(subscriber, chain, suits));
}

// If a reload has taken a host's address out of the pool, its old flows keep the old record until
// they are rechecked, and the host starts afresh.
template <class Ip>
HostId Flows<Ip>::join_host(Ip address) {
  HostId& chain = hosts_.chain_of(address);
  if (kTranslates && is_rechecking()) [[unlikely]] {
    const HostId old = hosts_.find(address, chain);
    if (old != kNoHost && hosts_[old].ports != 0 &&
        context_.public_map().pool_index_of(hosts_[old].paired) == PublicMap::kNotPooled) {
      hosts_.retire(old);
    }
  }
  return hosts_.add_flow(address, chain);
}

// The host's count already includes the new flow.
template <class Ip>
DropReason Flows<Ip>::take_share(const Key& key, HostId host, Opening& opening) {
  const bool limited = context_.policy->limits_host_flows();
  DropReason refusal =
      limited ? check_host_limits(host, trust_in(opening.ends.realm, opening.direction))
              : DropReason::none;
  if (refusal == DropReason::none && opening.binding == Binding::mapping) {
    refusal = take_mapping(key, host, opening);
    // The packet may come again when another worker has freed a port, and must pay only once.
    const auto& rate = context_.config().firewall.max_new_flows_per_host;
    if (refusal == DropReason::ports_exhausted && rate) {
      hosts_.limits(host).rate_repaid_at -= interval_at(*rate);
    }
  }
  if (refusal != DropReason::none || !limited) return refusal;
  const auto& limit = context_.config().firewall.max_flows_per_host;
  while (limit && hosts_[host].flows > *limit) evict(hosts_.limits(host).victims.next());
  return DropReason::none;
}

template <class Ip>
[[gnu::noinline]] DropReason Flows<Ip>::check_host_limits(HostId host, Direction direction) {
  const FirewallConfig& firewall = context_.config().firewall;
  HostLimits& limits = hosts_.limits(host);
  if (hosts_[host].flows == 1) limits.rate_repaid_at = {};  // the record was another host's
  if (firewall.max_flows_per_host &&
      hosts_[host].flows - limits.victims.size() > *firewall.max_flows_per_host) {
    return DropReason::host_flow_limit;
  }
  // Strangers do not draw on the host's rate, or they could keep it from connecting.
  if (!firewall.max_new_flows_per_host || direction == Direction::inbound) return DropReason::none;
  const uint32_t rate = *firewall.max_new_flows_per_host;
  const auto interval = interval_at(rate);
  return take_token(limits.rate_repaid_at, context_.now, interval, interval * rate)
             ? DropReason::none
             : DropReason::host_rate_limit;
}

// A flow from outside never pushes out one that the inside opened, unless that has finished.
template <class Ip>
FlowId Flows<Ip>::victim_in_table(Direction direction) const {
  const FlowId victim = victims_.next();
  if (victim != kNoFlow || direction == Direction::inbound) return victim;
  return unanswered_.oldest != kNoFlow ? unanswered_.oldest : forbidden_.oldest;
}

template <class Ip>
[[gnu::noinline]] void Flows<Ip>::evict(FlowId id) {
  // The next victims are likely to be its successors, so their memory is fetched meanwhile.
  if (const FlowId next = table_.details(id).in_table.newer; next != kNoFlow) {
    table_.prefetch_bucket_of(next);
    prefetch(&table_.details(table_.details(next).in_table.newer));
  }
  const Slot slot = table_.slot_of(id);
  const bool finished = table_.value(slot).standing == Standing::finished;
  ++(finished ? context_.counters.flows_recycled : context_.counters.flows_evicted);
  end(slot);
}

}  // namespace cuckoowall
