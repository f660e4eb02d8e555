#pragma once

// The public ports. This is the one table that all workers share.
//
// Each port of each pool address has an entry that names the inside endpoint behind it. Any worker
// may read any entry, which is how an inbound packet finds its host, and so its owner. Entries
// change only when a mapping starts or ends, so established packets write nothing here.
//
// A free port waits in the supply of its home worker. A worker takes ports from its own supply,
// and borrows from another's when that is empty. A lock guards each supply, and is contended only
// while a worker borrows. An address with port blocks (blocks.h) uses no supplies.

#include <array>
#include <atomic>
#include <map>
#include <memory>
#include <mutex>
#include <random>
#include <vector>

#include "conntrack/flow.h"
#include "conntrack/storage.h"
#include "pipeline/nat/tunnels.h"
#include "pipeline/policy/policy.h"

namespace cuckoowall {

// No pool has port 0.
inline constexpr uint16_t kNoPort = 0;

// ICMP, TCP and UDP each have their own ports. This numbers them 0, 1 and 2 without a branch.
constexpr uint32_t port_kind(Protocol protocol) {
  return (static_cast<uint32_t>(protocol) + 2) / 8;
}

static_assert(port_kind(Protocol::icmp) == 0 && port_kind(Protocol::tcp) == 1 &&
              port_kind(Protocol::udp) == 2);

// What one port is used for. It is one word, which is read and written whole.
//
//   bits:      0               16              32            48      56        61
//   mapped:    | the inside address            | inside port | peers | edition | Use |
//   freed:     | older port    | newer port    |                               | Use |
//   withheld:  | ticket                                      | peers |         | Use |
//
// The peers are those that know of the port, and the edition changes with all that they are told or
// asked. Both are 0 without state sync. peer_ports.h explains them.
struct PortEntry {
  enum class Use : uint8_t { never, freed, mapped, reserved, withheld };

  uint64_t word;

  static PortEntry of(Use use, uint64_t rest = 0) {
    return {static_cast<uint64_t>(use) << 61 | rest};
  }
  static PortEntry mapped_to(WireEndpoint inside) {
    return of(Use::mapped, inside.address.bits.raw | uint64_t{inside.port.raw} << 32);
  }
  static PortEntry freed_between(uint16_t older, uint16_t newer) {
    return of(Use::freed, older | uint32_t{newer} << 16);
  }
  static PortEntry withheld(uint64_t ticket, NodeSet peers) {
    return of(Use::withheld, ticket << 16 >> 16).known_to(peers);
  }

  Use use() const { return static_cast<Use>(word >> 61); }
  bool is_free() const { return use() <= Use::freed; }
  WireEndpoint inside() const {
    return {{{static_cast<uint32_t>(word)}}, {static_cast<uint16_t>(word >> 32)}};
  }
  uint16_t older() const { return word; }
  uint16_t newer() const { return word >> 16; }

  NodeSet peers() const { return {static_cast<uint8_t>(word >> 48)}; }
  PortEntry known_to(NodeSet nodes) const {
    return {(word & ~(uint64_t{0xff} << 48)) | uint64_t{nodes.bits} << 48};
  }
  bool is_last_edition() const { return (word >> 56 & 31) == 31; }
  PortEntry next_edition() const { return {word + (is_last_edition() ? 0 : uint64_t{1} << 56)}; }
  bool has_ticket_of(PortEntry other) const { return known_to({}).word == other.known_to({}).word; }
};

// For a value that one thread at a time writes, and that any other may read.
template <class T>
T read_shared(T& value) {
  return std::atomic_ref(value).load(std::memory_order_relaxed);
}
template <class T>
void write_shared(T& value, std::type_identity_t<T> next) {
  std::atomic_ref(value).store(next, std::memory_order_relaxed);
}

// The free ports of one protocol on one address whose home is one worker. All zeros is a full one.
// Ports that were never used go first, in a secret order. Then freed ones go, oldest first.
struct PortSupply {
  struct OfParity {
    uint16_t walked;    // how many of the shuffled ports it has visited, by strides
    uint16_t position;  // of the next
    uint16_t stride;    // 0 until first used
    uint16_t oldest;    // the ends of the list of freed ports
    uint16_t newest;
  };

  std::array<OfParity, 2> by_parity;
  uint32_t taken;
  bool locked;
};

// One worker's part of one pool address.
struct alignas(64) AddressShare {
  static constexpr size_t kProtocols = 3;

  std::array<PortSupply, kProtocols> supplies;
  std::array<Victims, kProtocols> victims;  // only this worker uses them
  std::array<uint32_t, kProtocols> offers;  // see `publish_victims`
  uint64_t load;      // the ports that this worker's hosts have here, or are expected to take
  uint64_t withheld;  // those that it has withheld here, less those that it has released
};

// What is the same for every address, and lasts across reloads.
struct PortLayout {
  PortLayout(const Policy& policy, std::mt19937_64& random);

  uint32_t home_ports(uint32_t worker) const {
    return shuffled[worker][0].size() + shuffled[worker][1].size();
  }

  Steering steering;
  PortRange range;
  std::vector<std::array<std::vector<uint16_t>, 2>> shuffled;  // each worker's even and odd ports
};

// The ports of one protocol on one pool address.
class PortSpace {
 public:
  PortSpace(const PortLayout& layout, AddressShare* shares, size_t protocol, size_t port_zero)
      : layout_(&layout), shares_(shares), protocol_(protocol), port_zero_(port_zero) {}

  // `port` must be within the pool's range, here and below.
  uint64_t& word_of(uint16_t port) const {
    return reinterpret_cast<uint64_t*>(shares_)[port_zero_ + port];
  }
  PortEntry operator[](uint16_t port) const { return {read_shared(word_of(port))}; }

  // Takes this very port, if it is free.
  bool take(uint32_t its_home, uint16_t port, PortEntry entry) const;
  bool take(uint16_t port, PortEntry entry) const {
    return take(layout_->steering.home_of_port(port), port, entry);
  }

  // The same, also if it has been put aside as reserved.
  bool take_reserved(uint16_t port, PortEntry entry) const;

  // The same, unless a mapping has it. Returns what it was.
  std::optional<PortEntry> seize(uint16_t port, PortEntry entry) const;

  // The same on an address with blocks.
  bool take_unlisted(uint16_t port, PortEntry entry) const {
    if (layout_->steering.workers() == 1 && word_of(port) == 0) {
      set(port, entry);
      return true;
    }
    uint64_t unused = 0;
    return std::atomic_ref(word_of(port))
        .compare_exchange_strong(unused, entry.word, std::memory_order_relaxed);
  }

  // Takes the next port of one worker's supply, of this parity if there is any. Or kNoPort.
  uint16_t take_next(uint32_t home, unsigned parity, PortEntry entry,
                     std::mt19937_64& random) const;

  // Changes the use of a port that the caller has taken.
  void set(uint16_t port, PortEntry entry) const { write_shared(word_of(port), entry.word); }

  // Gives a port back to its home, if it has this use.
  void free(uint16_t port, PortEntry::Use use = PortEntry::Use::mapped) const;
  void free_reserved(PortRange ports) const;

  // No longer withholds a port for these peers, if it still has this ticket. Returns whether that
  // has freed it.
  bool release(uint16_t port, PortEntry ticket, NodeSet peers) const;

  // The flows of one worker that hold ports here and may give way.
  Victims& victims(uint32_t worker) const { return shares_[worker].victims[protocol_]; }

  // Tells the other workers what it can spare: 0 for nothing, 1 if it has only unproven flows, and
  // more for each finished one.
  void publish_victims(uint32_t worker) const {
    const Victims& own = victims(worker);
    const uint32_t finished = own[Standing::finished].size;
    const bool any = finished != 0 || own[Standing::unproven].size != 0;
    write_shared(shares_[worker].offers[protocol_], finished + any);
  }

  // The other worker that can spare the most here, if any can.
  std::optional<uint8_t> worker_with_victims(uint32_t asker) const;

 private:
  class Lock;

  PortSupply& supply(uint32_t home) const { return shares_[home].supplies[protocol_]; }
  uint16_t next_unused(PortSupply::OfParity& walk, std::span<const uint16_t> order,
                       std::mt19937_64& random) const;
  void remove(PortSupply& supply, uint16_t port, PortEntry entry) const;
  void append(PortSupply& supply, uint16_t port) const;

  const PortLayout* layout_;
  AddressShare* shares_;
  size_t protocol_;
  size_t port_zero_;
};

// A block of ports, or a deterministic range. Only its holder's worker uses this record.
struct alignas(64) Block {
  Prefix holder;  // or its last holder
  Time since;     // when it was taken, or else given back
  uint32_t next;  // the id of its holder's next, or 0
  PortRange ports;
  std::array<uint16_t, AddressShare::kProtocols> used;
  std::array<uint16_t, AddressShare::kProtocols> last_freed;
  bool is_range;     // and in use
  bool is_logged;    // false between a restore's flows and its blocks
  NodeSet known_to;  // as in PortEntry
};

// So that a small error in someone's clock cannot name the wrong subscriber (RFC 6888 REQ-8).
inline constexpr std::chrono::minutes kBlockRest{2};

// Whether a block is held, and if not, when anyone may take it. It is one word, which any worker
// may exchange. All zeros is a block that was never used.
//
//   bits:      0                       20      28                 60   63
//   resting:   | its holder's digest   | until, in milliseconds        | 0 |
//   withheld:  | its holder's digest   | peers | ticket           | 0  | 1 |
struct BlockState {
  static constexpr uint64_t kHeld = ~uint64_t{0};
  static constexpr unsigned kDigestBits = 20;
  static constexpr uint64_t kDigestMask = (1 << kDigestBits) - 1;

  uint64_t word;

  static BlockState resting(Time until, uint64_t digest) {
    const uint64_t time = std::max<int64_t>(until.time_since_epoch().count(), 1);
    return {time << kDigestBits | (digest & kDigestMask)};
  }
  static BlockState withheld(uint32_t ticket, NodeSet peers, uint64_t digest) {
    return {uint64_t{1} << 63 | uint64_t{ticket} << 28 | uint64_t{peers.bits} << kDigestBits |
            (digest & kDigestMask)};
  }

  bool is_held() const { return word == kHeld; }
  bool is_withheld() const { return word >> 60 == 8; }
  uint64_t digest() const { return word & kDigestMask; }
  uint32_t ticket() const { return word >> 28; }
  NodeSet peers() const { return {static_cast<uint8_t>(is_withheld() ? word >> kDigestBits : 0)}; }

  // For one that is held or withheld, this is centuries away.
  Time free_from() const { return Time(Time::duration(word >> kDigestBits)); }
  bool was_left_by(uint64_t its_digest) const {
    return !is_held() && word != 0 && digest() == (its_digest & kDigestMask);
  }
};

static_assert(sizeof(Block) == 64);

// The blocks and ranges of one pool address. Their ids count from 1, with the blocks first.
class BlockTable {
 public:
  static size_t bytes_for(const PortShape& shape);

  // `memory` is that many zeros.
  BlockTable(const PortShape& its_shape, std::shared_ptr<Block> memory)
      : shape(its_shape),
        blocks_(std::move(memory)),
        ranges_(blocks_.get() + shape.most_blocks()) {}

  Block& block(uint32_t nth) const { return blocks_.get()[nth]; }
  Block& range(uint32_t nth) const { return ranges_[nth]; }
  Block& operator[](uint32_t id) const { return block(id - 1); }
  uint32_t nth_of(const Block& one) const { return &one - blocks_.get(); }
  uint32_t id_of(const Block& one) const { return nth_of(one) + 1; }

  // The word of its BlockState.
  uint64_t& state(uint32_t nth) const {
    return reinterpret_cast<uint64_t*>(ranges_ + shape.most_ranges())[nth];
  }

  const PortShape shape;
  std::atomic<uint32_t> subscribers = 0;
  std::atomic<Time> full_until{};  // a search has found that no block is free before this

 private:
  std::shared_ptr<Block> blocks_;
  Block* ranges_;
};

// Every pool address, by its index in one Policy.
class Pool {
 public:
  Pool(const Policy& policy, const TableSetup& setup, std::mt19937_64& random);

  // The memory of all the addresses.
  static uint64_t bytes_for(const Policy& policy);

  // Whether that is all taken at the start. In a pool far larger than the flows can use, a page is
  // taken only when one of its ports is first given out.
  static bool is_taken_at_start(const Policy& policy);

  // The pool for the next policy. Addresses that stay keep their memory, so nothing is copied.
  // Any thread may ask, and every worker that asks about one policy gets the same answer.
  std::shared_ptr<const Pool> successor(const std::shared_ptr<const Policy>& next) const;

  size_t size() const { return memory_.size(); }
  const PortLayout& layout() const { return *layout_; }

  PortSpace space(uint32_t index, Protocol protocol) const {
    const size_t kind = port_kind(protocol);
    return {*layout_, memory_[index].get(), kind, port_zero_[kind]};
  }

  // Null for an address whose ports are given out singly.
  BlockTable* blocks(uint32_t index) const { return block_tables_[index].get(); }

  // For an address that has blocks, and that the last reload took away.
  BlockTable& retired_blocks(Ipv4 address) const { return *retired_.at(address.number()); }

  Tunnels& tunnels() const { return *tunnels_; }

  AddressShare& share(uint32_t index, uint32_t worker) const {
    return memory_[index].get()[worker];
  }
  uint64_t& load(uint32_t index, uint32_t worker) const { return share(index, worker).load; }

 private:
  Pool(const Policy& policy, const TableSetup& setup, std::shared_ptr<const PortLayout> layout,
       const Pool* previous);
  void make_block_tables(const Policy& policy, const Pool* previous);

  TableSetup setup_;
  std::shared_ptr<const PortLayout> layout_;
  std::vector<Ipv4> addresses_;
  // Each address has one run of memory: every worker's share, and then each protocol's entries.
  std::vector<std::shared_ptr<AddressShare>> memory_;
  // The word of that run at which port 0's entry would be. It may be negative, and wrap.
  std::array<size_t, AddressShare::kProtocols> port_zero_{};

  std::vector<std::shared_ptr<BlockTable>> block_tables_;
  std::map<Ipv4::Number, std::shared_ptr<BlockTable>> retired_;
  std::shared_ptr<Tunnels> tunnels_;

  mutable std::mutex successor_mutex_;
  mutable std::weak_ptr<const Policy> successor_policy_;
  mutable std::weak_ptr<const Pool> successor_;
};

inline bool is_forwarded(const Context& context, Ipv4 address, Protocol protocol, uint16_t port) {
  const PublicMap& map = context.public_map();
  return !context.config().forwards.empty() && map.is_forwarded(*map.find(address), protocol, port);
}

// Whether no host may have a port: it is a forward's or Linux's, outside its pool's `ports`, or
// for a peer to give out.
inline bool is_reserved(const Context& context, uint32_t pool_index, Protocol protocol,
                        uint16_t port) {
  const Policy& policy = *context.policy;
  if (!policy.reserves_ports()) return false;
  const Ipv4 address = policy.config().nat->pool[pool_index];
  const AddressUse& use = policy.use_of(pool_index);
  const AddressPool* pool = use.pool;
  return (!use.is_our_port(port) && context.pool->blocks(pool_index) == nullptr) ||
         is_forwarded(context, address, protocol, port) ||
         (pool != nullptr && !pool->ports.contains(port)) ||
         (context.routes->kernel_ports()->contains(protocol, port) && policy.is_own(address));
}

}  // namespace cuckoowall
