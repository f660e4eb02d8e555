#include "pipeline/nat/mappings.h"

#include <algorithm>
#include <utility>

namespace cuckoowall {
namespace {

constexpr uint32_t kNotPooled = PublicMap::kNotPooled;

bool filters_by_address(const Config& config) {
  return config.nat && config.nat->filtering == Filtering::address;
}

FlowKey<Ipv4> without_remote_port(FlowKey<Ipv4> key) {
  key.remote_port = {};
  return key;
}

// What a host's nth port adds to its address's load. A host counts for 64 ports until it has more.
// Otherwise hosts that come at once would all go to the address that has the fewest ports now.
uint32_t load_of_port(uint32_t nth) {
  constexpr uint32_t kExpected = 64;
  return nth == 1 ? kExpected : nth > kExpected;
}

}  // namespace

Mappings::Mappings(Context& context, std::shared_ptr<const Pool> pool, size_t limit,
                   const TableSetup& setup, std::mt19937_64& random)
    : context_(context),
      limit_(limit),
      setup_(setup),
      random_(random),
      hasher_(setup.secret),
      table_(setup.make<Table>(context.config().nat ? limit + 1 : 0)),
      pool_(std::move(pool)),
      blocks_(context, setup, random) {
  context_.pool = pool_.get();
  if (filters_by_address(context.config())) peers_ = setup.make<PeerTable>(limit + 1);
}

size_t Mappings::bytes_for(const Policy& policy, size_t limit) {
  if (!policy.config().nat) return 0;
  return bytes_for_entries<Table>(limit + 1) +
         (filters_by_address(policy.config()) ? bytes_for_entries<PeerTable>(limit + 1) : 0);
}

size_t Mappings::capacity() const {
  if (!context_.config().sync) return pool_->size() * AddressShare::kProtocols * home_ports();
  size_t ports = 0;
  for (uint32_t index = 0; index < pool_->size(); ++index) {
    const AddressUse& use = context_.policy->use_of(index);
    const bool has_ranges = use.pool != nullptr && !use.pool->deterministic.empty();
    ports += home_ports() / (has_ranges ? 1 : use.turns);
  }
  return ports * AddressShare::kProtocols;
}

[[gnu::noinline]] std::optional<Be16> Mappings::port_of(const Name& name) const {
  const Slot slot = find(name);
  return slot == kNoSlot ? std::nullopt : std::optional(table_.value(slot).port);
}

void Mappings::prefetch_bucket(Hash hash, WireEndpoint external, Protocol protocol) const {
  table_.prefetch(hash);
  const uint16_t port = external.port.value();
  if (!pool_->layout().range.contains(port) || port_kind(protocol) >= AddressShare::kProtocols)
    return;
  if (auto space = space_at(external.address, protocol)) prefetch(&space->word_of(port));
}

// A host will ask for its own port number on its paired address, or for the next of its blocks.
void Mappings::prefetch_for_opening(Hash hash, const Host<Ipv4>& host, const Key& key) const {
  if (host.first_block == 0)
    return prefetch_bucket(hash, {host.paired, key.inside_port}, key.protocol);
  table_.prefetch(hash);
  const uint32_t index = context_.public_map().pool_index_of(host.paired);
  if (index == kNotPooled || port_kind(key.protocol) >= AddressShare::kProtocols) return;
  prefetch(&(*pool_->blocks(index))[host.first_block]);
  prefetch(&pool_->space(index, key.protocol).word_of(host.next_port));
}

void Mappings::prefetch_entry(Hash hash) const {
  Slot slot = kNoSlot;
  table_.search_primaries(&hash, 1, &slot);
  prefetch(&slot);
}

uint16_t Mappings::join(const Name& name, Hash hash, const Key& key, Host<Ipv4>& host,
                        Direction direction) {
  const Slot slot = table_.find(name, hash);
  if (slot == kNoSlot) return kNoPort;
  Mapping& mapping = table_.value(slot);
  // Two records of one NAT64 subscriber, for two uplinks, may give a host the same name.
  if (is_alias(key.inside)) [[unlikely]] {
    const auto space = space_at(host.paired, key.protocol);
    PortEntry entry = space ? (*space)[mapping.port.value()] : PortEntry{};
    if (entry.use() != PortEntry::Use::mapped || entry.inside() != inside_of(key)) return kNoPort;
  }
  if (is_forwarded(context_, host.paired, key.protocol, mapping.port.value())) [[unlikely]] {
    // A reload gave its port to a forward, and its flows are about to end.
    destroy(slot, key, host);
    return kNoPort;
  }
  if (direction == Direction::inbound && mapping.keeping_open == 0) return kNoPort;
  ++mapping.flows;
  mapping.keeping_open += direction == Direction::outbound;
  return mapping.port.value();
}

[[gnu::noinline]] void Mappings::end_if_moved(const Name& name, const Key& key, Host<Ipv4>& host) {
  const Slot slot = host.first_block != 0 ? find(name) : kNoSlot;
  const uint32_t index = context_.public_map().pool_index_of(host.paired);
  if (slot != kNoSlot && index != kNotPooled &&
      !context_.policy->may_hold(index, table_.value(slot).port.value(), host.address)) {
    destroy(slot, key, host);
  }
}

// A new host takes its forward's address, or else the least used of a few that its own points to.
uint32_t Mappings::choose_address(const Host<Ipv4>& host, const AddressPool& from) const {
  const PublicMap& map = context_.public_map();
  if (host.ports != 0) return map.pool_index_of(host.paired);
  return from.port_block != 0 ? blocks_.choose_address(host, from)
                              : choose_first_address(host, from);
}

[[gnu::noinline]] uint32_t Mappings::choose_first_address(const Host<Ipv4>& host,
                                                          const AddressPool& from) const {
  const auto takes_hosts = [&](uint32_t index) {
    return !context_.policy->use_of(index).drained && pool_->blocks(index) == nullptr;
  };
  const PublicMap::Entry* forwarded =
      is_alias(host.address) ? nullptr : context_.public_map().address_for(host.address);
  if (forwarded != nullptr && from.has_index(forwarded->pool_index) &&
      takes_hosts(forwarded->pool_index))
    return forwarded->pool_index;
  constexpr size_t kCandidates = 8;
  uint64_t number = host.address.number();
  if (is_alias(host.address)) [[unlikely]] {
    const Ipv6 prefix = real_address(context_, host.address).v6();
    number = prefix.high.value() ^ prefix.low.value();
  }
  const size_t first = (number * uint64_t{0x9e3779b97f4a7c15} >> 32) % from.size;
  uint32_t best = kNotPooled;
  for (size_t step = 0, candidates = 0; step < from.size && candidates < kCandidates; ++step) {
    const uint32_t index = from.first + (first + step) % from.size;
    if (!takes_hosts(index)) continue;
    if (candidates++ == 0 ||
        pool_->load(index, context_.worker) < pool_->load(best, context_.worker))
      best = index;
  }
  return best;
}

uint16_t Mappings::take_port(uint32_t pool_index, const Key& key) {
  const PortLayout& layout = pool_->layout();
  uint16_t own = key.inside_port.value();
  // A neighbour of a peer's port has been prefetched with it, and spares a turn at the supply.
  if (context_.sharing != nullptr) [[unlikely]]
    own = our_port_near(context_.policy->use_of(pool_index), own);
  if (layout.range.contains(own) && layout.steering.home_of_port(own) == context_.worker &&
      !is_reserved(context_, pool_index, key.protocol, own) &&
      pool_->space(pool_index, key.protocol)
          .take(context_.worker, own, PortEntry::mapped_to(inside_of(key)))) {
    return own;
  }
  return take_from(context_.worker, pool_index, key);
}

uint16_t Mappings::take_wished_port(uint32_t pool_index, const Key& key, uint16_t port) {
  const bool taken =
      pool_->layout().range.contains(port) &&
      !is_reserved(context_, pool_index, key.protocol, port) &&
      pool_->space(pool_index, key.protocol).take(port, PortEntry::mapped_to(inside_of(key)));
  return taken ? port : kNoPort;
}

uint16_t Mappings::take_own_port(const Key& key, Host<Ipv4>& box) {
  const uint16_t port = key.inside_port.value();
  if (is_forwarded(context_, key.inside, key.protocol, port)) return kNoPort;
  const uint32_t pool_index = context_.public_map().pool_index_of(key.inside);
  PortSpace space = pool_->space(pool_index, key.protocol);
  PortEntry entry = PortEntry::mapped_to(inside_of(key));
  if (pool_->blocks(pool_index) == nullptr)
    return space.take_reserved(port, entry) ? port : kNoPort;
  if (!space.take_unlisted(port, entry)) return kNoPort;
  blocks_.count_own(box, key.protocol, port);
  return port;
}

[[gnu::noinline]] DropReason Mappings::open_tunnel(const Key& key, Host<Ipv4>& host, Ipv4 external,
                                                   bool logged) {
  const auto claim = pool_->tunnels().claim({external, key.remote, key.protocol}, key.inside);
  if (claim == Tunnels::Claim::taken) return DropReason::flow_conflict;
  if (claim == Tunnels::Claim::full) return DropReason::table_full;
  add_port(host, external);
  ++tunnels_;
  if (!logged) return DropReason::none;
  context_.counters.mappings_created += speaker_of(context_) == kNoNode;
  report(EventKind::mapping_start, key, {external});
  return DropReason::none;
}

[[gnu::noinline]] void Mappings::close_tunnel(const Key& key, Host<Ipv4>& host, Ipv4 external) {
  remove_port(host);
  --tunnels_;
  report(EventKind::mapping_end, key, {external});
  pool_->tunnels().release({external, key.remote, key.protocol});
}

// The other workers lend in turn, so that none of them runs out long before the rest.
[[gnu::noinline]] uint16_t Mappings::borrow_port(uint32_t pool_index, const Key& key) {
  const uint32_t workers = pool_->layout().steering.workers();
  for (uint32_t tries = 0; tries < workers; ++tries) {
    last_lender_ = (last_lender_ + 1) % workers;
    if (const uint16_t port = take_from(last_lender_, pool_index, key)) return port;
  }
  return kNoPort;
}

// The ports of forwards and of Linux lie in the supply like any other, and are put aside when their
// turn comes.
[[gnu::noinline, gnu::flatten]] uint16_t Mappings::take_from(uint32_t home, uint32_t pool_index,
                                                             const Key& key) {
  PortSpace space = pool_->space(pool_index, key.protocol);
  PortEntry entry = PortEntry::mapped_to(inside_of(key));
  while (const uint16_t port = space.take_next(home, key.inside_port.value() % 2, entry, random_)) {
    if (!is_reserved(context_, pool_index, key.protocol, port)) return port;
    space.set(port, PortEntry::of(PortEntry::Use::reserved));
  }
  return kNoPort;
}

bool Mappings::create(const Name& name, Hash hash, const Key& key, Host<Ipv4>& host,
                      WireEndpoint external) {
  // Only under NAT64 does `join` refuse an outbound flow and leave its name in the table.
  bool is_taken = false;
  if (is_alias(key.inside)) [[unlikely]]
    is_taken = port_of(name).has_value();
  const Slot slot = is_taken ? kNoSlot : insert(name, hash, host, external);
  if (slot == kNoSlot) {
    free_port(key, host, external, false);
    return false;
  }
  table_.value(slot).flows = table_.value(slot).keeping_open = 1;
  ++context_.counters.mappings_created;
  if (context_.events != nullptr && !blocks_.holds(host, external.port.value()))
    report(EventKind::mapping_start, key, external);
  return true;
}

bool Mappings::restore(const Name& name, const Key& key, Host<Ipv4>& host, WireEndpoint external,
                       Direction direction, bool in_block) {
  if (host.ports != 0 && host.paired != external.address) return false;
  const bool logged = speaker_of(context_) != kNoNode;
  if (is_tunnel(key.protocol))
    return open_tunnel(key, host, external.address, logged) == DropReason::none;
  Slot slot = find(name);
  if (slot == kNoSlot) {
    const uint32_t index = context_.public_map().pool_index_of(external.address);
    PortSpace space = pool_->space(index, key.protocol);
    const uint16_t port = external.port.value();
    PortEntry entry = PortEntry::mapped_to(inside_of(key));
    if (in_block || blocks_.holds(host, port)) {
      if (!blocks_.restore(host, key, external)) return false;
    } else if (pool_->blocks(index) != nullptr) {
      if (!space.take_unlisted(port, entry)) return false;
    } else if (context_.sharing != nullptr
                   ? !PeerPorts(context_).take(index, {external.address, port, key.protocol}, entry)
                   : !space.take(port, entry)) {
      return false;
    }
    slot = insert(name, hash(name), host, external);
    if (slot == kNoSlot) free_port(key, host, external, false);
    if (slot != kNoSlot && logged && !in_block) report(EventKind::mapping_start, key, external);
  }
  if (slot == kNoSlot || table_.value(slot).port != external.port) return false;
  ++table_.value(slot).flows;
  table_.value(slot).keeping_open += direction == Direction::outbound;
  return true;
}

Slot Mappings::insert(const Name& name, Hash hash, Host<Ipv4>& host, WireEndpoint external) {
  const Slot slot = table_.insert_absent(name, hash);
  if (slot == kNoSlot) return kNoSlot;
  table_.value(slot) = {.port = external.port};
  add_port(host, external.address);
  return slot;
}

void Mappings::add_port(Host<Ipv4>& host, Ipv4 address) {
  host.paired = address;
  if (const uint32_t more = load_of_port(++host.ports)) {
    pool_->load(context_.public_map().pool_index_of(address), context_.worker) += more;
  }
}

void Mappings::remove_port(Host<Ipv4>& host) {
  const uint32_t less = load_of_port(host.ports--);
  if (less == 0) return;
  const uint32_t pool_index = context_.public_map().pool_index_of(host.paired);
  if (pool_index != kNotPooled) pool_->load(pool_index, context_.worker) -= less;
}

void Mappings::keep_open(const Name& name, WireEndpoint external, int change) {
  const Slot slot = find(name);
  if (slot != kNoSlot && table_.value(slot).port == external.port) {
    table_.value(slot).keeping_open += change;
  }
}

bool Mappings::is_kept_open(const Name& name) const {
  const Slot slot = find(name);
  return slot != kNoSlot && table_.value(slot).keeping_open != 0;
}

void Mappings::leave(Name name, Hash hash, const Key& key, Host<Ipv4>& host, WireEndpoint external,
                     bool kept_open) {
  if (is_tunnel(key.protocol)) [[unlikely]]
    return close_tunnel(key, host, external.address);
  const Slot slot = table_.find(name, hash);
  if (slot == kNoSlot || table_.value(slot).port != external.port) return;  // see `join`
  Mapping& mapping = table_.value(slot);
  mapping.keeping_open -= kept_open;
  if (--mapping.flows == 0) destroy(slot, key, host);
}

void Mappings::destroy(Slot slot, const Key& key, Host<Ipv4>& host) {
  WireEndpoint external{host.paired, table_.value(slot).port};
  table_.erase_at(slot);
  remove_port(host);
  free_port(key, host, external, true);
}

// The end is reported before the port is free, so that its next holder's start comes later.
void Mappings::free_port(const Key& key, Host<Ipv4>& host, WireEndpoint external, bool logged) {
  const uint16_t port = external.port.value();
  if (host.first_block != 0 && blocks_.give_back(host, key.protocol, port)) return;
  if (logged && context_.events != nullptr) report(EventKind::mapping_end, key, external);
  const uint32_t pool_index = context_.public_map().pool_index_of(external.address);
  if (pool_index == kNotPooled) return;  // a reload has taken the address away
  if (pool_->blocks(pool_index) != nullptr) [[unlikely]]
    return pool_->space(pool_index, key.protocol).set(port, {});
  if (context_.sharing != nullptr &&
      PeerPorts(context_).withhold_port(pool_index, {external.address, port, key.protocol}))
      [[unlikely]] {
    return;
  }
  pool_->space(pool_index, key.protocol).free(port);
}

[[gnu::noinline]] void Mappings::report(EventKind kind, const Key& key,
                                        WireEndpoint external) const {
  if (context_.events == nullptr) return;
  Event event{.time = context_.now,
              .kind = kind,
              .protocol = key.protocol,
              .inside = real_endpoint(context_, key),
              .external = external.unpacked(),
              .peer = speaker_of(context_)};
  if (is_tunnel(key.protocol)) event.remote = {key.remote};
  context_.events->record(event);
}

bool Mappings::knows_peer(const Key& key) const {
  return peers_ && peers_->find(without_remote_port(key)) != kNoSlot;
}

[[gnu::noinline]] bool Mappings::count_peer(const Key& key) {
  const Slot slot = peers_->insert(without_remote_port(key), 0).slot;
  if (slot != kNoSlot) ++peers_->value(slot);
  return slot != kNoSlot;
}

[[gnu::noinline]] void Mappings::forget_peer(const Key& key) {
  const Slot slot = peers_->find(without_remote_port(key));
  if (--peers_->value(slot) == 0) peers_->erase_at(slot);
}

Mappings::Update Mappings::prepare(const std::shared_ptr<const Policy>& next) const {
  Update update{pool_->successor(next)};
  if (!peers_ && filters_by_address(next->config())) {
    update.peers = setup_.make<PeerTable>(limit_ + 1);
  }
  return update;
}

void Mappings::apply(Update& update) {
  for (const Forward& forward : context_.config().forwards) {
    release_reserved(forward.external, forward.protocol, forward.external_ports);
  }
  release_kernel_ports(*context_.routes->kernel_ports(), {});
  std::swap(pool_, update.pool);
  context_.pool = pool_.get();
  if (update.peers) std::swap(peers_, update.peers);
}

void Mappings::release_kernel_ports(const KernelPorts& before, const KernelPorts& after) const {
  const auto release = [&](Protocol protocol, const PortSet& was, const PortSet& is) {
    for (const PortRange ports : was.ranges()) {
      if (std::ranges::binary_search(is.ranges(), ports)) continue;
      for (const Ipv4 address : context_.policy->own_pool_addresses()) {
        release_reserved(address, protocol, ports);
      }
    }
  };
  release(Protocol::tcp, before.tcp, after.tcp);
  release(Protocol::udp, before.udp, after.udp);
}

// Ports that were put aside go back. `take_from` finds those that are still needed again.
void Mappings::release_reserved(Ipv4 address, Protocol protocol, PortRange ports) const {
  if (const auto space = space_at(address, protocol)) space->free_reserved(ports);
}

}  // namespace cuckoowall
