// The packet path. This file follows a burst from top to bottom:
//
//   burst -> parse -> steer -> one batched lookup -+- hit:  follow -+-> rewrite -> verdict
//                       |                          +- miss: open ---+
//                       +-> another worker's ring
//
// The first three steps are short loops over the whole burst. They decide nothing, and each starts
// the memory reads of the next. `follow`, `open` and the rewrite are in flows/flow_path.h. NAT64
// adds a step at each end, which are in nat64_steps.cpp.
//
// Local structures on this path are not const, because GCC 12 would then keep them in memory.

#include "pipeline/parts.h"

namespace cuckoowall {
namespace {

struct Way {
  const Hop* hop;
  InterfaceId egress;
  NextHopId next_hop = NextHopId::unset;
};

// A dead gateway gives a hop that no packet fits, like no route at all, so `follow` deals with
// both.
template <Direction kDirection, class Ip>
[[gnu::noinline]] Way choose_way(const Context& context, const FlowKey<Ip>& key, Uplink uplink,
                                 Routes::Match match) {
  const NextHopId id = Topology(context).next_hop(key, kDirection, uplink, match);
  const NextHop& next = (*context.routes)[id];
  return {next.alive ? &next.hop : &(*context.routes)[NextHopId::no_route].hop, next.interface, id};
}

// Finishes a route lookup. Most routes have one next hop, and leave nothing to choose.
template <Direction kDirection, class Ip>
Way quick_way(const Context& context, const PerSide<const Route*>& routes, const FlowKey<Ip>& key,
              const Flow& flow, typename PrefixMap<Ip>::Walk walk) {
  const Routes::Match match{PrefixMap<Ip>::finish(address_ahead(key, kDirection), walk)};
  const Route& route = routes[side_ahead(key, kDirection)][match.route()];
  const bool is_free = kDirection == Direction::inbound || flow.pin == Pin::none ||
                       flow.uplink().interface == route.interface;
  if (route.only != NextHopId::unset && is_free) [[likely]]
    return {&route.hop, route.interface, route.only};
  return choose_way<kDirection>(context, key, flow.uplink(), match);
}

}  // namespace

void Pipeline::process(std::span<Packet> burst, Time now) {
  Parts& parts = *parts_;
  parts.begin(now);
  if (!burst.empty()) {
    Burst found = parts.look_up(burst);
    for (const size_t i : SetBits(found.foreign)) burst[i].verdict = Verdict::hand_off;
    parts.context.counters[Verdict::hand_off] += std::popcount(found.foreign);

    // Nothing that another packet does can change what happens to one of a routine flow, so those
    // go first.
    const Mask own = cuckoopp::first_n(burst.size()) & ~found.foreign;
    const Mask early = before_first(found.hits, found.barriers);
    const Mask done = parts.follow_routine_flows<Ipv4>(found, early) |
                      parts.follow_routine_flows<Ipv6>(found, early);
    if (own != done) parts.settle(found, own & ~done);
  }
  parts.end(burst);
}

size_t Pipeline::process_until_hand_off(std::span<Packet> burst, Time now) {
  Parts& parts = *parts_;
  parts.begin(now);
  Burst found = parts.look_up(burst);
  size_t taken = 0;
  for (bool handed_off = false; taken < burst.size() && !handed_off; ++taken) {
    const Mask hit = found.hits & bit(taken);
    if ((found.foreign & bit(taken)) != 0) {
      parts.conclude(burst[taken], parts.parse_and_settle(burst[taken]));
    } else if ((parts.follow_routine_flows<Ipv4>(found, hit) |
                parts.follow_routine_flows<Ipv6>(found, hit)) == 0) {
      parts.settle(found, bit(taken));
    }
    handed_off = burst[taken].verdict == Verdict::hand_off;
  }
  parts.end(burst.first(taken));
  return taken;
}

void Pipeline::Parts::begin(Time now) {
  held.clear_released();
  replier.clear();
  if (now > context.now) advance_clock(now);
}

void Pipeline::Parts::advance_clock(Time now) {
  if (context.now == Time{}) context.started = now;
  context.now = now;
  context.lifetimes = {context.config().timeouts, now};
  for_both_versions([](auto& version) { version.flows.advance(); });
  held.drop_held_before(now - kFragmentTimeout);
  proxy.repeat_calls();
  if (context.policy->has_pcp()) port_control.tick();
  if (context.policy->has_blocks()) remind_of_blocks();
}

Burst Pipeline::Parts::look_up(std::span<Packet> packets) {
  Burst burst = parse(packets);
  for_both_versions([&](auto& version) {
    if (version.packets == 0) return;
    if (context.policy->checks_sources()) [[unlikely]]
      check_sources(burst, version);
    steer(burst, version);
    look_up(burst, version);
  });
  return burst;
}

// ---- Parse: a key for each packet that can have a flow

Burst Pipeline::Parts::parse(std::span<Packet> packets) {
  Burst burst{.packets = packets.data()};
  const Mask all = cuckoopp::first_n(packets.size());
  v4.packets = v6.packets = 0;
  if (setup.batching == Batching::on) [[likely]] {
    // A loop for each version is a dozen instructions shorter than one for both.
    parse_common<Ipv4>(burst, cuckoopp::FirstN(packets.size()));
    if (v4.packets != all) parse_common<Ipv6>(burst, SetBits(all ^ v4.packets));
  }
  Mask uncommon = burst.uncommon = all ^ v4.packets ^ v6.packets;
  if (nat64) [[unlikely]]
    uncommon = enter_nat64(burst);
  for (const size_t i : SetBits(uncommon)) parse_uncommon(burst, i);
  return burst;
}

// Takes the common packets of one IP version from among `positions`.
template <class Ip>
[[gnu::noinline, gnu::flatten]] void Pipeline::Parts::parse_common(Burst& burst, auto positions) {
  Version<Ip>& version = this->version<Ip>();
  const Packet* const packets = burst.packets;
  Mask found = positions.mask();
  Mask outbound = 0;
  Mask udp = 0;
  for (const size_t i : positions) {
    const Packet& packet = packets[i];
    uint8_t* network = nullptr;
    if (packet.detours != 0 || !find_common<Ip>(packet.bytes(), network)) [[unlikely]] {
      found ^= bit(i);
      continue;
    }
    networks[i] = network;
    View view = view_of_common<Ip>(network, header_at<IpHeader<Ip>>(network).protocol);
    udp |= Mask{is_odd(view.protocol)} << i;
    if (side_of(packet.ingress) == Side::inside) {
      make_key(view, Direction::outbound, version.keys[i]);
      outbound |= bit(i);
    } else {
      make_key(view, Direction::inbound, version.keys[i]);
    }
  }
  version.packets = found;
  burst.inbound |= found ^ outbound;
  burst.udp |= udp;
}

[[gnu::noinline]] void Pipeline::Parts::parse_uncommon(Burst& burst, size_t position) {
  Packet& packet = burst.packets[position];
  Descriptor& descriptor = descriptors[position];
  const View& view = descriptor.view;
  descriptor.decision = parse_and_screen(context, packet, descriptor);
  if (descriptor.decision) return;
  if (view.transport <= Transport::udp || view.is_fragment()) burst.barriers |= bit(position);
  const Protocol protocol =
      (view.transport == Transport::icmp_error ? descriptor.quote : view).protocol;
  const bool seeks_tunnel = is_tunnel(protocol) && descriptor.direction == Direction::inbound &&
                            context.public_map().has_tunnels();
  if (view.is_fragment() || seeks_tunnel || (packet.detours & detour::kWantsPort) != 0 ||
      descriptor.realm == Realm::local || setup.batching == Batching::off) {
    return;  // it takes no part in the batched lookup
  }
  if (descriptor.direction == Direction::inbound) burst.inbound |= bit(position);
  visit_address(view.source(), [&]<class Ip>(Ip) {
    version<Ip>().packets |= bit(position);
    make_key(descriptor, version<Ip>().keys[position]);
  });
}

// A flow vouches for its packets' addresses, but not for the interface that they come by. So among
// several inside interfaces each packet's source is checked here. Those between two of them also
// get the one key that both directions share.
template <class Ip>
[[gnu::noinline]] void Pipeline::Parts::check_sources(Burst& burst, Version<Ip>& version) {
  const Topology topology(context);
  for (const size_t i : SetBits(version.packets & ~burst.inbound & ~burst.uncommon)) {
    FlowKey<Ip>& key = version.keys[i];
    if (burst.packets[i].from_ipv6) continue;  // NAT64 has checked it
    const InterfaceId ingress = burst.packets[i].ingress;
    const bool internal = context.policy->has_internal() && topology.is_inside(key.remote);
    if (!topology.accepts(ingress, key.inside) ||
        (internal && topology.accepts(ingress, key.remote))) {
      version.packets ^= bit(i);
      burst.uncommon |= bit(i);
      parse_uncommon(burst, i);
    } else if (internal) {
      key.set_scope(Realm::internal);
      if (direction_between(key.inside, key.remote) == Direction::outbound) continue;
      std::swap(key.inside, key.remote);
      std::swap(key.inside_port, key.remote_port);
      burst.inbound |= bit(i);
    }
  }
}

// ---- Steer: the inside endpoint of each inbound packet, and the worker that owns each flow

template <class Ip>
[[gnu::noinline, gnu::flatten]] void Pipeline::Parts::steer(Burst& burst, Version<Ip>& version) {
  if constexpr (Ip::kFamily == Family::ipv4) {
    if (const Mask inbound = version.packets & burst.inbound) locate_hosts(burst, inbound);
  }
  const Steering& steering = context.policy->steering();
  if (steering.workers() == 1) return;
  // Without RSS any worker may get a packet, so there is no branch on whose it is.
  const uint8_t self = context.worker;
  Mask foreign = 0;
  for (const size_t i : SetBits(version.packets & ~burst.unmapped)) {
    const uint8_t owner = steering.owner_of(version.keys[i].inside, version.keys[i].remote);
    burst.packets[i].owner = owner;
    foreign |= Mask{owner != self} << i;
  }
  burst.foreign |= foreign;
}

[[gnu::noinline, gnu::flatten]] void Pipeline::Parts::locate_hosts(Burst& burst, Mask inbound) {
  const Pool& pool = *context.pool;
  const PublicMap::PoolRun& run = context.public_map().pool_run();
  std::array<uint64_t*, kMaxPackets> entries;
  Mask others = inbound & burst.uncommon;
  for_each_bit(inbound ^ others, [&](size_t i) {
    const FlowKey<Ipv4>& key = v4.keys[i];
    const uint32_t index = run.index_of(key.inside);
    const uint32_t port = load<Be32>(&key.inside_port).value() >> 16;  // quicker than as a Be16
    if (!run.maps(index, port)) [[unlikely]] {
      others |= bit(i);
      return;
    }
    entries[i] = locate_port(pool, index, key.protocol, port);
    bounds[i].binding = Binding::mapping;
  });
  Mask pooled = inbound;
  Mask unmapped = 0;
  for (const size_t i : SetBits(others)) {
    entries[i] = locate_host(context.public_map(), pool, v4.keys[i], bounds[i]);
    if (entries[i] != nullptr) continue;
    pooled ^= bit(i);
    unmapped |= Mask{bounds[i].binding == Binding::none} << i;
  }
  for_each_bit(pooled,
               [&](size_t i) { unmapped |= Mask{!read_port(*entries[i], v4.keys[i])} << i; });
  for (const size_t i : SetBits(unmapped)) v4.slots[i] = kNoSlot;
  burst.unmapped = unmapped;
}

// ---- One batched lookup

template <class Ip>
[[gnu::noinline, gnu::flatten]] void Pipeline::Parts::look_up(Burst& burst, Version<Ip>& version) {
  if (Ip::kFamily == Family::ipv4 && nat64) [[unlikely]]
    locate_aliases(burst);
  const FlowTable<Ip>& table = version.flows.table();
  const Mask wanted = version.packets & ~(burst.unmapped | burst.foreign);
  const Hash* hashes = version.hashes.data();
  Slot* slots = version.slots.data();
  table.hash_batch(version.keys.data(), std::bit_width(wanted), version.hashes.data());
  table.fetch_buckets(hashes, wanted);
  if (context.policy->is_routed()) [[unlikely]]
    start_routes(burst, version, wanted);
  const Mask hits =
      table.search_secondaries(hashes, table.search_primaries(hashes, wanted, slots), slots);
  if (context.policy->is_routed()) [[unlikely]]
    advance_routes(version, hits & ~burst.inbound);
  version.version = table.version();
  burst.hits |= hits;
  // Inbound misses are mostly unsolicited, and open nothing.
  if (const Mask openings = wanted & ~hits & ~burst.inbound) {
    version.flows.prefetch_openings(version.keys.data(), hashes, openings);
  }
}

// The route lookups wait for memory together with the flows', step for step.
template <class Ip>
[[gnu::noinline, gnu::flatten]] void Pipeline::Parts::start_routes(const Burst& burst,
                                                                   Version<Ip>& version,
                                                                   Mask which) {
  const PrefixMap<Ip>& inside = context.routes->table<Ip>(Side::inside);
  const PrefixMap<Ip>& outside = context.routes->table<Ip>(Side::outside);
  for (const size_t i : SetBits(which & burst.inbound))
    version.walks[i] = inside.start(version.keys[i].inside);
  for (const size_t i : SetBits(which & ~burst.inbound)) {
    const FlowKey<Ip>& key = version.keys[i];
    version.walks[i] = (key.realm() == Realm::transit ? outside : inside).start(key.remote);
  }
}

// Only the outside's table is so large that this pays.
template <class Ip>
[[gnu::noinline, gnu::flatten]] void Pipeline::Parts::advance_routes(Version<Ip>& version,
                                                                     Mask outbound) {
  for (const size_t i : SetBits(outbound))
    PrefixMap<Ip>::advance(version.keys[i].remote, version.walks[i]);
}

// ---- Follow, in the quick case

// Forwards those of `which` that are routine packets of routine flows, and returns them.
template <class Ip>
Mask Pipeline::Parts::follow_routine_flows(Burst& burst, Mask which) {
  which &= version<Ip>().packets & ~burst.uncommon;
  if (which == 0) return 0;
  burst.passed_over = burst.interrupted = 0;
  context.policy->is_routed() ? follow_runs<true, Ip>(burst, which)
                              : follow_runs<false, Ip>(burst, which);
  for (const size_t i : SetBits(burst.interrupted)) {
    version<Ip>().flows.table().value(version<Ip>().slots[i]).routine = true;
  }
  const Mask done = which ^ burst.passed_over ^ burst.interrupted;
  context.counters[Verdict::forward] += std::popcount(done);
  return done;
}

// Each protocol and direction has its own loop, so that a mix costs no mispredicted branches.
// Datagrams may go in any order. The two directions of a TCP connection must keep theirs.
template <bool kRouted, class Ip>
void Pipeline::Parts::follow_runs(Burst& burst, Mask which) {
  using enum Direction;
  const Mask udp = which & burst.udp;
  if (const Mask out = udp & ~burst.inbound)
    follow_run<kRouted, Protocol::udp, outbound, Ip>(burst, out);
  if (const Mask in = udp & burst.inbound)
    follow_run<kRouted, Protocol::udp, inbound, Ip>(burst, in);
  for (Mask tcp = which ^ udp; tcp != 0;) {
    const Mask out = before_first(tcp, tcp & burst.inbound);
    tcp ^= out;
    const Mask in = before_first(tcp, tcp & ~burst.inbound);
    tcp ^= in;
    if (out != 0) follow_run<kRouted, Protocol::tcp, outbound, Ip>(burst, out);
    if (in != 0) follow_run<kRouted, Protocol::tcp, inbound, Ip>(burst, in);
  }
}

// A flow that has a packet with more to it, such as a FIN, is `interrupted`: it stops being routine
// for the moment, so that its later packets do not overtake that one.
//
// The loop keeps next to nothing in variables, and finds it all from `this` and `burst`. That
// leaves the registers to the window checks, and saves a dozen instructions.
template <bool kRouted, Protocol kProtocol, Direction kDirection, class Ip>
[[gnu::noinline, gnu::flatten]] void Pipeline::Parts::follow_run(Burst& burst, Mask run) {
  Version<Ip>& version = this->version<Ip>();
  FlowTable<Ip>& table = version.flows.table();
  const Hop& only_hop = context.policy->hop(kDirection);
  const PerSide<const Route*> routes = context.routes->routes_by_number();
  for (const size_t i : SetBits(run)) {
    const FlowKey<Ip>& key = table.key(version.slots[i]);
    Flow& flow = table.value(version.slots[i]);
    if (!flow.routine || flow.epoch != context.epoch || key != version.keys[i]) [[unlikely]] {
      burst.passed_over |= bit(i);
      continue;
    }
    const Way way = kRouted ? quick_way<kDirection>(context, routes, key, flow, version.walks[i])
                            : Way{&only_hop, egress_for(kDirection)};
    if (!follow_routine<kDirection>(view_of_common<Ip>(networks[i], kProtocol), key, flow,
                                    *way.hop)) [[unlikely]] {
      burst.interrupted |= bit(i);
      flow.routine = false;
      continue;
    }
    table.refresh(version.slots[i], context.lifetimes.of(kProtocol, TcpPhase::established));
    Packet& packet = burst.packets[i];
    packet.verdict = Verdict::forward;
    packet.reason = DropReason::none;  // with it, these three are one store
    packet.egress = way.egress;
    if (kRouted) packet.next_hop = way.next_hop;
  }
}

// ---- Follow or open, for every other packet, in order

void Pipeline::Parts::settle(const Burst& burst, Mask which) {
  using enum Direction;
  while (which != 0) {
    for_both_versions([&]<class Ip>(Version<Ip>& version) {
      which = settle_run<outbound, Ip>(burst, which, version.packets & ~burst.inbound);
      which = settle_run<inbound, Ip>(burst, which, version.packets & burst.inbound);
    });
    for (const size_t i : SetBits(before_first(which, which & (v4.packets | v6.packets)))) {
      conclude(burst.packets[i], settle_alone(descriptors[i]));
      settle_woken_fragments();
      which ^= bit(i);
    }
  }
}

// Settles the packets at the front of `which` that are `alike`, and returns the rest.
template <Direction kDirection, class Ip>
Mask Pipeline::Parts::settle_run(const Burst& burst, Mask which, Mask alike) {
  const Mask run = before_first(which, which & ~alike);
  if (run != 0) settle_all<kDirection, Ip>(burst, run);
  return which ^ run;
}

// Most TCP segments with a flow are here because they open or close its connection.
template <Direction kDirection, class Ip>
[[gnu::noinline, gnu::flatten]] void Pipeline::Parts::settle_all(const Burst& burst, Mask run) {
  const Mask segments = burst.hits & ~(burst.uncommon | burst.udp);
  for (const size_t i : SetBits(run)) {
    if ((segments & bit(i)) == 0 || !pass_ordinary<kDirection, Ip>(burst.packets[i], i))
      conclude(burst.packets[i], describe_and_settle<kDirection, Ip>(burst, i));
  }
}

// Returns false, and does nothing, if the segment is not ordinary.
template <Direction kDirection, class Ip>
bool Pipeline::Parts::pass_ordinary(Packet& packet, size_t position) {
  Version<Ip>& version = this->version<Ip>();
  FlowTable<Ip>& table = version.flows.table();
  const Slot slot = version.slots[position];
  if (!table.hit_holds(slot, version.keys[position])) [[unlikely]]
    return false;
  Flow& flow = table.value(slot);
  View view = view_of_common<Ip>(networks[position], Protocol::tcp);
  if (!has_valid_length(view)) [[unlikely]]
    return false;
  const auto pass_as = [&](uint8_t flags) {
    forget_loads();
    if (!version.path.is_ordinary(view, kDirection, flow)) [[unlikely]]
      return false;
    Decision decision =
        version.path.pass(packet, view, flags, kDirection, table.key(slot), flow, slot);
    conclude(packet, decision);
    return true;
  };
  // The compiler makes a copy for each kind of segment, with only what that kind needs.
  using namespace tcp_flag;
  const uint8_t flags = control_flags(view.tcp());
  if (flags == kAck) return pass_as(kAck);
  if (flags == (kFin | kAck)) return pass_as(kFin | kAck);
  return flags == (kSyn | kAck) && pass_as(kSyn | kAck);
}

// The burst's lookup holds, unless an earlier packet has opened or ended a flow that bears on it.
template <Direction kDirection, class Ip>
Decision Pipeline::Parts::describe_and_settle(const Burst& burst, size_t position) {
  Version<Ip>& version = this->version<Ip>();
  constexpr bool kLocated = kDirection == Direction::inbound && Ip::kFamily == Family::ipv4;
  const bool is_common = (burst.uncommon & bit(position)) == 0;
  Descriptor& descriptor = is_common ? common_descriptor : descriptors[position];
  if (is_common && !descriptor.describe<Ip>(burst.packets[position], networks[position], kDirection,
                                            version.keys[position].realm())) {
    return DropReason::malformed;
  }
  FlowKey<Ip>& key = version.keys[position];
  const FlowTable<Ip>& table = version.flows.table();
  Slot slot = version.slots[position];
  const bool hit = table.holds(slot, key);
  const bool changed = table.version() != version.version;
  if constexpr (kLocated) {
    if (changed && !(hit && table.value(slot).external == descriptor.addressed)) {
      return version.path.look_up_and_settle(descriptor, key);  // its port may have changed hands
    }
    if ((burst.unmapped & bit(position)) != 0) return version.path.refuse_unmapped(descriptor);
    descriptor.bound = bounds[position];
  }
  if (!hit && (slot != kNoSlot || changed)) slot = table.find(key, version.hashes[position]);
  return version.path.follow_or_open(descriptor, key, version.hashes[position], slot);
}

// For a packet that took no part in the batched lookup.
[[gnu::noinline]] Decision Pipeline::Parts::settle_alone(Descriptor& descriptor) {
  if (descriptor.decision) return *descriptor.decision;
  return visit_address(descriptor.view.source(), [&]<class Ip>(Ip) {
    FlowPath<Ip>& path = version<Ip>().path;
    if (descriptor.view.is_fragment() && !descriptor.packet->is_from_kernel())
      return fragments.settle(path, descriptor);
    FlowKey<Ip> key;
    return path.look_up_and_settle(descriptor, key);
  });
}

[[gnu::noinline]] Decision Pipeline::Parts::parse_and_settle(Packet& packet) {
  Descriptor descriptor;
  descriptor.decision = parse_and_screen(context, packet, descriptor);
  return settle_alone(descriptor);
}

// ---- The verdict

void Pipeline::Parts::conclude(Packet& packet, Decision decision) {
  if (packet.next_hop != NextHopId::unset) [[unlikely]]
    decision = find_way_out(packet, decision);
  context.counters.conclude(packet, decision);
}

[[gnu::noinline]] Decision Pipeline::Parts::find_way_out(Packet& packet, Decision decision) {
  if (packet.next_hop == NextHopId::again) {
    if (decision.verdict == Verdict::forward) packet.detours = detour::kHairpin;
    decision = parse_and_settle(packet);
  }
  if (packet.next_hop == NextHopId::port_control) decision = answer_port_control(packet);
  if (packet.next_hop == NextHopId::link_control) {
    // Even if Linux is not to get it, the box's own link layer does.
    const auto source = load<uint64_t>(packet.data + sizeof(Mac)) & 0xffff'ffff'ffff;
    packet.next_hop = NextHopId::unset;
    policer.to_kernel(packet, KernelClass::link, source, context.now);
  } else if (decision.verdict != Verdict::forward && decision.verdict != Verdict::local) {
    packet.next_hop = NextHopId::unset;
  } else if (packet.next_hop >= NextHopId::first_real) {
    packet.egress = (*context.routes)[packet.next_hop].interface;
  }
  return decision;
}

// Only the worker that has a host's mappings can answer it.
[[gnu::noinline]] Decision Pipeline::Parts::answer_port_control(Packet& packet) {
  View view;
  cuckoowall::parse(packet.bytes(), packet.wire_length, view);
  const Policy& policy = *context.policy;
  const bool belongs = visit_address(view.source(), [&](auto host) {
    return host.is_routable() && Topology(context).accepts(packet.ingress, host) &&
           !policy.is_own(host);
  });
  if (!belongs) return DropReason::spoofed;
  const uint8_t owner = policy.owner_of(policy.subscriber_of(view.source()));
  if (owner != context.worker) return hand_off(packet, owner);
  packet.next_hop = NextHopId::answered;
  const DropReason reason = port_control.serve(packet, view);
  return reason == DropReason::none ? Decision(Verdict::local) : reason;
}

[[gnu::noinline]] void Pipeline::Parts::settle_woken_fragments() {
  while (held.has_woken()) {
    Packet packet = held.take_woken();
    conclude(packet, parse_and_settle(packet));
    if (packet.verdict != Verdict::held) held.release(packet);
  }
}

void Pipeline::Parts::end(std::span<Packet> packets) {
  if (nat64) [[unlikely]]
    leave_nat64(packets);
  // After a reload, the idle flows are checked against the new rules a few at a time.
  if (!v4.flows.is_rechecking() && !v6.flows.is_rechecking()) return;
  if (context.events != nullptr && context.events->is_congested()) return;
  if (sharing && sharing->is_congested()) return;
  for_both_versions(
      [&](auto& version) { version.flows.recheck_some(packets.empty() ? 1024 : 16); });
}

std::optional<uint8_t> Pipeline::owner_of(Packet packet) const {
  const Policy& policy = *parts_->context.policy;
  if (const auto owner = parts_->nat64 ? parts_->nat64->owner_of(packet) : std::nullopt)
    return owner;
  Descriptor descriptor;
  if (parse_and_screen(parts_->context, packet, descriptor) || descriptor.realm == Realm::local)
    return {};
  if (descriptor.view.is_fragment()) return Fragments::worker_for(policy, descriptor);
  return visit_address(descriptor.view.source(), [&]<class Ip>(Ip) {
    FlowKey<Ip> key;
    return cuckoowall::steer(parts_->context, descriptor, key);
  });
}

std::span<Packet> Pipeline::released() { return parts_->held.released(); }

std::span<const Reply> Pipeline::replies() const { return parts_->replier.replies(); }

}  // namespace cuckoowall
