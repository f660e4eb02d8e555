#include "pipeline/nat/peer_ports.h"

namespace cuckoowall {
namespace {

constexpr std::array kPortProtocols{Protocol::icmp, Protocol::tcp, Protocol::udp};

// Where a port's entry lies, or its block's state.
struct PortPlace {
  uint32_t index;
  BlockTable* blocks;  // null if ports are given out singly
  uint32_t nth;        // the block
  bool is_ours;
};

// Nothing for a port that is in no pool, or in a deterministic range. A peer may name any.
std::optional<PortPlace> place_of(const Policy& policy, const Pool& pool, PublicPort port) {
  const uint32_t index = policy.public_map().pool_index_of(port.address);
  if (index == PublicMap::kNotPooled || !pool.layout().range.contains(port.port) ||
      (port.protocol != Protocol::tcp && port.protocol != Protocol::udp &&
       port.protocol != Protocol::icmp)) {
    return {};
  }
  const AddressUse& use = policy.use_of(index);
  BlockTable* blocks = pool.blocks(index);
  if (blocks == nullptr) return PortPlace{index, nullptr, 0, use.is_our_port(port.port)};
  const uint32_t nth = blocks->shape.block_at(port.port);
  if (nth >= use.blocks) return {};
  return PortPlace{index, blocks, nth, use.is_ours(nth)};
}

std::optional<PortPlace> place_of(const Context& context, PublicPort port) {
  return place_of(*context.policy, *context.pool, port);
}

PublicPort first_port_of(const Policy& policy, uint32_t index, const BlockTable& table,
                         uint32_t nth) {
  return {policy.config().nat->pool[index], table.shape.block(nth).first, Protocol::tcp};
}

// Calls `visit` with each port or block of an address that is withheld, its word, and for whom.
void visit_withheld(const Policy& policy, const Pool& pool, uint32_t index, auto&& visit) {
  uint64_t count = 0;
  for (uint32_t worker = 0; worker < policy.steering().workers(); ++worker)
    count += read_shared(pool.share(index, worker).withheld);
  if (count == 0) return;
  if (const BlockTable* table = pool.blocks(index)) {
    for (uint32_t nth = 0; nth < table->shape.most_blocks(); ++nth) {
      if (const BlockState state{read_shared(table->state(nth))}; state.is_withheld())
        visit(first_port_of(policy, index, *table, nth), state.word, state.peers());
    }
    return;
  }
  for (const Protocol protocol : kPortProtocols) {
    const PortSpace space = pool.space(index, protocol);
    for (uint32_t port = pool.layout().range.first; port <= pool.layout().range.last; ++port) {
      if (const PortEntry entry = space[port]; entry.use() == PortEntry::Use::withheld) {
        visit(PublicPort{policy.config().nat->pool[index], static_cast<uint16_t>(port), protocol},
              entry.word, entry.peers());
      }
    }
  }
}

}  // namespace

NodeSet PeerPorts::peers_of(uint32_t pool_index) const {
  return context_.policy->use_of(pool_index).nodes - NodeSet::of(sharing_.self);
}

uint64_t PeerPorts::next_ticket() const {
  return ++sharing_.tickets * kMaxWorkers + context_.worker;
}

uint64_t& PeerPorts::withheld_on(uint32_t pool_index) const {
  return context_.pool->share(pool_index, context_.worker).withheld;
}

uint64_t PeerPorts::withheld() const {
  uint64_t count = 0;
  for (uint32_t index = 0; index < context_.pool->size(); ++index) count += withheld_on(index);
  return count;
}

void PeerPorts::ask(PublicPort port, uint64_t word, NodeSet peers) const {
  const NodeSet to = peers & sharing_.peers.connected;
  if (!to.empty()) sharing_.report([&] { return sync_report::PortQuestion{{port, word}, to}; });
}

// ---- While a mapping has the port

void PeerPorts::note_told(PublicPort port, NodeSet peers) const {
  const auto place = place_of(context_, port);
  if (!place || !place->is_ours) return;
  peers = peers & peers_of(place->index);
  if (place->blocks != nullptr) {
    Block& block = place->blocks->block(place->nth);
    block.known_to = block.known_to | peers;
  } else if (!peers.empty()) {
    const PortSpace space = context_.pool->space(place->index, port.protocol);
    const PortEntry entry = space[port.port];
    space.set(port.port, entry.next_edition().known_to(entry.peers() | peers));
  }
}

void PeerPorts::ask_if_let_go(PublicPort port) const {
  const auto place = place_of(context_, port);
  if (!place || !place->is_ours || place->blocks != nullptr) return;
  const PortSpace space = context_.pool->space(place->index, port.protocol);
  const PortEntry entry = space[port.port].next_edition();
  space.set(port.port, entry);
  if (!entry.is_last_edition()) ask(port, entry.word, entry.peers());
}

// A peer that has just started does not know that it once gave this port out.
void PeerPorts::copy_unshared(PublicPort port, Node peer) const {
  const auto place = place_of(context_, port);
  if (!place) return;
  if (place->is_ours) return ask_if_let_go(port);
  sharing_.report([&] { return sync_report::PortInUse{port, NodeSet::of(peer)}; });
}

bool PeerPorts::take(uint32_t pool_index, PublicPort port, PortEntry entry) const {
  const auto before = context_.pool->space(pool_index, port.protocol).seize(port.port, entry);
  if (before && before->use() == PortEntry::Use::withheld)
    write_shared(withheld_on(pool_index), withheld_on(pool_index) - 1);
  return before.has_value();
}

void PeerPorts::note_taken(uint32_t pool_index, Block& block, BlockState before) const {
  block.known_to = before.peers();
  if (before.is_withheld()) write_shared(withheld_on(pool_index), withheld_on(pool_index) - 1);
}

// ---- Withholding

// One peer that knows of it may have told another.
bool PeerPorts::withhold_port(uint32_t pool_index, PublicPort port) const {
  const PortSpace space = context_.pool->space(pool_index, port.protocol);
  const NodeSet known_to = space[port.port].peers() & peers_of(pool_index);
  if (known_to.empty()) return false;
  const PortEntry entry = PortEntry::withheld(
      next_ticket(), known_to | (sharing_.peers.connected & peers_of(pool_index)));
  space.set(port.port, entry);
  write_shared(withheld_on(pool_index), withheld_on(pool_index) + 1);
  ask(port, entry.word, entry.peers());
  return true;
}

bool PeerPorts::withhold_block(uint32_t pool_index, uint32_t nth, uint64_t digest) const {
  const BlockTable& table = *context_.pool->blocks(pool_index);
  const NodeSet known_to = table.block(nth).known_to & peers_of(pool_index);
  if (known_to.empty()) return false;
  const BlockState state = BlockState::withheld(
      next_ticket(), known_to | (sharing_.peers.connected & peers_of(pool_index)), digest);
  std::atomic_ref(table.state(nth)).store(state.word, std::memory_order_release);
  write_shared(withheld_on(pool_index), withheld_on(pool_index) + 1);
  ask(first_port_of(*context_.policy, pool_index, table, nth), state.word, state.peers());
  return true;
}

// If a mapping has the port, its own end will withhold it.
void PeerPorts::obey(const sync_order::Withhold& order) const {
  const PublicPort port = order.port;
  const auto place = place_of(context_, port);
  if (!place || !place->is_ours) return;
  const NodeSet peers = peers_of(place->index);
  if (place->blocks != nullptr) {
    const std::atomic_ref state(place->blocks->state(place->nth));
    const BlockState before{state.exchange(BlockState::kHeld, std::memory_order_acquire)};
    if (before.is_held()) return;
    Block& block = place->blocks->block(place->nth);
    note_taken(place->index, block, before);
    block.known_to = peers;
    block.ports = place->blocks->shape.block(place->nth);
    if (!withhold_block(place->index, place->nth, before.digest()))
      state.store(before.word, std::memory_order_release);
  } else if (!peers.empty() && take(place->index, port, PortEntry::mapped_to({}).known_to(peers))) {
    withhold_port(place->index, port);
  }
}

// ---- Releasing

void PeerPorts::obey(const sync_order::Release& order) const {
  const auto place = place_of(context_, order.ticket.port);
  if (!place) return;
  if (place->blocks != nullptr)
    return release_block(place->index, place->nth, {order.ticket.word}, NodeSet::of(order.peer));
  release_port(place->index, order.ticket, NodeSet::of(order.peer));
}

// The ticket of a port that is still mapped comes back to the worker that has the mapping.
void PeerPorts::release_port(uint32_t pool_index, const PortTicket& ticket, NodeSet peers) const {
  const PortSpace space = context_.pool->space(pool_index, ticket.port.protocol);
  const PortEntry asked{ticket.word};
  if (asked.use() == PortEntry::Use::withheld) {
    if (space.release(ticket.port.port, asked, peers))
      write_shared(withheld_on(pool_index), withheld_on(pool_index) - 1);
  } else if (const PortEntry entry = space[ticket.port.port]; entry.has_ticket_of(asked)) {
    space.set(ticket.port.port, entry.known_to(entry.peers() - peers));
  }
}

// Its rest starts only now, since a peer may have used it until now.
void PeerPorts::release_block(uint32_t pool_index, uint32_t nth, BlockState asked,
                              NodeSet peers) const {
  const std::atomic_ref state(context_.pool->blocks(pool_index)->state(nth));
  BlockState now{state.load(std::memory_order_relaxed)};
  BlockState next{};
  do {
    if (!now.is_withheld() || now.ticket() != asked.ticket()) return;
    const NodeSet left = now.peers() - peers;
    next = left.empty() ? BlockState::resting(context_.now + kBlockRest, now.digest())
                        : BlockState::withheld(now.ticket(), left, now.digest());
  } while (!state.compare_exchange_weak(now.word, next.word));
  if (!next.is_withheld()) write_shared(withheld_on(pool_index), withheld_on(pool_index) - 1);
}

void PeerPorts::obey(const sync_order::RestBlock& order) const {
  const auto place = place_of(context_, order.port);
  if (!place || place->blocks == nullptr) return;
  const std::atomic_ref state(place->blocks->state(place->nth));
  const Time until = std::min(order.until, context_.now + kBlockRest);
  if (BlockState before{state.load()}; before.free_from() < until)
    state.compare_exchange_strong(before.word, BlockState::resting(until, before.digest()).word);
}

// Nothing is withheld for a box that has left the pool, and its ports may be this box's now.
void PeerPorts::obey(const sync_order::Redivide& order) const {
  const uint32_t index = context_.public_map().pool_index_of(order.address);
  if (index == PublicMap::kNotPooled) return;
  BlockTable* blocks = context_.pool->blocks(index);
  const NodeSet gone = kAllNodes - peers_of(index);
  visit_withheld(*context_.policy, *context_.pool, index,
                 [&](PublicPort port, uint64_t word, NodeSet /*peers*/) {
                   blocks != nullptr
                       ? release_block(index, blocks->shape.block_at(port.port), {word}, gone)
                       : release_port(index, {port, word}, gone);
                 });
  if (blocks != nullptr) return blocks->full_until.store({}, std::memory_order_relaxed);
  for (const Protocol protocol : kPortProtocols)
    context_.pool->space(index, protocol).free_reserved(context_.pool->layout().range);
}

// ---- The ledger

bool PortLedger::is_in_use(PublicPort port) const {
  const auto place = place_of(*policy_, *pool_, port);
  if (!place) return false;
  if (place->blocks != nullptr)
    return BlockState{read_shared(place->blocks->state(place->nth))}.is_held();
  return pool_->space(place->index, port.protocol)[port.port].use() == PortEntry::Use::mapped;
}

std::optional<PortTicket> PortLedger::ticket_for(PublicPort port, Node peer) const {
  const auto place = place_of(*policy_, *pool_, port);
  if (!place) return {};
  if (place->blocks != nullptr) {
    const BlockState state{read_shared(place->blocks->state(place->nth))};
    if (!state.peers().contains(peer)) return {};
    return PortTicket{port, state.word};
  }
  const PortEntry entry = pool_->space(place->index, port.protocol)[port.port];
  if (entry.use() != PortEntry::Use::withheld || !entry.peers().contains(peer)) return {};
  return PortTicket{port, entry.word};
}

void PortLedger::for_each_withheld(uint32_t pool_index, Node peer,
                                   const std::function<void(PublicPort)>& visit) const {
  visit_withheld(*policy_, *pool_, pool_index, [&](PublicPort port, uint64_t, NodeSet peers) {
    if (peers.contains(peer)) visit(port);
  });
}

void PortLedger::for_each_resting(uint32_t pool_index, Time now,
                                  const std::function<void(PublicPort, Time)>& visit) const {
  const BlockTable* table = pool_->blocks(pool_index);
  for (uint32_t nth = 0; table != nullptr && nth < table->shape.most_blocks(); ++nth) {
    const BlockState state{read_shared(table->state(nth))};
    if (!state.is_held() && !state.is_withheld() && state.free_from() > now)
      visit(first_port_of(*policy_, pool_index, *table, nth), state.free_from());
  }
}

}  // namespace cuckoowall
