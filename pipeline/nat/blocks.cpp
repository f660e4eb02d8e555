#include "pipeline/nat/blocks.h"

#include "pipeline/nat/aliases.h"

namespace cuckoowall {
namespace {

constexpr uint64_t kHeld = BlockState::kHeld;

uint32_t size_of(PortRange ports) { return ports.last - ports.first + 1; }

// RFC 4787 REQ-4. The result may lie just outside the port's block.
uint16_t with_parity_of(const FlowKey<Ipv4>& key, uint16_t port) {
  return (port & ~1U) | key.inside_port.value() % 2;
}

BlockInfo info_of(const Block& block, Ipv4 address) {
  return {
      .external = address, .ports = block.ports, .subscriber = block.holder, .since = block.since};
}

}  // namespace

Blocks::Blocks(Context& context, const TableSetup& setup, std::mt19937_64& random)
    : context_(context),
      random_(random),
      salt_(setup.secret.words()[0]),
      last_addresses_(kRemembered, setup.lazy_unless(context.policy->has_blocks())) {}

BlockTable& Blocks::table_of(const Host<Ipv4>& host) const {
  const uint32_t index = context_.public_map().pool_index_of(host.paired);
  if (index == PublicMap::kNotPooled) [[unlikely]]
    return context_.pool->retired_blocks(host.paired);
  return *context_.pool->blocks(index);
}

void Blocks::for_each(const Host<Ipv4>& host, auto&& visit) const {
  for (uint32_t id = host.first_block; id != 0; id = table_of(host)[id].next)
    visit(table_of(host)[id]);
}

Block* Blocks::find(const Host<Ipv4>& host, uint16_t port) const {
  const BlockTable& table = table_of(host);
  for (uint32_t id = host.first_block; id != 0; id = table[id].next) {
    if (table[id].ports.contains(port)) return &table[id];
  }
  return nullptr;
}

Prefix Blocks::prefix_of(const Host<Ipv4>& host) const {
  return context_.policy->subscriber_of(real_address(context_, host.address));
}

uint64_t Blocks::digest_of(const Prefix& subscriber) const {
  const Ipv6 prefix = subscriber.address.v6();
  return rendezvous_score(rendezvous_score(salt_, prefix.high.value()), prefix.low.value());
}

// ---- Choosing an address

bool Blocks::has_room(uint32_t pool_index) const {
  const AddressUse& use = context_.policy->use_of(pool_index);
  BlockTable* table = context_.pool->blocks(pool_index);
  return use.blocks != 0 && !use.drained && table != nullptr &&
         table->full_until.load(std::memory_order_relaxed) <= context_.now;
}

// A subscriber's later blocks must come from the same address, so it goes where it has the fewest
// neighbours to share with.
[[gnu::noinline]] uint32_t Blocks::choose_address(const Host<Ipv4>& host,
                                                  const AddressPool& from) const {
  const Policy& policy = *context_.policy;
  if (const auto place = policy.plan_of(from).place_of(host.address))
    return from.first + place->address;
  const uint64_t digest = digest_of(prefix_of(host));
  const PublicMap::Entry* forwarded =
      is_alias(host.address) ? nullptr : policy.public_map().address_for(host.address);
  if (forwarded != nullptr && from.has_index(forwarded->pool_index) &&
      has_room(forwarded->pool_index)) {
    return forwarded->pool_index;
  }
  uint32_t best = PublicMap::kNotPooled;
  if (exhausted_ == &from && exhausted_at_ == context_.now) return best;
  const auto subscribers = [&](uint32_t index) {
    return context_.pool->blocks(index)->subscribers.load(std::memory_order_relaxed);
  };
  constexpr uint32_t kCandidates = 16;
  uint32_t candidates = 0;
  uint32_t offset = (digest >> 32) % from.size;
  for (uint32_t step = 0; step < from.size && candidates < kCandidates; ++step) {
    const uint32_t index = from.first + offset;
    if (++offset == from.size) offset = 0;
    if (!has_room(index)) continue;
    if (candidates++ == 0 || subscribers(index) < subscribers(best)) best = index;
    if (subscribers(best) == 0) break;
  }
  return best;
}

// ---- Taking a port

uint16_t Blocks::take_quickly(Host<Ipv4>& host, const Key& key) {
  const uint32_t pool_index = context_.public_map().pool_index_of(host.paired);
  const BlockTable& table = *context_.pool->blocks(pool_index);
  const PortSpace space = context_.pool->space(pool_index, key.protocol);
  const uint32_t kind = port_kind(key.protocol);
  Block* block = &table[host.first_block];
  while (block->used[kind] == size_of(block->ports) && block->next != 0)
    block = &table[block->next];
  if (context_.sharing != nullptr && is_peers(pool_index, *block)) [[unlikely]]
    return kNoPort;
  const uint16_t port =
      with_parity_of(key, std::exchange(host.next_port, random_port(pool_index, block->ports)));
  prefetch(&space.word_of(host.next_port));
  if (!block->ports.contains(port) || is_reserved(context_, pool_index, key.protocol, port) ||
      !space.take_unlisted(port, PortEntry::mapped_to(inside_of(key)))) {
    return kNoPort;
  }
  ++block->used[kind];
  return port;
}

uint16_t Blocks::random_port(uint32_t pool_index, PortRange ports) {
  if (random_bits_ <= 0xffff) random_bits_ = random_() | uint64_t{1} << 63;
  const uint32_t offset = (random_bits_ & 0xffff) * size_of(ports) >> 16;
  random_bits_ >>= 16;
  // A subscriber may use its range, or its last block, through two boxes that cannot hear each
  // other. They must not give one port to two of its sockets. The result may lie just outside the
  // block.
  return our_port_near(context_.policy->use_of(pool_index), ports.first + offset);
}

bool Blocks::is_peers(uint32_t pool_index, const Block& block) const {
  return !block.is_range && !context_.policy->use_of(pool_index)
                                 .is_ours(context_.pool->blocks(pool_index)->nth_of(block));
}

// The oldest block goes first, so that the later ones empty and are given back. One that a peer
// gave out comes last, even after a new one, since that peer may be filling it on the far side of a
// split.
Blocks::Taken Blocks::take(Host<Ipv4>& host, const Key& key, const AddressPool& from,
                           uint32_t pool_index, uint16_t wished) {
  if (host.first_block == 0) return take_more(host, key, from, pool_index, wished);
  const Wish wish{host, key, pool_index, *context_.pool->blocks(pool_index)};
  if (Block* block = wished != kNoPort ? find(host, wished) : nullptr) {
    if (take_port(wish, *block, wished)) return {pool_index, wished};
  }
  const auto take_in_any = [&](auto&& suits) {
    uint16_t port = kNoPort;
    for (uint32_t id = host.first_block; id != 0 && port == kNoPort; id = wish.table[id].next) {
      if (suits(is_peers(pool_index, wish.table[id]))) port = take_in(wish, wish.table[id]);
    }
    return port;
  };
  if (const uint16_t port = take_in_any(std::logical_not())) return {pool_index, port};
  const Taken more = take_more(host, key, from, pool_index, wished);
  const uint16_t port = more.port == kNoPort ? take_in_any(std::identity()) : kNoPort;
  return port != kNoPort ? Taken{pool_index, port} : more;
}

uint16_t Blocks::take_in(const Wish& wish, Block& block) {
  const uint32_t size = size_of(block.ports);
  const uint32_t kind = port_kind(wish.key.protocol);
  if (block.used[kind] == size) return kNoPort;
  uint32_t offset = 0;
  for (unsigned tries = 0; tries < 4; ++tries) {
    const uint16_t port = with_parity_of(wish.key, random_port(wish.pool_index, block.ports));
    if (!block.ports.contains(port)) continue;
    if (take_port(wish, block, port)) return port;
    offset = port - block.ports.first;
  }
  if (const AddressUse& use = context_.policy->use_of(wish.pool_index); use.turns != 1) {
    // While the peers are in sync, a few more tries will do.
    const bool is_cut_off = context_.sharing != nullptr && context_.sharing->peers.may_lack_flows;
    for (uint32_t step = 0; step < (is_cut_off ? size : std::min(size, 32U)); ++step) {
      if (++offset == size) offset = 0;
      const uint16_t port = block.ports.first + offset;
      if (use.is_our_port(port) && take_port(wish, block, port)) return port;
    }
  }
  // In a large range that is nearly full, the search could be long.
  constexpr uint32_t kShortSearch = 64;
  for (uint32_t step = 0; step < size; ++step) {
    if (++offset == size) offset = 0;
    if (take_port(wish, block, block.ports.first + offset)) return block.ports.first + offset;
    const uint16_t freed = block.last_freed[kind];
    if (step == kShortSearch && freed != kNoPort && take_port(wish, block, freed)) return freed;
  }
  return kNoPort;
}

bool Blocks::take_port(const Wish& wish, Block& block, uint16_t port) {
  const Protocol protocol = wish.key.protocol;
  const PortSpace space = context_.pool->space(wish.pool_index, protocol);
  if (!space[port].is_free() || is_reserved(context_, wish.pool_index, protocol, port))
    return false;
  // A reload may have made this block part of a deterministic range. Its flows are about to end.
  if (!block.is_range &&
      wish.table.nth_of(block) >= context_.policy->use_of(wish.pool_index).blocks)
    return false;
  if (!space.take_unlisted(port, PortEntry::mapped_to(inside_of(wish.key)))) return false;
  ++block.used[port_kind(protocol)];
  return true;
}

// For a host whose blocks are full, or that has none.
[[gnu::noinline]] Blocks::Taken Blocks::take_more(Host<Ipv4>& host, const Key& key,
                                                  const AddressPool& from, uint32_t pool_index,
                                                  uint16_t wished) {
  uint32_t ports_held = 0;
  for_each(host, [&](const Block& block) { ports_held += size_of(block.ports); });
  const auto take_on = [&](uint32_t index) -> Taken {
    BlockTable* table = context_.pool->blocks(index);
    if (table == nullptr) return {index};
    const Wish wish{host, key, index, *table};
    if (const uint16_t port = take_range(wish, wished)) return {index, port};
    const auto limit = from.max_ports_per_host;
    if (limit && ports_held != 0 && ports_held + table->shape.block_size > *limit)
      return {.pool_index = index, .at_limit = true};
    return {index, take_block(wish, wished)};
  };
  if (pool_index != PublicMap::kNotPooled) return take_on(pool_index);

  const Policy& policy = *context_.policy;
  if (const auto place = policy.plan_of(from).place_of(host.address))
    return take_on(from.first + place->address);
  const uint32_t last =
      policy.public_map().pool_index_of(last_address_of(digest_of(prefix_of(host))));
  if (from.has_index(last) && !policy.use_of(last).drained) {
    if (const Taken taken = take_on(last); taken.port != kNoPort) return taken;
  }
  // An address that turns out to have no block is marked as full, and not chosen again.
  for (uint32_t index = 0; (index = choose_address(host, from)) != PublicMap::kNotPooled;) {
    if (const Taken taken = take_on(index); taken.port != kNoPort || has_room(index)) return taken;
  }
  exhausted_ = &from;
  exhausted_at_ = context_.now;
  return {};
}

// The host's deterministic range, if it has one on this address that is not yet in its list.
uint16_t Blocks::take_range(const Wish& wish, uint16_t wished) {
  const AddressUse& use = context_.policy->use_of(wish.pool_index);
  if (use.pool == nullptr || wish.table.shape.range_size == 0) return kNoPort;
  const auto place = context_.policy->plan_of(*use.pool).place_of(wish.host.address);
  if (!place || use.pool->first + place->address != wish.pool_index) return kNoPort;
  Block& range = wish.table.range(place->range);
  if (range.is_range) return kNoPort;
  range = {.ports = wish.table.shape.range(place->range), .is_range = true};
  const bool as_wished = range.ports.contains(wished) && take_port(wish, range, wished);
  const uint16_t port = as_wished ? wished : take_in(wish, range);
  range.is_range = port != kNoPort;
  if (range.is_range) link(wish, range);
  return port;
}

// Its own resting block is best, and then one whose inbound packets RSS brings to this worker.
uint16_t Blocks::take_block(const Wish& wish, uint16_t wished) {
  BlockTable& table = wish.table;
  const AddressUse& use = context_.policy->use_of(wish.pool_index);
  const uint32_t count = use.blocks;
  if (count == 0) return kNoPort;
  const uint64_t digest = digest_of(prefix_of(wish.host));
  const uint32_t start = random_() % count;
  const auto search = [&](auto&& suits) {
    uint16_t port = kNoPort;
    for (uint32_t step = 0, nth = start; step < count && port == kNoPort; ++step) {
      if (use.is_ours(nth) && suits(nth, BlockState{read_shared(table.state(nth))}))
        port = try_block(wish, nth, wished);
      if (++nth == count) nth = 0;
    }
    return port;
  };
  const auto is_own = [&](uint32_t /*nth*/, BlockState state) { return state.was_left_by(digest); };
  const auto is_free_at_home = [&](uint32_t nth, BlockState state) {
    return state.free_from() <= context_.now &&
           context_.policy->steering().home_of_port(table.shape.block(nth).first) ==
               context_.worker;
  };
  Time soonest = context_.now + kBlockRest;
  const auto is_any = [&](uint32_t nth, BlockState state) {
    if (state.free_from() > context_.now) soonest = std::min(soonest, state.free_from());
    return state.free_from() <= context_.now || is_own(nth, state);
  };
  uint16_t port = kNoPort;
  if (last_address_of(digest) == context_.config().nat->pool[wish.pool_index])
    port = search(is_own);
  if (port == kNoPort) port = search(is_free_at_home);
  if (port == kNoPort) port = search(is_any);
  if (port == kNoPort) table.full_until.store(soonest, std::memory_order_relaxed);
  return port;
}

uint16_t Blocks::try_block(const Wish& wish, uint32_t nth, uint16_t wished) {
  const std::atomic_ref state(wish.table.state(nth));
  const BlockState before{state.exchange(kHeld, std::memory_order_acquire)};
  if (before.is_held()) return kNoPort;
  Block& block = wish.table.block(nth);
  const Prefix subscriber = prefix_of(wish.host);
  const PortRange ports = wish.table.shape.block(nth);
  uint16_t port = kNoPort;
  if ((before.free_from() <= context_.now || block.holder == subscriber) && is_clear(wish, ports)) {
    block.ports = ports;
    port = ports.contains(wished) && take_port(wish, block, wished) ? wished : take_in(wish, block);
  }
  if (port == kNoPort) {
    state.store(before.word, std::memory_order_release);
    return kNoPort;
  }
  block.holder = subscriber;
  block.since = context_.now;
  link(wish, block);
  note_taken(wish, block, before);
  return port;
}

void Blocks::note_taken(const Wish& wish, Block& block, BlockState before) {
  if (context_.sharing != nullptr) PeerPorts(context_).note_taken(wish.pool_index, block, before);
  block.is_logged = true;
  context_.counters.blocks_created += speaker_of(context_) == kNoNode;
  report(EventKind::block_start, info_of(block, wish.host.paired));
}

// Linux's services have their ports whoever holds the block. The box itself must not take a block
// with such a port in use, which would then be given back as if it had been counted.
bool Blocks::is_clear(const Wish& wish, PortRange ports) const {
  if (!context_.policy->is_own(wish.host.address)) return true;
  for (const Protocol protocol : {Protocol::tcp, Protocol::udp}) {
    const PortSpace space = context_.pool->space(wish.pool_index, protocol);
    for (uint32_t port = ports.first; port <= ports.last; ++port) {
      if (!space[port].is_free()) return false;
    }
  }
  return true;
}

// A range goes to the front of the host's list, and a block to the back.
void Blocks::link(const Wish& wish, Block& block) {
  Host<Ipv4>& host = wish.host;
  if (host.first_block == 0) wish.table.subscribers.fetch_add(1, std::memory_order_relaxed);
  host.paired = context_.config().nat->pool[wish.pool_index];
  uint32_t* place = &host.first_block;
  while (!block.is_range && *place != 0) place = &wish.table[*place].next;
  block.next = std::exchange(*place, wish.table.id_of(block));
  held_ += !block.is_range;
  host.next_port = random_port(wish.pool_index, block.ports);
}

void Blocks::count_own(Host<Ipv4>& host, Protocol protocol, uint16_t port) {
  if (holds(host, port)) ++find(host, port)->used[port_kind(protocol)];
}

// ---- Giving back

[[gnu::noinline, gnu::flatten]] bool Blocks::give_back(Host<Ipv4>& host, Protocol protocol,
                                                       uint16_t port) {
  const uint32_t pool_index = context_.public_map().pool_index_of(host.paired);
  Block* block = find(host, port);
  if (block == nullptr) return false;
  if (pool_index != PublicMap::kNotPooled) context_.pool->space(pool_index, protocol).set(port, {});
  block->last_freed[port_kind(protocol)] = port;
  if (--block->used[port_kind(protocol)] == 0 && block->used == decltype(block->used){})
    release(host, *block);
  return true;
}

[[gnu::noinline]] void Blocks::release(Host<Ipv4>& host, Block& block) {
  BlockTable& table = table_of(host);
  uint32_t* place = &host.first_block;
  while (*place != table.id_of(block)) place = &table[*place].next;
  *place = block.next;
  if (host.first_block == 0) table.subscribers.fetch_sub(1, std::memory_order_relaxed);
  if (std::exchange(block.is_range, false)) return;
  --held_;
  report(EventKind::block_end, info_of(block, host.paired));
  block.since = context_.now;
  rest(table, table.nth_of(block), host.paired);
}

// From the block's `since`.
void Blocks::rest(BlockTable& table, uint32_t nth, Ipv4 address) {
  const Block& block = table.block(nth);
  const uint64_t digest = digest_of(block.holder);
  last_address_of(digest) = address;
  const uint32_t pool_index = context_.public_map().pool_index_of(address);
  if (context_.sharing != nullptr && pool_index != PublicMap::kNotPooled &&
      PeerPorts(context_).withhold_block(pool_index, nth, digest)) {
    return;
  }
  std::atomic_ref(table.state(nth))
      .store(BlockState::resting(block.since + kBlockRest, digest).word, std::memory_order_release);
}

// ---- A warm restart, and a peer's flows

bool Blocks::restore(Host<Ipv4>& host, const Key& key, WireEndpoint external) {
  const uint32_t pool_index = context_.public_map().pool_index_of(external.address);
  const Wish wish{host, key, pool_index, *context_.pool->blocks(pool_index)};
  const uint16_t port = external.port.value();
  if (holds(host, port)) return take_port(wish, *find(host, port), port);
  if (!context_.policy->may_hold(pool_index, port, host.address)) return false;
  const PortShape& shape = wish.table.shape;
  const bool is_range = shape.block_at(port) >= context_.policy->use_of(pool_index).blocks;
  const uint32_t nth = is_range ? shape.range_at(port) : shape.block_at(port);
  Block& block = is_range ? wish.table.range(nth) : wish.table.block(nth);
  if (is_range && block.is_range) return false;
  // A range has no state.
  uint64_t unused = 0;
  const std::atomic_ref state(is_range ? unused : wish.table.state(nth));
  const BlockState before{state.exchange(kHeld, std::memory_order_acquire)};
  if (before.is_held()) return false;
  block = {.holder = prefix_of(host),
           .since = context_.now,
           .ports = is_range ? shape.range(nth) : shape.block(nth),
           .is_range = is_range};
  if (!take_port(wish, block, port)) {
    block.is_range = false;
    state.store(before.word, std::memory_order_release);
    return false;
  }
  link(wish, block);
  if (!is_range && speaker_of(context_) != kNoNode) note_taken(wish, block, before);
  return true;
}

// The blocks may have been cut differently when it was saved. Then all that overlap it rest.
void Blocks::restore(const BlockInfo& saved) {
  const uint32_t pool_index = context_.public_map().pool_index_of(saved.external);
  BlockTable* table =
      pool_index == PublicMap::kNotPooled ? nullptr : context_.pool->blocks(pool_index);
  bool goes_on = false;
  for (uint32_t port = saved.ports.first; table != nullptr && port <= saved.ports.last; ++port) {
    if (!table->shape.ports.contains(port)) continue;
    const uint32_t nth = table->shape.block_at(port);
    if (nth >= table->shape.most_blocks()) continue;
    Block& block = table->block(nth);
    port = table->shape.block(nth).last;
    if (read_shared(table->state(nth)) != kHeld) {
      const Time ended = saved.held ? context_.now : std::min(saved.since, context_.now);
      block = {.holder = saved.subscriber, .since = ended, .ports = table->shape.block(nth)};
      rest(*table, nth, saved.external);
    } else if (saved.held && block.holder == saved.subscriber && block.ports == saved.ports) {
      block.since = saved.since;
      block.is_logged = goes_on = true;
    }
  }
  if (saved.held && !goes_on) report(EventKind::block_end, saved);
}

void Blocks::log_unsaved(const Host<Ipv4>& host) {
  for_each(host, [&](Block& block) {
    if (!block.is_range && !std::exchange(block.is_logged, true))
      report(EventKind::block_start, info_of(block, host.paired));
  });
}

// ---- Telling others

void Blocks::report(EventKind kind, const BlockInfo& block) const {
  if (context_.events == nullptr) return;
  context_.events->record({.time = context_.now,
                           .kind = kind,
                           .inside = {block.subscriber.address},
                           .external = {block.external, block.ports.first},
                           .peer = speaker_of(context_),
                           .inside_length = block.subscriber.length,
                           .last_port = block.ports.last,
                           .since = block.since});
}

void Blocks::remind(const Host<Ipv4>& host) const {
  for_each(host, [&](const Block& block) {
    if (!block.is_range && context_.now - block.since >= std::chrono::hours(1))
      report(EventKind::block_held, info_of(block, host.paired));
  });
}

void Blocks::describe(const Host<Ipv4>& host, HostInfo& info) const {
  for_each(host, [&](const Block& block) {
    if (!block.is_range) info.blocks.push_back(block.ports);
  });
  const uint32_t pool_index = context_.public_map().pool_index_of(host.paired);
  if (host.ports == 0 || pool_index == PublicMap::kNotPooled) return;
  const AddressPool* pool = context_.policy->use_of(pool_index).pool;
  if (pool == nullptr) return;
  const PortPlan& plan = context_.policy->plan_of(*pool);
  const auto place = plan.place_of(host.address);
  if (place && pool->first + place->address == pool_index)
    info.fixed_range = plan.shape().range(place->range);
}

void Blocks::for_each_held(const Host<Ipv4>& host, const Visit& visit) const {
  for_each(host, [&](const Block& block) {
    if (!block.is_range) visit(info_of(block, host.paired));
  });
}

// Each is taken for the moment that it is read, since another worker might take it meanwhile.
void Blocks::for_each_resting(const Visit& visit) const {
  for (uint32_t index = 0; index < context_.pool->size(); ++index) {
    BlockTable* table = context_.pool->blocks(index);
    for (uint32_t nth = 0; table != nullptr && nth < table->shape.most_blocks(); ++nth) {
      const std::atomic_ref state(table->state(nth));
      uint64_t resting = state.load();
      if (resting == kHeld || BlockState{resting}.free_from() <= context_.now ||
          !state.compare_exchange_strong(resting, kHeld)) {
        continue;
      }
      BlockInfo info = info_of(table->block(nth), context_.config().nat->pool[index]);
      state.store(resting);
      info.held = false;
      visit(info);
    }
  }
}

}  // namespace cuckoowall
