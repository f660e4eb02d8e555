// The packet path. This file follows a burst from top to bottom:
//
//   burst -> parse -> steer -> one batched lookup -+- hit:  follow -+-> rewrite -> verdict
//                       |                          +- miss: open ---+
//                       +-> another worker's ring
//
// The first three steps are short loops over the whole burst. They decide nothing, and each starts
// the memory reads of the next. `follow`, `open` and the rewrite are in flows/flow_path.h.

#include "pipeline/parts.h"

namespace cuckoowall {
namespace {

constexpr Mask bit(size_t position) { return Mask{1} << position; }

// The bits of `mask` below the lowest bit of `stops`.
constexpr Mask before_first(Mask mask, Mask stops) { return mask & ((stops & -stops) - 1); }

}  // namespace

void Pipeline::process(std::span<Packet> burst, Time now) {
  Parts& parts = *parts_;
  parts.begin(now);
  if (!burst.empty()) {
    const Burst found = parts.look_up(burst);
    for (const size_t i : SetBits(found.foreign)) burst[i].verdict = Verdict::hand_off;
    parts.context.counters[Verdict::hand_off] += std::popcount(found.foreign);

    // Nothing that another packet does can change what happens to one of a routine flow, so those
    // go first. A fragment may be part of any flow, so nothing overtakes one.
    const Mask own = cuckoopp::first_n(burst.size()) & ~found.foreign;
    const Mask early = before_first(found.hits, found.fragments);
    const Mask done = parts.follow_routine_flows(found, parts.v4, early) |
                      parts.follow_routine_flows(found, parts.v6, early);
    for (const size_t i : SetBits(own & ~done)) parts.settle(i);
  }
  parts.end(burst);
}

size_t Pipeline::process_until_hand_off(std::span<Packet> burst, Time now) {
  Parts& parts = *parts_;
  parts.begin(now);
  const Burst found = parts.look_up(burst);
  size_t taken = 0;
  for (bool handed_off = false; taken < burst.size() && !handed_off; ++taken) {
    const Mask hit = found.hits & bit(taken);
    if ((found.foreign & bit(taken)) != 0) {
      parts.descriptors[taken].decision.reset();
      parts.conclude(burst[taken], parts.settle_alone(parts.descriptors[taken]));
    } else if ((parts.follow_routine_flows(found, parts.v4, hit) |
                parts.follow_routine_flows(found, parts.v6, hit)) == 0) {
      parts.settle(taken);
    }
    handed_off = burst[taken].verdict == Verdict::hand_off;
  }
  parts.end(burst);
  return taken;
}

void Pipeline::Parts::begin(Time now) {
  held.clear_released();
  replier.clear();
  if (now <= context.now) return;
  context.now = now;
  context.lifetimes = {context.config().timeouts, now};
  for_both_versions([](auto& version) { version.flows.advance(); });
  held.drop_held_before(now - kFragmentTimeout);
  proxy.repeat_calls();
}

Burst Pipeline::Parts::look_up(std::span<Packet> packets) {
  Burst burst = parse(packets);
  for_both_versions([&](auto& version) {
    if (version.packets == 0) return;
    steer(burst, version);
    look_up(burst, version);
  });
  return burst;
}

// ---- Parse: a descriptor for each packet, and a key for each that can have a flow

[[gnu::noinline, gnu::flatten]] Burst Pipeline::Parts::parse(std::span<Packet> packets) {
  Burst burst;
  const bool batching = setup.batching == Batching::on;
  for (size_t i = 0; i < packets.size(); ++i) {
    Packet& packet = packets[i];
    Descriptor& descriptor = descriptors[i];
    if (batching && packet.detours == 0 && parse_common(packet.bytes(), descriptor.view))
        [[likely]] {
      descriptor.start(packet);
      burst.udp |= Mask{descriptor.view.transport == Transport::udp} << i;
    } else if (parse_uncommon(packet, descriptor)) {
      burst.udp |= Mask{descriptor.view.transport == Transport::udp} << i;
      burst.portless |= Mask{descriptor.view.transport > Transport::udp} << i;
    } else {
      burst.keyless |= bit(i);
      burst.fragments |= Mask{!descriptor.decision} << i;
      continue;
    }
    descriptor.view.family == Family::ipv4 ? add_key<Ipv4>(burst, i) : add_key<Ipv6>(burst, i);
  }
  v4.packets = cuckoopp::first_n(packets.size()) & ~(burst.ipv6 | burst.keyless);
  v6.packets = burst.ipv6;
  return burst;
}

// Returns whether the packet is to take part in the batched lookup.
[[gnu::noinline]] bool Pipeline::Parts::parse_uncommon(Packet& packet, Descriptor& descriptor) {
  descriptor.decision = parse_and_screen(*context.policy, packet, descriptor);
  return !descriptor.decision && !descriptor.view.is_fragment() &&
         (packet.detours & detour::kWantsPort) == 0 && setup.batching == Batching::on;
}

template <class Ip>
void Pipeline::Parts::add_key(Burst& burst, size_t position) {
  Descriptor& descriptor = descriptors[position];
  FlowKey<Ip>& key = version<Ip>().keys[position];
  if constexpr (Ip::kFamily == Family::ipv6) burst.ipv6 |= bit(position);
  if (descriptor.direction == Direction::inbound) burst.inbound |= bit(position);
  make_key(descriptor, key);
}

// ---- Steer: the inside endpoint of each inbound packet, and the worker that owns each flow

template <class Ip>
[[gnu::noinline, gnu::flatten]] void Pipeline::Parts::steer(Burst& burst, Version<Ip>& version) {
  if constexpr (Ip::kFamily == Family::ipv4) {
    const PublicMap& map = context.public_map();
    const Pool& pool = *mappings.pool();
    Mask pooled = version.packets & burst.inbound;
    Mask unmapped = 0;
    for (const size_t i : SetBits(pooled)) {
      if (locate_host(map, pool, descriptors[i], version.keys[i])) continue;
      pooled ^= bit(i);
      unmapped |= Mask{descriptors[i].bound.binding == Binding::none} << i;
    }
    for (const size_t i : SetBits(pooled)) {
      unmapped |= Mask{!read_port(descriptors[i], version.keys[i])} << i;
    }
    for (const size_t i : SetBits(unmapped)) version.slots[i] = kNoSlot;
    burst.unmapped = unmapped;
  }
  const Steering& steering = context.policy->steering();
  if (steering.workers() == 1) return;
  // Without RSS any worker may get a packet, so there is no branch on whose it is.
  const uint8_t self = context.worker;
  Mask foreign = 0;
  for (const size_t i : SetBits(version.packets & ~burst.unmapped)) {
    const uint8_t owner = steering.owner_of(version.keys[i].inside, version.keys[i].remote);
    descriptors[i].packet->owner = owner;
    foreign |= Mask{owner != self} << i;
  }
  burst.foreign |= foreign;
}

// ---- One batched lookup

template <class Ip>
[[gnu::noinline, gnu::flatten]] void Pipeline::Parts::look_up(Burst& burst, Version<Ip>& version) {
  const FlowTable<Ip>& table = version.flows.table();
  const Mask wanted = version.packets & ~(burst.unmapped | burst.foreign);
  const Hash* hashes = version.hashes.data();
  Slot* slots = version.slots.data();
  table.hash_batch(version.keys.data(), std::bit_width(wanted), version.hashes.data());
  table.fetch_buckets(hashes, wanted);
  const Mask hits =
      table.search_secondaries(hashes, table.search_primaries(hashes, wanted, slots), slots);
  version.version = table.version();
  burst.hits |= hits;
  // Inbound misses are mostly unsolicited, and open nothing.
  if (const Mask openings = wanted & ~hits & ~burst.inbound) {
    version.flows.prefetch_openings(version.keys.data(), hashes, openings);
  }
}

// ---- Follow, in the quick case

// Forwards those of `which` that are routine packets of routine flows, and returns them.
template <class Ip>
Mask Pipeline::Parts::follow_routine_flows(const Burst& burst, Version<Ip>& version, Mask which) {
  using enum Direction;
  which &= version.packets & ~burst.portless;
  if (which == 0) return 0;
  // Each protocol and direction has its own loop, so that a mix costs no mispredicted branches.
  // Datagrams may go in any order. The two directions of a TCP connection must keep theirs.
  Mask done = 0;
  Mask interrupted = 0;
  const Mask udp = which & burst.udp;
  done |= follow_run<Transport::udp, outbound>(version, udp & ~burst.inbound, interrupted);
  done |= follow_run<Transport::udp, inbound>(version, udp & burst.inbound, interrupted);
  for (Mask tcp = which & ~burst.udp; tcp != 0;) {
    const Mask out = before_first(tcp, tcp & burst.inbound);
    tcp ^= out;
    const Mask in = before_first(tcp, tcp & ~burst.inbound);
    tcp ^= in;
    done |= follow_run<Transport::tcp, outbound>(version, out, interrupted);
    done |= follow_run<Transport::tcp, inbound>(version, in, interrupted);
  }
  for (const size_t i : SetBits(interrupted)) {
    version.flows.table().value(version.slots[i]).routine = true;
  }
  context.counters[Verdict::forward] += std::popcount(done);
  return done;
}

// A flow that has a packet with more to it, such as a FIN, is `interrupted`: it stops being routine
// for the moment, so that its later packets do not overtake that one.
template <Transport kTransport, Direction kDirection, class Ip>
[[gnu::noinline, gnu::flatten]] Mask Pipeline::Parts::follow_run(Version<Ip>& version, Mask run,
                                                                 Mask& interrupted) {
  if (run == 0) return 0;
  constexpr Protocol kProtocol = kTransport == Transport::tcp ? Protocol::tcp : Protocol::udp;
  FlowTable<Ip>& table = version.flows.table();
  const uint16_t lifetime = context.lifetimes.of(kProtocol, TcpPhase::established);
  const Hop hop = context.policy->hop(egress_for(kDirection));
  const bool epoch = context.epoch;
  for (const size_t i : SetBits(run)) {
    const Slot slot = version.slots[i];
    Flow& flow = table.value(slot);
    if (!flow.routine || flow.epoch != epoch || table.key(slot) != version.keys[i]) [[unlikely]] {
      run ^= bit(i);
    } else if (!follow_routine<kTransport, kDirection>(descriptors[i], version.keys[i], flow, hop))
        [[unlikely]] {
      run ^= bit(i);
      interrupted |= bit(i);
      flow.routine = false;
    } else {
      table.refresh(slot, lifetime);
      descriptors[i].packet->verdict = Verdict::forward;
      descriptors[i].packet->egress = egress_for(kDirection);
    }
  }
  return run;
}

// ---- Follow or open, for every other packet, in order

void Pipeline::Parts::settle(size_t position) {
  Descriptor& descriptor = descriptors[position];
  if ((v4.packets & bit(position)) != 0) {
    conclude(*descriptor.packet, settle(v4, position));
  } else if ((v6.packets & bit(position)) != 0) {
    conclude(*descriptor.packet, settle(v6, position));
  } else {
    conclude(*descriptor.packet, settle_alone(descriptor));
    settle_woken_fragments();
  }
}

// The burst's lookup holds, unless an earlier packet has opened or ended a flow that bears on it.
template <class Ip>
Decision Pipeline::Parts::settle(Version<Ip>& version, size_t position) {
  Descriptor& descriptor = descriptors[position];
  FlowKey<Ip>& key = version.keys[position];
  const FlowTable<Ip>& table = version.flows.table();
  Slot slot = version.slots[position];
  const bool hit = table.holds(slot, key);
  if (table.version() != version.version && descriptor.direction == Direction::inbound &&
      !(hit && is_addressed_to<Ip>(table.value(slot), descriptor, Direction::inbound))) {
    return version.path.look_up_and_settle(descriptor, key);  // its port may have changed hands
  }
  if (!hit && (slot != kNoSlot || table.version() != version.version)) {
    slot = table.find(key, version.hashes[position]);
  }
  return version.path.follow_or_open(descriptor, key, version.hashes[position], slot);
}

// For a packet that took no part in the batched lookup.
[[gnu::noinline]] Decision Pipeline::Parts::settle_alone(Descriptor& descriptor) {
  if (descriptor.decision) return *descriptor.decision;
  return visit_address(descriptor.view.source(), [&]<class Ip>(Ip) {
    FlowPath<Ip>& path = version<Ip>().path;
    if (descriptor.view.is_fragment()) return fragments.settle(path, descriptor);
    FlowKey<Ip> key;
    return path.look_up_and_settle(descriptor, key);
  });
}

// ---- The verdict

void Pipeline::Parts::conclude(Packet& packet, Decision decision) {
  if (decision.verdict == Verdict::forward && packet.egress == packet.ingress) [[unlikely]] {
    decision = turn_round(packet);
  }
  context.counters.conclude(packet, decision);
}

// A hairpin takes two passes: it is translated as if it left, and then comes in like any packet
// from outside (RFC 4787 REQ-9).
[[gnu::noinline]] Decision Pipeline::Parts::turn_round(Packet& packet) {
  Decision decision = Verdict::forward;
  if (!packet.is_hairpin()) {
    packet.detours = detour::kHairpin;
    Descriptor descriptor;
    parse_uncommon(packet, descriptor);
    decision = settle_alone(descriptor);
  }
  if (decision.verdict == Verdict::forward && !context.policy->is_router()) {
    auto& ethernet = header_at<EthernetHeader>(packet.data);
    std::swap(ethernet.source, ethernet.destination);
  }
  return decision;
}

void Pipeline::Parts::settle_woken_fragments() {
  while (held.has_woken()) {
    Packet packet = held.take_woken();
    Descriptor descriptor;
    parse_uncommon(packet, descriptor);
    conclude(packet, settle_alone(descriptor));
    if (packet.verdict != Verdict::held) held.release(packet);
  }
}

// After a reload, the idle flows are checked against the new rules a few at a time.
void Pipeline::Parts::end(std::span<Packet> packets) {
  if (!v4.flows.is_rechecking() && !v6.flows.is_rechecking()) return;
  if (context.events != nullptr && context.events->is_congested()) return;
  for_both_versions(
      [&](auto& version) { version.flows.recheck_some(packets.empty() ? 1024 : 16); });
}

std::optional<uint8_t> Pipeline::owner_of(Packet packet) const {
  const Policy& policy = *parts_->context.policy;
  Descriptor descriptor;
  if (parse_and_screen(policy, packet, descriptor)) return {};
  if (descriptor.view.is_fragment()) return Fragments::worker_for(policy, descriptor);
  return visit_address(descriptor.view.source(), [&]<class Ip>(Ip) {
    FlowKey<Ip> key;
    return cuckoowall::steer(policy, *parts_->mappings.pool(), descriptor, key);
  });
}

std::span<Packet> Pipeline::released() { return parts_->held.released(); }

std::span<const Reply> Pipeline::replies() const { return parts_->replier.replies(); }

}  // namespace cuckoowall
