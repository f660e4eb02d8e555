#include "pipeline/nat/pool.h"

#include <algorithm>
#include <numeric>
#include <thread>

namespace cuckoowall {
namespace {

using Use = PortEntry::Use;

// Without NAT there are no pool addresses, so a single port will do.
PortRange pool_ports(const Config& config) {
  return config.nat ? config.nat->ports : PortRange{1, 1};
}

size_t port_count(PortRange range) { return range.last - range.first + 1; }

size_t bytes_for_address(const Policy& policy) {
  const size_t entries = AddressShare::kProtocols * port_count(pool_ports(policy.config()));
  const size_t bytes = policy.steering().workers() * sizeof(AddressShare) + entries * 8;
  return (bytes + alignof(AddressShare) - 1) & -alignof(AddressShare);
}

size_t after(size_t position, size_t stride, size_t count) {
  return position + stride >= count ? position + stride - count : position + stride;
}

}  // namespace

PortLayout::PortLayout(const Policy& policy, std::mt19937_64& random)
    : steering(policy.steering()),
      range(pool_ports(policy.config())),
      shuffled(steering.workers()) {
  for (uint32_t port = range.first; port <= range.last; ++port) {
    // Shuffled by hand: std::shuffle may give another order with another standard library.
    std::vector<uint16_t>& ports = shuffled[steering.home_of_port(port)][port % 2];
    ports.push_back(port);
    std::swap(ports.back(), ports[random() % ports.size()]);
  }
}

// It is held for a few dozen instructions. A lone worker needs none.
class PortSpace::Lock {
 public:
  Lock(PortSupply& supply, const PortLayout& layout) : locked_(supply.locked) {
    if (layout.steering.workers() == 1) return;
    for (unsigned tries = 1; locked_.exchange(true, std::memory_order_acquire); ++tries) {
      if (tries % 256 == 0) std::this_thread::yield();  // workers may share a CPU
    }
  }
  Lock(const Lock&) = delete;
  ~Lock() { locked_.store(false, std::memory_order_release); }

 private:
  std::atomic_ref<bool> locked_;
};

bool PortSpace::take(uint32_t its_home, uint16_t port, PortEntry entry) const {
  if (!(*this)[port].is_free()) return false;  // which spares the lock
  PortSupply& home = supply(its_home);
  const Lock lock(home, *layout_);
  if (!(*this)[port].is_free()) return false;
  remove(home, port, entry);
  return true;
}

bool PortSpace::take_reserved(uint16_t port, PortEntry entry) const {
  if (take(port, entry)) return true;
  const Lock lock(supply(layout_->steering.home_of_port(port)), *layout_);
  if ((*this)[port].use() != Use::reserved) return false;
  set(port, entry);
  return true;
}

std::optional<PortEntry> PortSpace::seize(uint16_t port, PortEntry entry) const {
  PortSupply& home = supply(layout_->steering.home_of_port(port));
  const Lock lock(home, *layout_);
  PortEntry before = (*this)[port];
  if (before.use() == Use::mapped) return {};
  before.is_free() ? remove(home, port, entry) : set(port, entry);
  return before;
}

uint16_t PortSpace::take_next(uint32_t home, unsigned parity, PortEntry entry,
                              std::mt19937_64& random) const {
  PortSupply& source = supply(home);
  if (read_shared(source.taken) == layout_->home_ports(home)) return kNoPort;
  const Lock lock(source, *layout_);
  for (const unsigned choice : {parity, parity ^ 1}) {
    PortSupply::OfParity& ports = source.by_parity[choice];
    uint16_t port = next_unused(ports, layout_->shuffled[home][choice], random);
    if (port == kNoPort) port = ports.oldest;
    if (port == kNoPort) continue;
    remove(source, port, entry);
    if (ports.oldest != kNoPort) prefetch(&word_of(ports.oldest));
    return port;
  }
  return kNoPort;
}

// It passes over the ports that hosts have taken as their own, so it takes constant time on
// average, however few ports are left.
uint16_t PortSpace::next_unused(PortSupply::OfParity& walk, std::span<const uint16_t> order,
                                std::mt19937_64& random) const {
  if (walk.walked == order.size()) return kNoPort;
  if (walk.stride == 0) [[unlikely]] {
    // A stride that shares no factor with the count visits every port once.
    walk.position = random() % order.size();
    walk.stride = 1 + random() % order.size();
    while (std::gcd(size_t{walk.stride}, order.size()) != 1) --walk.stride;
  }
  while (walk.walked < order.size()) {
    const uint16_t port = order[walk.position];
    walk.position = after(walk.position, walk.stride, order.size());
    ++walk.walked;
    // The entries for the next flows, which would otherwise each wait for memory.
    const size_t second = after(walk.position, walk.stride, order.size());
    prefetch(&word_of(order[after(second, walk.stride, order.size())]));
    if ((*this)[port].use() == Use::never) return port;
  }
  return kNoPort;
}

// The oldest port's link to an older one is left stale, so taking it touches no other entry.
void PortSpace::remove(PortSupply& supply, uint16_t port, PortEntry entry) const {
  if (PortEntry freed = (*this)[port]; freed.use() == Use::freed) {
    PortSupply::OfParity& list = supply.by_parity[port % 2];
    const uint16_t older = freed.older();
    const uint16_t newer = freed.newer();
    if (port == list.oldest) {
      list.oldest = newer;
      if (newer == kNoPort) list.newest = kNoPort;
    } else {
      set(older, PortEntry::freed_between((*this)[older].older(), newer));
      if (newer == kNoPort) {
        list.newest = older;
      } else {
        set(newer, PortEntry::freed_between(older, (*this)[newer].newer()));
      }
    }
  }
  set(port, entry);
  write_shared(supply.taken, supply.taken + 1);
}

void PortSpace::free(uint16_t port, Use use) const {
  PortSupply& home = supply(layout_->steering.home_of_port(port));
  const Lock lock(home, *layout_);
  if ((*this)[port].use() == use) append(home, port);
}

void PortSpace::free_reserved(PortRange ports) const {
  const uint32_t last = std::min(ports.last, layout_->range.last);
  for (uint32_t port = std::max(ports.first, layout_->range.first); port <= last; ++port) {
    if ((*this)[port].use() == Use::reserved) free(port, Use::reserved);
  }
}

bool PortSpace::release(uint16_t port, PortEntry ticket, NodeSet peers) const {
  PortSupply& home = supply(layout_->steering.home_of_port(port));
  const Lock lock(home, *layout_);
  PortEntry entry = (*this)[port];
  if (!entry.has_ticket_of(ticket)) return false;
  const NodeSet left = entry.peers() - peers;
  left.empty() ? append(home, port) : set(port, entry.known_to(left));
  return left.empty();
}

void PortSpace::append(PortSupply& supply, uint16_t port) const {
  PortSupply::OfParity& list = supply.by_parity[port % 2];
  set(port, PortEntry::freed_between(list.newest, kNoPort));
  if (list.newest == kNoPort) {
    list.oldest = port;
  } else {
    set(list.newest, PortEntry::freed_between((*this)[list.newest].older(), port));
  }
  list.newest = port;
  write_shared(supply.taken, supply.taken - 1);
}

std::optional<uint8_t> PortSpace::worker_with_victims(uint32_t asker) const {
  std::optional<uint8_t> best;
  uint32_t most = 0;
  for (uint32_t worker = 0; worker < layout_->steering.workers(); ++worker) {
    const uint32_t count = read_shared(shares_[worker].offers[protocol_]);
    if (count <= most || worker == asker) continue;
    most = count;
    best = worker;
  }
  return best;
}

Pool::Pool(const Policy& policy, const TableSetup& setup, std::mt19937_64& random)
    : Pool(policy, setup, std::make_shared<PortLayout>(policy, random), nullptr) {}

Pool::Pool(const Policy& policy, const TableSetup& setup, std::shared_ptr<const PortLayout> layout,
           const Pool* previous)
    : setup_(setup), layout_(std::move(layout)) {
  if (policy.config().nat) addresses_ = policy.config().nat->pool;
  memory_.resize(addresses_.size());
  for (size_t old = 0; previous != nullptr && old < previous->size(); ++old) {
    const uint32_t index = policy.public_map().pool_index_of(previous->addresses_[old]);
    if (index != PublicMap::kNotPooled) memory_[index] = previous->memory_[old];
  }
  for (size_t kind = 0; kind < port_zero_.size(); ++kind) {
    port_zero_[kind] = policy.steering().workers() * sizeof(AddressShare) / 8 +
                       kind * port_count(layout_->range) - layout_->range.first;
  }
  const size_t stride = bytes_for_address(policy);
  const auto region = std::make_shared<cuckoopp::Region>(
      std::ranges::count(memory_, nullptr) * stride, setup.numa_node,
      setup.lazy_unless(is_taken_at_start(policy)).paging);
  // Huge pages would make the first port of each address cost as much as all of them.
  if (!is_taken_at_start(policy)) madvise(region->data(), region->size(), MADV_NOHUGEPAGE);
  auto* next = static_cast<std::byte*>(region->data());
  for (std::shared_ptr<AddressShare>& own : memory_) {
    if (own) continue;
    own = {region, reinterpret_cast<AddressShare*>(next)};
    next += stride;
  }
  tunnels_ = previous != nullptr ? previous->tunnels_ : std::make_shared<Tunnels>(setup.secret);
  make_block_tables(policy, previous);
}

size_t BlockTable::bytes_for(const PortShape& shape) {
  const size_t states =
      (shape.most_blocks() * sizeof(uint64_t) + sizeof(Block) - 1) / sizeof(Block);
  return (shape.most_blocks() + shape.most_ranges() + states) * sizeof(Block);
}

// An address that stays keeps its table, or its lack of one. One that comes back at once has its
// old table again, so that its blocks still rest.
void Pool::make_block_tables(const Policy& policy, const Pool* previous) {
  block_tables_.resize(size());
  std::vector<bool> is_new(size(), true);
  const auto carry_over = [&](Ipv4 address, const std::shared_ptr<BlockTable>& table) {
    const uint32_t index = policy.public_map().pool_index_of(address);
    if (index == PublicMap::kNotPooled) return false;
    block_tables_[index] = table;
    is_new[index] = false;
    return true;
  };
  for (size_t old = 0; previous != nullptr && old < previous->size(); ++old) {
    const auto& table = previous->block_tables_[old];
    if (!carry_over(previous->addresses_[old], table) && table)
      retired_.emplace(previous->addresses_[old].number(), table);
  }
  std::vector<std::pair<uint32_t, PortShape>> wanted;
  size_t bytes = 0;
  for (uint32_t index = 0; index < size(); ++index) {
    const AddressPool* pool = policy.use_of(index).pool;
    if (!is_new[index] || pool == nullptr || pool->port_block == 0) continue;
    const PortShape shape = PortShape::of(*pool);
    if (previous != nullptr) {
      const auto old = previous->retired_.find(addresses_[index].number());
      if (old != previous->retired_.end() && old->second->shape == shape &&
          carry_over(addresses_[index], old->second)) {
        continue;
      }
    }
    wanted.emplace_back(index, shape);
    bytes += BlockTable::bytes_for(shape);
  }
  const auto region = std::make_shared<cuckoopp::Region>(
      bytes, setup_.numa_node, setup_.lazy_unless(is_taken_at_start(policy)).paging);
  auto* next = static_cast<Block*>(region->data());
  for (const auto& [index, shape] : wanted) {
    block_tables_[index] =
        std::make_shared<BlockTable>(shape, std::shared_ptr<Block>(region, next));
    next += BlockTable::bytes_for(shape) / sizeof(Block);
  }
}

uint64_t Pool::bytes_for(const Policy& policy) {
  if (!policy.config().nat) return 0;
  uint64_t bytes = policy.config().nat->pool.size() * bytes_for_address(policy);
  for (const AddressPool& pool : policy.config().nat->pools)
    bytes += pool.size * BlockTable::bytes_for(PortShape::of(pool));
  return bytes;
}

bool Pool::is_taken_at_start(const Policy& policy) {
  constexpr uint64_t kAlways = 100 << 20;  // a /26 with all its ports
  constexpr uint64_t kForEachFlow = 256;
  return bytes_for(policy) <= std::max(kAlways, kForEachFlow * policy.config().system.max_flows);
}

std::shared_ptr<const Pool> Pool::successor(const std::shared_ptr<const Policy>& next) const {
  const std::lock_guard lock(successor_mutex_);
  std::shared_ptr<const Pool> pool = successor_.lock();
  if (!pool || successor_policy_.lock() != next) {
    pool = std::shared_ptr<const Pool>(new Pool(*next, setup_, layout_, this));
    successor_ = pool;
    successor_policy_ = next;
  }
  return pool;
}

}  // namespace cuckoowall
