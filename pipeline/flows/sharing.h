#pragma once

// The members of Flows that keep the peers' copies of flows up to date. Only flows.cpp includes
// this.
//
// One box is in charge of each flow: the one that last saw a packet of it. Only that box tells the
// others of it, and only when its Stage changes, so a routine packet costs nothing. Their copies'
// timers are held until that box says that the flow has ended, or falls silent.
//
// A copy is *stale*, which sends its packets to `follow_stale`. The first of them puts this box in
// charge, with a later term. So a takeover needs no signal, and two boxes that have both been in
// charge agree afterwards on the later one.

#include "conntrack/tcp_tracker.h"
#include "pipeline/flows/flows.h"

namespace cuckoowall {

// Terms are milliseconds, and compare across the wrap. Each is later than the one it replaces, so a
// wrong clock can only tip the choice between two boxes that did not hear each other.
inline uint32_t term_after(uint32_t term, Time now) {
  const Sequence clock{static_cast<uint32_t>(now.time_since_epoch().count())};
  return std::max<uint32_t>(term == 0 ? clock.value : later({term + 1}, clock).value, 1);
}

inline PublicPort public_port_of(Protocol protocol, const Flow& flow) {
  return {flow.external.address, flow.external.port.value(), protocol};
}

// ---- Telling the peers

// A flood from outside is not shared. Nor is a flow that has finished, since its port can be reused
// at once only if no peer has it. In a block it stays, so that the block has one life on all boxes.
template <class Ip>
Replica::Stage Flows<Ip>::stage_of(const Key& key, const Flow& flow) const {
  using enum Replica::Stage;
  const bool tcp = key.protocol == Protocol::tcp;
  if (is_pinhole(key)) return established;
  if (flow.standing == Standing::unproven) return unshared;
  if (flow.standing != Standing::finished) {
    const bool is_open =
        tcp ? flow.tcp.phase() == TcpPhase::established : flow.standing == Standing::live;
    return is_open ? established : opening;
  }
  const Replica& its = replica(flow);
  if (!its.is_shared()) return unshared;
  if (tcp && flow.tcp.phase() == TcpPhase::closing && !is_over(flow.tcp) && !its.was_relearnt)
    return its.stage;
  return details(flow).in_block ? closed : unshared;
}

template <class Ip>
[[gnu::noinline, gnu::flatten]] void Flows<Ip>::start_sharing(Slot slot) {
  const Flow& flow = table_.value(slot);
  prefetch(&replicas_[table_.next_reused_id()]);
  replica(flow) = Replica{.claimed_in = static_cast<uint16_t>(tick_of(context_.now) - 1),
                          .stage = Replica::Stage::unshared};
  announce(slot, stage_of(table_.key(slot), flow));
}

// Peers may have carried it while this box was down, so its term is an old one.
template <class Ip>
void Flows<Ip>::share_restored(Slot slot) {
  const Key& key = table_.key(slot);
  const Flow& flow = table_.value(slot);
  if (key.realm() == Realm::local) return;
  Replica& its = replica(flow);
  its = Replica{.term = term_after(0, context_.now - std::chrono::days(1)),
                .claimed_in = static_cast<uint16_t>(tick_of(context_.now) - 1),
                .stage = Replica::Stage::established,
                .is_restored = true};
  its.stage = stage_of(key, flow);
  note_told(key, flow, kAllNodes);
  make_stale(slot);
}

// After each packet that counts, unless it is routine.
template <class Ip>
[[gnu::noinline, gnu::flatten]] void Flows<Ip>::share_progress(Slot slot, const Key& key,
                                                               const Flow& flow) {
  const Replica& its = replica(flow);
  if (its.stage == Replica::Stage::none) return;
  const Replica::Stage stage = stage_of(key, flow);
  if (its.is_stale) return follow_stale(slot, stage);
  if (stage != its.stage) announce(slot, stage);
}

// If each direction takes another box, the two would take charge from each other with every packet.
// So each does that only once in a tick.
template <class Ip>
[[gnu::noinline]] void Flows<Ip>::follow_stale(Slot slot, Replica::Stage stage) {
  Replica& its = replica(table_.value(slot));
  const bool tcp = table_.key(slot).protocol == Protocol::tcp;
  const bool relearnt = tcp && its.heard_host && its.heard_remote;
  if (!relearnt && stage == its.stage &&
      its.claimed_in == static_cast<uint16_t>(tick_of(context_.now))) {
    if (its.peer != kNoNode && !its.is_orphan) hold(slot);
    return;
  }
  its.was_relearnt |= relearnt;
  its.is_stale = tcp && !relearnt;
  note_extras(slot);
  take_charge(slot, stage);
}

template <class Ip>
void Flows<Ip>::note_change(Slot slot) {
  if (context_.sharing == nullptr) return;
  const Replica& its = replica(table_.value(slot));
  if (its.is_shared()) take_charge(slot, its.stage);
}

template <class Ip>
[[gnu::noinline]] void Flows<Ip>::take_charge(Slot slot, Replica::Stage stage) {
  const Flow& flow = table_.value(slot);
  Replica& its = replica(flow);
  if (its.peer != kNoNode) {
    ++context_.counters.flows_taken_over;
    restart_timer(slot);
    if (stage == Replica::Stage::unshared) report_end(table_.key(slot), flow, Ending::killed);
  }
  set_peer(its, kNoNode);
  its.term = term_after(its.term, context_.now);
  its.claimed_in = tick_of(context_.now);
  announce(slot, stage);
}

template <class Ip>
void Flows<Ip>::announce(Slot slot, Replica::Stage stage) {
  const Key& key = table_.key(slot);
  const Flow& flow = table_.value(slot);
  Replica& its = replica(flow);
  const bool was_shared = its.is_shared();
  its.stage = stage;
  if (its.is_shared()) {
    if (!was_shared) its.term = term_after(its.term, context_.now);
    report_update(slot, context_.sharing->peers.connected, false);
  } else if (was_shared) {
    report_end(key, flow, Ending::over);
    if (flow.holds_mapping) PeerPorts(context_).ask_if_let_go(public_port_of(key.protocol, flow));
  }
}

template <class Ip>
void Flows<Ip>::report_update(Slot slot, NodeSet to, bool copied) {
  if (to.empty()) return;
  const Key& key = table_.key(slot);
  const Flow& flow = table_.value(slot);
  const uint32_t term = replica(flow).term;
  note_told(key, flow, to);
  if (details(flow).has_service || details(flow).spliced || is_nat64(context_, key)) [[unlikely]] {
    context_.sharing->report([&] {
      return sync_report::Update<FlowInfo>{describe_without_rule(slot), term, to, copied};
    });
  } else {
    context_.sharing->report(
        [&] { return sync_report::Update<FlowImage<Ip>>{image_of(slot), term, to, copied}; });
  }
}

template <class Ip>
void Flows<Ip>::report_end(const Key& key, const Flow& flow, Ending why) {
  const NodeSet to = context_.sharing->peers.connected;
  if (to.empty()) return;
  context_.sharing->report([&] {
    sync_report::End end{tuple_of(key), flow.external.address, to, why};
    if (is_nat64(context_, key)) end.tuple.inside = real_endpoint(context_, key);
    return end;
  });
}

template <class Ip>
void Flows<Ip>::note_told(const Key& key, const Flow& flow, NodeSet peers) const {
  if (flow.holds_mapping) PeerPorts(context_).note_told(public_port_of(key.protocol, flow), peers);
}

// Call it before the flow gives back its port. A second call does nothing.
template <class Ip>
[[gnu::noinline]] void Flows<Ip>::stop_sharing(const Key& key, const Flow& flow, Ending why) {
  Replica& its = replica(flow);
  if (its.is_shared() && (its.peer == kNoNode || why == Ending::killed)) report_end(key, flow, why);
  if (its.has_rival) context_.sharing->report([] { return sync_report::CopiesNeeded{}; });
  set_peer(its, kNoNode);
  its = {};
}

// ---- Holding copies

template <class Ip>
void Flows<Ip>::set_peer(Replica& replica, Node peer) {
  peer_flows_ += int{peer != kNoNode} - int{replica.peer != kNoNode};
  replica.has_rival &= replica.peer == peer;
  replica.peer = peer;
  replica.is_orphan = replica.is_restored = false;
}

template <class Ip>
void Flows<Ip>::make_stale(Slot slot) {
  Replica& its = replica(table_.value(slot));
  its.is_stale = true;
  its.heard_host = its.heard_remote = false;
  note_extras(slot);
}

// The hourly full copy holds it again. A pinhole's timer runs on, since packets never restart it.
template <class Ip>
void Flows<Ip>::hold(Slot slot) {
  if (!is_pinhole(table_.key(slot))) table_.refresh(slot, Ticks(std::chrono::hours(25)).count());
}

// As if a packet had just passed, which for all that this box knows is so.
template <class Ip>
void Flows<Ip>::restart_timer(Slot slot) {
  const Key& key = table_.key(slot);
  if (is_pinhole(key)) return;
  const uint16_t lifetime = context_.lifetimes.of(key.protocol, table_.value(slot).tcp.phase());
  table_.refresh(slot, std::min<uint16_t>(lifetime, table_.remaining(slot)));
}

// With an earlier term, so that the box that was in charge wins if it comes back.
template <class Ip>
void Flows<Ip>::adopt(Slot slot) {
  Replica& its = replica(table_.value(slot));
  set_peer(its, kNoNode);
  its.term = its.term == 1 ? ~0U : its.term - 1;
}

// Whether what a peer says of a flow takes the place of what this box has.
template <class Ip>
bool Flows<Ip>::gives_way(Slot slot, const FlowInfo& info, uint32_t term) {
  Replica& its = replica(table_.value(slot));
  if (its.peer == info.peer || its.is_orphan || its.is_restored || its.term == 0) return true;
  const Node holder = its.peer != kNoNode ? Node(its.peer) : context_.sharing->self;
  if (term != its.term ? Sequence{its.term} <= Sequence{term} : info.peer < holder) return true;
  if (its.peer != kNoNode) {
    its.has_rival = true;
    return false;
  }
  // The loser may still have seen the later packets, and may not have heard of this box's term.
  make_stale(slot);
  if (its.is_shared()) {
    report_update(slot, NodeSet::of(info.peer), true);
  } else {
    report_end(table_.key(slot), table_.value(slot), Ending::killed);
  }
  return false;
}

// Returns false if the flow must be made anew.
template <class Ip>
bool Flows<Ip>::update(Slot slot, const FlowInfo& info) {
  Flow& flow = table_.value(slot);
  if (flow.holds_mapping != info.mapped ||
      (kTranslates && flow.external.unpacked() != info.external))
    return false;
  if (info.pinhole) {
    if (service(flow).pinhole.use != info.pinhole->use) return false;
    service(flow).pinhole = *info.pinhole;
    table_.refresh(slot, lifetime_of(info.time_left, context_.now));
    return true;
  }
  if (flow.direction != info.direction) return false;
  flow.tcp = info.tcp;
  flow.answered = info.answered;
  restore_extras(slot, info);
  return true;
}

template <class Ip>
Restored Flows<Ip>::learn(const FlowInfo& info, uint32_t term, bool copied) {
  if (info.tuple.realm == Realm::local || info.standing == Standing::forbidden ||
      info.tuple.is_pinhole() != info.pinhole.has_value()) {
    return Restored::denied;
  }
  const Key key = key_of<Ip>(info.tuple);
  Slot slot = table_.find(key);
  if (slot != kNoSlot && !recheck(slot)) slot = kNoSlot;
  bool is_more_recent = false;
  if (slot != kNoSlot) {
    const Flow& flow = table_.value(slot);
    if (flow.standing == Standing::forbidden) return Restored::denied;
    if (!gives_way(slot, info, term)) return Restored::yes;
    const bool was_in_charge = replica(flow).peer == kNoNode && replica(flow).is_shared();
    // After a split, the box with the later term need not be the one with the later packet.
    is_more_recent = was_in_charge && copied && !info.pinhole && info.standing == flow.standing &&
                     Ticks(table_.remaining(slot) - 2) > info.time_left;
    if (!update(slot, info)) {
      end(std::exchange(slot, kNoSlot));
      is_more_recent = false;
    } else if (was_in_charge && !is_more_recent) {
      report_end(key, flow, Ending::over);
    }
  }
  if (slot == kNoSlot) {
    const Restored result = restore(info, slot);
    if (slot == kNoSlot) return result;
    ++context_.counters.flows_learnt;
    replica(table_.value(slot)) =
        Replica{.claimed_in = static_cast<uint16_t>(tick_of(context_.now) - 1)};
  }
  const Flow& flow = table_.value(slot);
  Replica& its = replica(flow);
  its.term = std::max(term, 1U);
  its.stage = Replica::Stage::established;
  its.stage = std::max(stage_of(key, flow), Replica::Stage::opening);
  note_told(key, flow, kAllNodes);
  make_stale(slot);
  if (is_more_recent) {
    take_charge(slot, its.stage);
  } else {
    set_peer(its, info.peer);
    hold(slot);
  }
  return Restored::yes;
}

template <class Ip>
void Flows<Ip>::forget(const Tuple& tuple, Node peer, Ending why) {
  const Slot slot = table_.find(key_of<Ip>(tuple));
  if (slot == kNoSlot || !recheck(slot)) return;
  Replica& its = replica(table_.value(slot));
  if (its.peer != peer) its.has_rival = false;
  if (why == Ending::killed ? its.stage == Replica::Stage::none : its.peer != peer) return;
  if (why != Ending::handed_over) return end(slot);
  restart_timer(slot);
  adopt(slot);
  announce(slot, its.stage);
}

// ---- Going over all the flows

// It goes by FlowId, so that it misses no flow that the table moves meanwhile. Each stage of a
// batch reads the memory that the one before it asked for.
template <class Ip>
bool Flows<Ip>::walk(FlowId& cursor, size_t& budget, auto&& wants, auto&& visit) {
  constexpr size_t kIdsPerFlow = 32;  // passing over an id costs far less than visiting a flow
  while (cursor < table_.highest_id() && budget != 0) {
    std::array<FlowId, kBurstSize> ids;
    const size_t most = std::min(budget, ids.size());
    size_t count = 0;
    for (size_t seen = 0; cursor < table_.highest_id() && count < most && seen < most * kIdsPerFlow;
         ++seen) {
      const Replica& its = replicas_[++cursor];
      if (its.stage == Replica::Stage::none || !wants(its)) continue;
      ids[count++] = cursor;
      table_.prefetch_bucket_of(cursor);
    }
    for (const FlowId id : std::span(ids).first(count)) table_.prefetch_entry_of(id);
    for (const FlowId id : std::span(ids).first(count)) {
      if (replicas_[id].stage == Replica::Stage::none) continue;
      const Slot slot = table_.slot_of(id);
      if (table_.remaining(slot) != 0 && recheck(slot)) visit(slot);
    }
    budget -= most;
  }
  return cursor < table_.highest_id();
}

template <class Ip>
bool Flows<Ip>::copy_some(const sync_order::StartCopy& copy, FlowId& cursor, size_t& budget) {
  const auto wants = [&](const Replica& its) {
    return its.peer != copy.peer && (copy.with_restored || !its.is_restored);
  };
  return walk(cursor, budget, wants, [&](Slot slot) {
    const Flow& flow = table_.value(slot);
    Replica& its = replica(flow);
    its.is_restored = false;
    if (its.is_shared() && its.peer == kNoNode) {
      report_update(slot, NodeSet::of(copy.peer), true);
    } else if (flow.holds_mapping) {
      PeerPorts(context_).copy_unshared(public_port_of(table_.key(slot).protocol, flow), copy.peer);
    }
  });
}

template <class Ip>
bool Flows<Ip>::pass_some(const sync_order::Pass& pass, FlowId& cursor, size_t& budget) {
  using Step = sync_order::Pass::Step;
  if (peer_flows_ == 0 && !pass.with_restored) return false;
  const auto wants = [&](const Replica& its) {
    if (its.is_restored) return pass.with_restored;
    return pass.peers.contains(its.peer) && its.is_orphan == (pass.step != Step::orphan);
  };
  return walk(cursor, budget, wants, [&](Slot slot) {
    if (pass.step == Step::sweep) return end(slot);
    if (pass.step == Step::adopt) return adopt(slot);
    replica(table_.value(slot)).is_orphan = true;
    restart_timer(slot);
  });
}

}  // namespace cuckoowall
