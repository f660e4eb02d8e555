#include "pipeline/flows/flows.h"

#include "pipeline/flows/ports.h"
#include "pipeline/flows/recheck.h"
#include "pipeline/flows/restore.h"
#include "pipeline/flows/room.h"
#include "pipeline/flows/sharing.h"

namespace cuckoowall {
namespace {

template <class Ip>
bool is_dns(const FlowKey<Ip>& key, Direction direction) {
  const Be16 server = direction == Direction::outbound ? key.remote_port : key.inside_port;
  return key.protocol == Protocol::udp && server == Be16::of(53);
}

}  // namespace

template <class Ip>
Flows<Ip>::Flows(Context& context, Mappings& mappings, size_t limit, const TableSetup& setup)
    : context_(context),
      mappings_(mappings),
      table_(limit, setup),
      hosts_(limit, setup),
      host_links_(table_.ids_for(limit), setup.lazy_unless(context.policy->has_host_limits())),
      splices_(table_.ids_for(limit), setup.lazy_unless(context.policy->has_syn_proxy())),
      services_(table_.ids_for(limit), setup.lazy_unless(false)),
      replicas_(table_.ids_for(limit), setup.lazy_unless(context.config().sync.has_value())) {}

template <class Ip>
size_t Flows<Ip>::bytes_for(const Policy& policy, size_t limit) {
  const size_t extras = (policy.has_host_limits() ? sizeof(QueueLinks) : 0) +
                        (policy.has_syn_proxy() ? sizeof(Splice) : 0) +
                        (policy.config().sync ? sizeof(Replica) : 0);
  return FlowTable<Ip>::bytes_for(limit) + Hosts<Ip>::bytes_for(limit) + limit * extras;
}

template <class Ip>
Admission Flows<Ip>::admission_for(const Key& key, Direction direction, const Bound& bound,
                                   Ends ends) const {
  return admit(context_, key, direction, bound, ends, [&] {
    if constexpr (kTranslates) return mappings_.knows_peer(key);
    return false;
  });
}

// ---- The three events of a flow's life

// The flow has taken its share of its host and its mapping.
template <class Ip>
Slot Flows<Ip>::opened(const Key& key, Hash hash, const Opening& opening, HostId host,
                       uint16_t lifetime) {
  const Slot slot = table_.insert(key, hash, lifetime, on_expiry());
  if (slot == kNoSlot) [[unlikely]] {
    leave_host(key, host, {opening.direction, opening.binding, opening.external});
    return kNoSlot;
  }
  const bool outbound = opening.direction == Direction::outbound;
  Flow& flow = table_.value(slot);
  flow.epoch = context_.epoch;
  flow.routine = false;
  flow.standing = trust_in(opening.ends.realm, opening.direction) == Direction::outbound
                      ? Standing::unanswered
                      : Standing::unproven;
  flow.direction = opening.direction;
  flow.answered = false;
  flow.holds_mapping = opening.binding == Binding::mapping;
  flow.external = opening.external;
  flow.hairpin = opening.hairpin;
  flow.known_peer = opening.known_peer;
  if (opening.routed) flow.set_uplink(opening.uplink);
  details(flow).host = host;
  details(flow).keeps_mapping_open = outbound;
  details(flow).in_block = opening.in_block;
  if constexpr (kTranslates) {
    mappings_.add_peer(key, flow);
    if (is_nat64(context_, key)) [[unlikely]] {
      context_.aliases->retain(key.inside);
      ++nat64_flows_;
    }
  }
  enqueue(key, flow, flow.standing);
  return slot;
}

template <class Ip>
void Flows<Ip>::changed(const Key& key, Flow& flow, Standing standing) {
  // Every connection makes these two moves. A copy of its own saves each some 40 instructions.
  using enum Standing;
  if (const Standing before = flow.standing; before == unanswered && standing == live) {
    move(unanswered, live, key, flow);
  } else if (before == live && standing == finished) {
    move(live, finished, key, flow);
  } else if (before != standing) {
    move_to(standing, key, flow);
  }
  flow.routine = standing == Standing::live && !flow.hairpin && !flow.has_extras &&
                 (key.protocol == Protocol::tcp ? flow.tcp.both_saw(tcp_seen::kAcknowledged)
                                                : !is_dns(key, flow.direction));
}

template <class Ip>
[[gnu::noinline, gnu::flatten]] void Flows<Ip>::move_to(Standing standing, const Key& key,
                                                        Flow& flow) {
  move(flow.standing, standing, key, flow);
}

template <class Ip>
void Flows<Ip>::move(Standing before, Standing standing, const Key& key, Flow& flow) {
  dequeue(key, flow, before);
  flow.standing = standing;
  enqueue(key, flow, standing);
  if constexpr (kTranslates) {
    if (flow.direction == Direction::inbound && flow.holds_mapping) [[unlikely]] {
      FlowDetails& more = details(flow);
      const bool host_takes_part = standing != Standing::unproven && standing != Standing::finished;
      mappings_.keep_open({more.host, key}, flow.external,
                          int{host_takes_part} - int{more.keeps_mapping_open});
      more.keeps_mapping_open = host_takes_part;
    }
  }
}

// It is called exactly once for each flow, however it ends, and must not use the table.
template <class Ip>
void Flows<Ip>::ended(const Key& key, const Flow& flow, Hash mapping) {
  unchecked_ -= flow.epoch != context_.epoch;
  if (context_.sharing != nullptr) [[unlikely]]
    stop_sharing(key, flow, Ending::over);
  give_back(key, flow, mapping);
  if constexpr (kTranslates) {
    if (is_nat64(context_, key)) [[unlikely]] {
      context_.aliases->release(key.inside);
      --nat64_flows_;
    }
  }
  table_.free_id(flow.id);
}

template <class Ip>
[[gnu::noinline, gnu::flatten]] void Flows<Ip>::ended(const Key& key, const Flow& flow) {
  ended(key, flow, mapping_of(key, flow));
}

// The hash of a flow's mapping, if it has one.
template <class Ip>
Hash Flows<Ip>::mapping_of(const Key& key, const Flow& flow) const {
  if constexpr (kTranslates) {
    if (flow.holds_mapping) return mappings_.hash({details(flow).host, key});
  }
  return {};
}

template <class Ip>
void Flows<Ip>::give_back(const Key& key, const Flow& flow, Hash mapping) {
  dequeue(key, flow, flow.standing);
  const FlowDetails& more = details(flow);
  if (more.spliced) splice(flow).connected = true;  // so that the proxy stops calling the server
  if (more.has_service && is_pinhole(key)) [[unlikely]]
    forget_pinhole(flow);
  if (more.host == kNoHost) return;
  if constexpr (kTranslates) {
    mappings_.remove_peer(key, flow);
    if (flow.holds_mapping) {
      mappings_.leave({more.host, key}, mapping, key, hosts_[more.host], flow.external,
                      more.keeps_mapping_open);
    }
  }
  hosts_.remove_flow(more.host);
}

// For a flow that took its share, and then found no slot. It is given a copy of the Opening, so
// that the caller's can stay in registers.
template <class Ip>
[[gnu::noinline]] void Flows<Ip>::leave_host(const Key& key, HostId host, const Opening& opening) {
  if (host == kNoHost) return;
  if constexpr (kTranslates) {
    if (opening.binding == Binding::mapping) {
      const Mappings::Name name(host, key);
      mappings_.leave(name, mappings_.hash(name), key, hosts_[host], opening.external,
                      opening.direction == Direction::outbound);
    }
  }
  hosts_.remove_flow(host);
}

// ---- Pinholes

template <class Ip>
Service& Flows<Ip>::service(const Flow& flow) const {
  if (!details(flow).has_service) services_[flow.id] = {};
  details(flow).has_service = true;
  return services_[flow.id];
}

template <class Ip>
[[gnu::noinline]] DropReason Flows<Ip>::open_pinhole(const Key& key, Opening& opening,
                                                     const Pinhole& pinhole, Standing standing,
                                                     std::chrono::seconds lifetime, Slot& slot) {
  opening.hairpin = context_.policy->find_public(key.remote) != nullptr;
  const DropReason refusal = open(key, table_.hash(key), opening, slot);
  if (refusal != DropReason::none) return refusal;
  table_.refresh(slot, lifetime_of(lifetime, context_.now));
  make_pinhole(slot, pinhole, standing);
  note_start(slot);
  return DropReason::none;
}

// A lease never gives way, so it waits in no queue, and its links can list its host's leases.
template <class Ip>
void Flows<Ip>::make_pinhole(Slot slot, const Pinhole& pinhole, Standing standing) {
  Flow& flow = table_.value(slot);
  changed(table_.key(slot), flow, standing);
  service(flow).pinhole = pinhole;
  ++pinholes_;
  if (!pinhole.is_lease()) return;
  ++leases_;
  hosts_.limits(details(flow).host).leases.push(flow.id, table_links());
}

template <class Ip>
[[gnu::noinline]] void Flows<Ip>::forget_pinhole(const Flow& flow) {
  --pinholes_;
  if (!services_[flow.id].pinhole.is_lease()) return;
  --leases_;
  hosts_.limits(details(flow).host).leases.remove(flow.id, table_links());
}

// The narrowest comes first.
template <class Ip>
[[gnu::noinline]] Slot Flows<Ip>::find_pinhole(const Key& key, Direction opener) {
  Key wanted = key;
  wanted.query = Direction::inbound;
  if (pinholes_ == 0 || !is_pinhole(wanted) || key.realm() != Realm::transit) return kNoSlot;
  const auto find = [&] {
    const Slot slot = table_.find(wanted);
    return slot != kNoSlot && recheck(slot) ? slot : kNoSlot;
  };
  if (opener == Direction::outbound) {
    wanted.inside_port = {};
    return pinholes_ != leases_ ? find() : kNoSlot;
  }
  Slot slot = leases_ != 0 ? find() : kNoSlot;
  wanted.remote_port = {};
  if (slot == kNoSlot && pinholes_ != leases_) slot = find();
  wanted.remote = {};
  return slot == kNoSlot && leases_ != 0 ? find() : slot;
}

// ---- Standing

template <class Ip>
[[gnu::flatten]] void Flows<Ip>::note_packet(Slot slot, const Key& key, Flow& flow,
                                             Protocol protocol, Direction direction) {
  if (direction != flow.direction) flow.answered = true;
  const TcpPhase phase = flow.tcp.phase();
  const uint16_t lifetime = context_.lifetimes.of(protocol, phase);
  // The first FIN, for one, leaves a routine flow as it was.
  if (protocol != Protocol::tcp || phase != TcpPhase::established || !flow.routine)
    update_standing(slot, key, flow,
                    protocol == Protocol::tcp ? tcp_standing(key, flow, phase)
                                              : standing_after(key, flow, direction),
                    lifetime);
  table_.refresh(slot, lifetime);
  if (context_.sharing != nullptr) [[unlikely]]
    share_progress(slot, key, flow);
}

// Call this before the flow's timer starts again.
template <class Ip>
void Flows<Ip>::update_standing(Slot slot, const Key& key, Flow& flow, Standing standing,
                                uint16_t lifetime) {
  // A one-way stream is never answered. It goes to the back of its queue once in each tick.
  if (standing != Standing::finished && standing != Standing::live && standing == flow.standing &&
      table_.remaining(slot) != lifetime) [[unlikely]] {
    requeue(key, flow);
  }
  if (standing != flow.standing || standing == Standing::live) changed(key, flow, standing);
}

template <class Ip>
Standing Flows<Ip>::tcp_standing(const Key& key, const Flow& flow, TcpPhase phase) const {
  const bool outbound = trust_in(key.realm(), flow.direction) == Direction::outbound;
  if (phase == TcpPhase::closing) return Standing::finished;
  if (phase == TcpPhase::established || (outbound && flow.answered)) return Standing::live;
  if (details(flow).spliced) return Standing::live;  // its client has completed a handshake
  return outbound || flow.two_openers ? Standing::unanswered : Standing::unproven;
}

// For any other protocol, after a packet that went this way.
template <class Ip>
Standing Flows<Ip>::standing_after(const Key& key, const Flow& flow, Direction direction) const {
  const bool outbound = trust_in(key.realm(), flow.direction) == Direction::outbound;
  if (!flow.answered) return outbound ? Standing::unanswered : Standing::unproven;
  const bool is_answer = direction != flow.direction;
  if (is_dns(key, flow.direction)) {
    if (is_answer) return Standing::finished;
    return outbound ? Standing::live : Standing::unproven;
  }
  const bool proven = outbound || !is_answer || flow.standing == Standing::live;
  return proven ? Standing::live : Standing::answered_once;
}

// It keeps its place in its host's count, which it took as an outbound flow.
template <class Ip>
[[gnu::noinline]] void Flows<Ip>::note_opener(Slot slot, Direction direction) {
  Flow& flow = table_.value(slot);
  flow.two_openers = details(flow).midstream = false;
  if (direction == flow.direction) return;
  // `known_peer` means another thing for an inbound flow: that the host talks to its sender.
  if constexpr (kTranslates) mappings_.remove_peer(table_.key(slot), flow);
  flow.direction = direction;
}

template <class Ip>
void Flows<Ip>::note_extras(Slot slot) {
  Flow& flow = table_.value(slot);
  const FlowDetails& more = details(flow);
  flow.has_extras =
      more.on_link || more.outdated || more.spliced || is_helped(flow) || is_stale(flow);
  changed(table_.key(slot), flow, flow.standing);
}

// Calls `action(queue, links_of)` for each queue in which a flow of this standing waits.
template <class Ip>
void Flows<Ip>::for_each_queue(const Key& key, const Flow& flow, Standing standing, auto&& action) {
  const auto in_table = table_links();
  if (!is_dispensable(standing)) {
    if (standing == Standing::live) return;
    action(standing == Standing::unanswered ? unanswered_ : forbidden_, in_table);
    return;
  }
  action(victims_[standing], in_table);
  if (const FlowDetails& more = details(flow); more.in_host_queue) {
    action(hosts_.limits(more.host).victims[standing],
           [this](FlowId id) -> QueueLinks& { return host_links_[id]; });
  }
  // If a reload has taken the address away, its queues have gone with it.
  if (!kTranslates || !flow.holds_mapping || details(flow).in_block) return;
  if (auto space = mappings_.space_at(flow.external.address, key.protocol)) {
    action(space->victims(context_.worker)[standing],
           [this](FlowId id) -> QueueLinks& { return table_.details(id).on_address; });
    space->publish_victims(context_.worker);
  }
}

template <class Ip>
void Flows<Ip>::enqueue(const Key& key, const Flow& flow, Standing standing) {
  if (is_dispensable(standing)) {
    details(flow).in_host_queue =
        context_.policy->has_host_limits() && details(flow).host != kNoHost;
  }
  for_each_queue(key, flow, standing,
                 [&](FlowQueue& queue, auto links) { queue.push(flow.id, links); });
}

template <class Ip>
void Flows<Ip>::dequeue(const Key& key, const Flow& flow, Standing standing) {
  for_each_queue(key, flow, standing,
                 [&](FlowQueue& queue, auto links) { queue.remove(flow.id, links); });
}

template <class Ip>
[[gnu::noinline, gnu::cold]] void Flows<Ip>::requeue(const Key& key, const Flow& flow) {
  dequeue(key, flow, flow.standing);
  enqueue(key, flow, flow.standing);
}

// ---- Ending

template <class Ip>
[[gnu::noinline]] void Flows<Ip>::end(Slot slot) {
  ended(table_.key(slot), table_.value(slot));
  table_.erase(slot);
}

template <class Ip>
void Flows<Ip>::end_everywhere(Slot slot) {
  if (context_.sharing != nullptr)
    stop_sharing(table_.key(slot), table_.value(slot), Ending::killed);
  end(slot);
}

template <class Ip>
void Flows<Ip>::advance() {
  std::array<Ended, kBurstSize> swept;
  size_t count = 0;
  table_.advance(context_.now, [&](const Key& key, const Flow& flow) {
    swept[count].key = key;
    swept[count].flow = flow;
    prefetch(&details(flow));
    if (context_.sharing != nullptr) prefetch(&replica(flow));
    if (++count == swept.size()) ended_all(std::span(swept).first(std::exchange(count, 0)));
  });
  if (count != 0) ended_all(std::span(swept).first(count));
}

// In a batch, because each flow's neighbours, host, mapping and port lie somewhere else in memory.
template <class Ip>
[[gnu::noinline, gnu::flatten]] void Flows<Ip>::ended_all(std::span<const Ended> flows) {
  std::array<Hash, kBurstSize> mappings;
  Mask mapped = 0;
  for (size_t i = 0; i < flows.size(); ++i) {
    const auto& [key, flow] = flows[i];
    const FlowDetails& more = details(flow);
    prefetch(&hosts_[more.host]);
    if (flow.standing != Standing::live) {
      for (const QueueLinks& links : {more.in_table, more.on_address}) {
        prefetch(&table_.details(links.older));
        prefetch(&table_.details(links.newer));
      }
    }
    mappings[i] = mapping_of(key, flow);
    if constexpr (kTranslates) {
      if (!flow.holds_mapping) continue;
      mapped |= Mask{1} << i;
      mappings_.prefetch_bucket(mappings[i], flow.external, key.protocol);
    }
  }
  for_each_bit(mapped, [&](size_t i) { mappings_.prefetch_entry(mappings[i]); });
  for (size_t i = 0; i < flows.size(); ++i) ended(flows[i].key, flows[i].flow, mappings[i]);
}

template <class Ip>
void Flows<Ip>::reclaim_expired() {
  table_.sweep(table_.bucket_count(), on_expiry());
}

template class Flows<Ipv4>;
template class Flows<Ipv6>;

}  // namespace cuckoowall
