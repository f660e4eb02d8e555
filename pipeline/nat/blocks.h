#pragma once

// Port blocks (RFC 6888 section 5) and deterministic ranges (RFC 7422). config/port_plan.h says
// where they lie.
//
// A subscriber holds a block for as long as it has a mapping in it, of any protocol. Its blocks are
// all on one address, in a list that starts in its host record. A deterministic range is kept in
// that list like a block, but nobody else can have it and it is never logged.
//
// Any worker may take any block, by one atomic exchange. From then on only that worker touches it.

#include <functional>
#include <random>

#include "conntrack/hosts.h"
#include "pipeline/nat/peer_ports.h"

namespace cuckoowall {

class Blocks {
  using Key = FlowKey<Ipv4>;

 public:
  using Visit = std::function<void(const BlockInfo&)>;

  struct Taken {
    uint32_t pool_index = PublicMap::kNotPooled;
    uint16_t port = kNoPort;
    bool at_limit = false;  // there is no port because the host may hold no more blocks
  };

  Blocks(Context& context, const TableSetup& setup, std::mt19937_64& random);

  size_t size() const { return held_; }

  // The address on which a host that has no ports would start, if any has room.
  uint32_t choose_address(const Host<Ipv4>& host, const AddressPool& from) const;

  // Takes a port at random from the host's blocks, or else from a new one. That is on this address,
  // unless it is kNotPooled. `wished` is taken if the host's blocks have it free.
  Taken take(Host<Ipv4>& host, const Key& key, const AddressPool& from, uint32_t pool_index,
             uint16_t wished);

  // One try at that, for a host that has a block. Do not call it while a reload's recheck is going
  // on.
  uint16_t take_quickly(Host<Ipv4>& host, const Key& key);

  // Takes the very port of a saved flow or a peer's, and its block if need be.
  bool restore(Host<Ipv4>& host, const Key& key, WireEndpoint external);
  void restore(const BlockInfo& saved);
  void log_unsaved(const Host<Ipv4>& host);

  // Whether one of the host's blocks has this port of its address. Linux may have others.
  bool holds(const Host<Ipv4>& host, uint16_t port) const {
    return host.first_block != 0 && find(host, port) != nullptr;
  }

  // Counts a port that Linux has taken by its number, if it lies in a block of the box's own.
  void count_own(Host<Ipv4>& host, Protocol protocol, uint16_t port);

  // Gives back a port, and with the last one its block. Returns false if the host's blocks lack it.
  bool give_back(Host<Ipv4>& host, Protocol protocol, uint16_t port);

  // Logs those of the host's blocks that are not new again.
  void remind(const Host<Ipv4>& host) const;

  void describe(const Host<Ipv4>& host, HostInfo& info) const;
  void for_each_held(const Host<Ipv4>& host, const Visit& visit) const;
  void for_each_resting(const Visit& visit) const;

 private:
  // Who wants a port, and where.
  struct Wish {
    Host<Ipv4>& host;
    const Key& key;
    uint32_t pool_index;
    BlockTable& table;
  };

  BlockTable& table_of(const Host<Ipv4>& host) const;
  Block* find(const Host<Ipv4>& host, uint16_t port) const;
  void for_each(const Host<Ipv4>& host, auto&& visit) const;
  Prefix prefix_of(const Host<Ipv4>& host) const;
  uint64_t digest_of(const Prefix& subscriber) const;
  Ipv4& last_address_of(uint64_t digest) const { return last_addresses_[digest % kRemembered]; }
  bool has_room(uint32_t pool_index) const;
  bool is_peers(uint32_t pool_index, const Block& block) const;

  Taken take_more(Host<Ipv4>& host, const Key& key, const AddressPool& from, uint32_t pool_index,
                  uint16_t wished);
  uint16_t random_port(uint32_t pool_index, PortRange ports);
  uint16_t take_in(const Wish& wish, Block& block);
  bool take_port(const Wish& wish, Block& block, uint16_t port);
  uint16_t take_range(const Wish& wish, uint16_t wished);
  uint16_t take_block(const Wish& wish, uint16_t wished);
  uint16_t try_block(const Wish& wish, uint32_t nth, uint16_t wished);
  bool is_clear(const Wish& wish, PortRange ports) const;
  void link(const Wish& wish, Block& block);
  void release(Host<Ipv4>& host, Block& block);
  void rest(BlockTable& table, uint32_t nth, Ipv4 address);
  void note_taken(const Wish& wish, Block& block, BlockState before);
  void report(EventKind kind, const BlockInfo& block) const;

  static constexpr size_t kRemembered = 1 << 17;

  Context& context_;
  std::mt19937_64& random_;
  uint64_t random_bits_ = 0;  // that are left of the last draw
  uint64_t salt_;
  // Where subscribers last gave a block back, by their digest. One that returns takes that again,
  // or else a host that comes and goes would leave many blocks resting.
  Records<Ipv4> last_addresses_;
  size_t held_ = 0;
  // A pool in which no address had room, and when. It spares the next packets the search.
  const AddressPool* exhausted_ = nullptr;
  Time exhausted_at_;
};

}  // namespace cuckoowall
