#include "pipeline/flows.h"

#include "pipeline/flows_recheck.h"
#include "pipeline/nat/mapping_prefetch.h"

namespace cuckoowall {

template <class Ip>
Flows<Ip>::Flows(Context& context, Mappings& mappings, size_t limit, const TableSetup& setup)
    : context_(context), mappings_(mappings), table_(limit, setup), hosts_(limit, setup) {}

template <class Ip>
Slot Flows<Ip>::find(const Key& key, cuckoopp::Hash hash) {
  const Slot slot = table_.find(key, hash);
  return slot != kNoSlot && recheck(slot) ? slot : kNoSlot;
}

template <class Ip>
Admission Flows<Ip>::admission_for(const Key& key, Side opener, const Bound& bound) const {
  return admit(*context_.policy, key, opener, bound, [&] {
    if constexpr (kTranslates) return mappings_.knows_peer(key);
    return false;
  });
}

template <class Ip>
[[gnu::flatten]] void Flows<Ip>::prefetch_openings(const Key* keys, const cuckoopp::Hash* hashes,
                                                   cuckoopp::Mask which) const {
  std::array<Ip, kBurstSize> addresses{};
  for (const unsigned i : cuckoopp::SetBits(which)) addresses[i] = keys[i].inside;
  if constexpr (kTranslates) {
    MappingPrefetch mappings(mappings_, keys, which);
    const cuckoopp::Mask crowded = table_.fetch_free_slots(hashes, which);
    hosts_.find_each(addresses.data(), which,
                     [&](size_t i, const Host& host) { mappings.note_host(i, host); });
    mappings.fetch_ports();
    table_.fetch_room(hashes, crowded);
    mappings.fetch_neighbours();
  } else {
    const cuckoopp::Mask crowded = table_.fetch_free_slots(hashes, which);
    hosts_.find_each(addresses.data(), which, [](size_t, const Host&) {});
    table_.fetch_room(hashes, crowded);
  }
  keep_prefetches();
}

template <class Ip>
DropReason Flows<Ip>::open(const Key& key, cuckoopp::Hash hash, Binding binding, Flow& flow) {
  const bool full = table_.is_full();
  const Slot victim = full ? table_.find_unanswered() : kNoSlot;
  if (full && victim == kNoSlot) return DropReason::table_full;

  DropReason refusal = DropReason::none;
  const auto take_share = [&](Host& host) {
    if (flow.opener == Side::inside && is_at_limit(host)) {
      refusal = DropReason::host_flow_limit;
    } else if constexpr (kTranslates) {
      if (binding == Binding::mapping) refusal = mappings_.acquire(key, host, flow);
    }
    host.flows += refusal == DropReason::none && flow.opener == Side::inside;
  };
  if (!hosts_.update(key.inside, take_share)) return DropReason::table_full;
  if (refusal != DropReason::none) return refusal;

  // The victim goes last, when nothing else can refuse the new flow.
  if (full) {
    end(victim);
    ++context_.counters.flows_evicted;
  }
  refusal = insert(key, hash, flow, context_.lifetimes.of(key.protocol, flow.tcp.phase));
  context_.counters.flows_created += refusal == DropReason::none;
  return refusal;
}

template <class Ip>
DropReason Flows<Ip>::reopen(Slot slot, const Flow& next) {
  const Key& key = table_.key(slot);
  Flow& flow = table_.value(slot);
  if (next.opener != flow.opener) {
    bool allowed = false;
    hosts_.update(key.inside, [&](Host& host) {
      allowed = next.opener == Side::outside || !is_at_limit(host);
      if (allowed) host.flows += next.opener == Side::inside ? 1 : -1;
    });
    if (!allowed) return DropReason::host_flow_limit;
  }
  if constexpr (kTranslates) mappings_.remove_peer(key, flow);
  flow.opener = next.opener;
  flow.known_peer = next.known_peer;
  flow.rule = next.rule;
  flow.tcp = next.tcp;
  if constexpr (kTranslates) mappings_.add_peer(key, flow);
  table_.set_answered(flow, false);
  table_.refresh(slot, context_.lifetimes.of(key.protocol, flow.tcp.phase));
  ++context_.counters.flows_created;
  return DropReason::none;
}

template <class Ip>
void Flows<Ip>::end(Slot slot) {
  table_.erase(slot, on_end());
}

template <class Ip>
void Flows<Ip>::advance() {
  std::array<Ended, kBurstSize> swept;
  size_t count = 0;
  table_.advance(context_.now, [&](const Key& key, const Flow& flow) {
    swept[count++] = {key, flow};
    if (count == swept.size()) give_back_all(std::span(swept).first(std::exchange(count, 0)));
  });
  if (count != 0) give_back_all(std::span(swept).first(count));
}

// In a batch, because each flow's mapping, port and host lie somewhere else in memory.
template <class Ip>
void Flows<Ip>::give_back_all(std::span<const Ended> ended) {
  const cuckoopp::Mask all = cuckoopp::first_n(ended.size());
  std::array<Ip, kBurstSize> addresses{};
  std::array<cuckoopp::Hash, kBurstSize> hashes{};
  for (size_t i = 0; i < ended.size(); ++i) addresses[i] = ended[i].key.inside;
  if constexpr (kTranslates) {
    PrefetchList ports;
    for (size_t i = 0; i < ended.size(); ++i) {
      const auto& [key, flow] = ended[i];
      hashes[i] = mappings_.hash(key);
      if (PortSpace space; mappings_.find_space(flow.external, key.protocol, space)) {
        ports.add(&space[flow.external.port.value()]);
      }
    }
    mappings_.table().fetch_buckets(hashes.data(), all);
    ports.issue();
  }
  hosts_.find_each(addresses.data(), all, [](size_t, const Host&) { keep_prefetches(); });
  if constexpr (kTranslates) {
    std::array<Slot, kBurstSize> slots;
    mappings_.table().search_primaries(hashes.data(), all, slots.data());
  }
  for (const auto& [key, flow] : ended) give_back(key, flow);
}

template <class Ip>
void Flows<Ip>::reclaim_expired() {
  table_.sweep(table_.bucket_count(), on_end());
}

template <class Ip>
[[gnu::noinline]] FlowInfo Flows<Ip>::describe(Slot slot) const {
  const Flow& flow = table_.value(slot);
  const Tuple tuple = tuple_of(table_.key(slot));
  const Time expiry{Ticks(tick_of(context_.now) + table_.remaining(slot))};
  return {.tuple = tuple,
          .external = kTranslates ? flow.external.unpacked() : tuple.inside,
          .mapped = flow.holds_mapping,
          .direction = direction_from(flow.opener),
          .answered = flow.answered,
          .time_left = std::chrono::ceil<std::chrono::seconds>(expiry - context_.now),
          .rule = flow.rule,
          .tcp = flow.tcp};
}

template <class Ip>
bool Flows<Ip>::is_at_limit(const Host& host) const {
  const auto& limit = context_.config().firewall.max_flows_per_host;
  return limit && host.flows >= *limit;
}

// For a flow that has taken its shares.
template <class Ip>
DropReason Flows<Ip>::insert(const Key& key, cuckoopp::Hash hash, Flow& flow, uint16_t lifetime) {
  flow.epoch = context_.epoch;
  hairpins_ += flow.hairpin;
  if constexpr (kTranslates) mappings_.add_peer(key, flow);
  if (table_.insert(key, hash, flow, lifetime, on_end()) != kNoSlot) return DropReason::none;
  give_back(key, flow);
  return DropReason::table_full;
}

template <class Ip>
[[gnu::noinline]] void Flows<Ip>::give_back(const Key& key, const Flow& flow) {
  hairpins_ -= flow.hairpin;
  unchecked_ -= flow.epoch != context_.epoch;
  if (flow.opener == Side::outside && !flow.holds_mapping) return;
  hosts_.update(key.inside, [&](Host& host) {
    host.flows -= flow.opener == Side::inside;
    if constexpr (kTranslates) {
      mappings_.remove_peer(key, flow);
      if (flow.holds_mapping) mappings_.release(key, flow, host);
    }
  });
}

template class Flows<Ipv4>;
template class Flows<Ipv6>;

}  // namespace cuckoowall
