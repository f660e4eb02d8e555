#include "pipeline/nat/mappings.h"

#include <algorithm>
#include <utility>

namespace cuckoowall {
namespace {

// Without NAT there are no pool addresses, so a single port will do.
PortRange nat_ports(const Config& config) {
  return config.nat ? config.nat->ports : PortRange{1, 1};
}

bool filters_by_address(const Config& config) {
  return config.nat && config.nat->filtering == Filtering::address;
}

// A host counts for this many ports until it has more. Without that, hosts that come at once would
// all go to the address that has the fewest ports now.
constexpr uint32_t kExpectedPorts = 64;

uint32_t ports_to_come(const Host& host) {
  return kExpectedPorts - std::min(host.ports, kExpectedPorts);
}

}  // namespace

Mappings::Mappings(Context& context, size_t limit, const TableSetup& setup, std::mt19937_64& random)
    : context_(context),
      limit_(limit),
      setup_(setup),
      random_(random),
      layout_(context.policy->steering(), nat_ports(context.config()), context.worker, random),
      table_(setup.make<Table>(context.config().nat ? limit + 1 : 0)) {
  Update first = prepare(*context.policy);
  apply(first);
}

size_t Mappings::bytes_for(const Policy& policy, size_t limit) {
  const Config& config = policy.config();
  if (!config.nat) return 0;
  const Steering& steering = policy.steering();
  const size_t slices = (Steering::kSlices + steering.workers() - 1) / steering.workers();
  return bytes_for_entries<Table>(limit + 1) +
         (filters_by_address(config) ? Peers::bytes_for(limit) : 0) +
         config.nat->pool.size() * Pool::bytes_for_address(slices << steering.port_shift());
}

std::optional<WireEndpoint> Mappings::external_for(const Key& key) const {
  const Slot slot = table_.find(inside_key(key));
  return slot == kNoSlot ? std::nullopt : std::optional(table_.value(slot).external);
}

bool Mappings::is_usable(WireEndpoint external, Protocol protocol) const {
  const PublicMap::Entry* entry = context_.public_map().find(external.address);
  return entry != nullptr && entry->pool_index != kNotPooled &&
         !context_.public_map().is_forwarded(*entry, protocol, external.port.value());
}

DropReason Mappings::acquire(const Key& key, Host& host, Flow& flow) {
  const cuckoopp::Hash hash = this->hash(key);
  if (const Slot slot = table_.find(inside_key(key), hash); slot != kNoSlot) {
    Mapping& mapping = table_.value(slot);
    if (is_usable(mapping.external, key.protocol)) {
      ++mapping.flows;
      flow.external = mapping.external;
      flow.holds_mapping = true;
      return DropReason::none;
    }
    destroy(key, slot, host);  // a reload took its port away, and its flows are about to end
  }
  const auto& limit = context_.config().nat->max_ports_per_host;
  if (limit && host.ports >= *limit) return DropReason::host_port_limit;
  const uint32_t pool_index = choose_address(key.inside, host);
  const uint16_t port = choose_port(key, pool_index);
  if (port == PortSpace::kNoPort) return DropReason::ports_exhausted;
  flow.external = {context_.config().nat->pool[pool_index], Be16::of(port)};
  if (!create(key, hash, pool_index, host, flow)) {
    pool_.space(pool_index, key.protocol).free(port);
    return DropReason::table_full;
  }
  ++context_.counters.mappings_created;
  report(EventKind::mapping_start, key, flow.external);
  return DropReason::none;
}

bool Mappings::claim(const Key& key, Host& host, Flow& flow) {
  if (const auto external = external_for(key)) {
    return *external == flow.external && acquire(key, host, flow) == DropReason::none;
  }
  const uint32_t pool_index = pool_index_of(flow.external.address);
  if (!pool_.space(pool_index, key.protocol).is_free(flow.external.port.value())) return false;
  return create(key, hash(key), pool_index, host, flow);
}

void Mappings::release(const Key& key, const Flow& flow, Host& host) {
  const Slot slot = table_.find(inside_key(key));
  if (slot == kNoSlot || table_.value(slot).external != flow.external) return;  // see `acquire`
  if (--table_.value(slot).flows == 0) destroy(key, slot, host);
}

void Mappings::add_peer(const Key& key, Flow& flow) {
  if (peers_ && flow.holds_mapping && flow.opener == Side::inside && !flow.known_peer) {
    flow.known_peer = peers_->add(key);
  }
}

void Mappings::remove_peer(const Key& key, const Flow& flow) {
  if (flow.known_peer && flow.opener == Side::inside) peers_->remove(key);
}

Mappings::Update Mappings::prepare(const Policy& next) const {
  Update update;
  if (const auto& nat = next.config().nat) {
    update.pool = Pool(nat->pool, layout_, setup_, pool_, context_.public_map());
  }
  if (!peers_ && filters_by_address(next.config())) update.peers.emplace(limit_, setup_);
  return update;
}

void Mappings::apply(Update& update) {
  // Ports that were set aside for forwards go back. `choose_port` takes out those still needed.
  for (const Forward& forward : context_.config().forwards) {
    const uint32_t pool_index = pool_index_of(forward.external);
    if (pool_index == kNotPooled || pool_.size() == 0) continue;
    PortSpace space = pool_.space(pool_index, forward.protocol);
    for (uint32_t port = forward.external_ports.first; port <= forward.external_ports.last;
         ++port) {
      if (layout_.owns(port) && space[port].use == PortSpace::Use::set_aside) space.free(port);
    }
  }
  std::swap(pool_, update.pool);
  if (update.peers) std::swap(peers_, update.peers);
}

// A host keeps one address while it has ports (RFC 4787 REQ-2). A new host takes its forward's, or
// else the least used of a few that its own address points to.
uint32_t Mappings::choose_address(Ipv4 inside, const Host& host) const {
  if (const uint32_t kept = pool_index_of(host.paired); kept != kNotPooled) return kept;
  const PublicMap::Entry* forwarded = context_.public_map().address_for(inside);
  uint32_t best = forwarded != nullptr ? forwarded->pool_index : kNotPooled;
  if (best == kNotPooled) {
    constexpr size_t kCandidates = 8;
    const size_t first = (inside.number() * uint64_t{0x9e3779b97f4a7c15} >> 32) % pool_.size();
    best = first;
    for (size_t step = 1; step < std::min(kCandidates, pool_.size()); ++step) {
      const size_t index = (first + step) % pool_.size();
      if (pool_.load(index) < pool_.load(best)) best = index;
    }
  }
  return best;
}

void Mappings::unpair(Host& host) {
  const uint32_t pool_index = pool_index_of(std::exchange(host.paired, {}));
  if (pool_index != kNotPooled) pool_.load(pool_index) -= ports_to_come(host);
}

uint16_t Mappings::choose_port(const Key& key, uint32_t pool_index) {
  const PublicMap& map = context_.public_map();
  const PublicMap::Entry& entry = *map.find(context_.config().nat->pool[pool_index]);
  PortSpace space = pool_.space(pool_index, key.protocol);
  const uint16_t own = key.inside_port.value();
  if (layout_.owns(own) && space.is_free(own) && !map.is_forwarded(entry, key.protocol, own)) {
    space.set_aside(own);
    return own;
  }
  while (const uint16_t port = space.next_free(own % 2, random_)) {
    space.set_aside(port);
    if (!map.is_forwarded(entry, key.protocol, port)) return port;
  }
  return PortSpace::kNoPort;
}

bool Mappings::create(const Key& key, cuckoopp::Hash hash, uint32_t pool_index, Host& host,
                      Flow& flow) {
  const Slot slot = table_.insert(inside_key(key), hash, {.flows = 1}).slot;
  if (slot == kNoSlot) return false;
  table_.value(slot).external = flow.external;
  pool_.space(pool_index, key.protocol).map(flow.external.port.value(), inside_of(key));
  if (host.paired != flow.external.address) {
    unpair(host);
    host.paired = flow.external.address;
    pool_.load(pool_index) += ports_to_come(host);
  }
  pool_.load(pool_index) += ports_to_come(host) == 0;
  ++host.ports;
  flow.holds_mapping = true;
  return true;
}

void Mappings::destroy(const Key& key, Slot slot, Host& host) {
  const WireEndpoint external = table_.value(slot).external;
  if (const uint32_t pool_index = pool_index_of(external.address); pool_index != kNotPooled) {
    pool_.space(pool_index, key.protocol).free(external.port.value());
    --pool_.load(pool_index);
  }
  --host.ports;
  if (const uint32_t paired = pool_index_of(host.paired); paired != kNotPooled) {
    pool_.load(paired) += ports_to_come(host) != 0;
  }
  if (host.ports == 0) unpair(host);
  report(EventKind::mapping_end, key, external);
  table_.erase_at(slot);
}

void Mappings::report(EventKind kind, const Key& key, const WireEndpoint& external) const {
  if (context_.events == nullptr) return;
  context_.events->record({.time = context_.now,
                           .kind = kind,
                           .protocol = key.protocol,
                           .inside = inside_of(key).unpacked(),
                           .external = external.unpacked()});
}

}  // namespace cuckoowall
