#pragma once

#include <optional>
#include <random>

#include "conntrack/hosts.h"
#include "pipeline/nat/aliases.h"
#include "pipeline/nat/blocks.h"

namespace cuckoowall {

// One worker's mappings: a port of the pool for each inside endpoint that has flows, the same for
// every destination (RFC 4787 REQ-1). A mapping lives as long as any flow holds it. All of a
// host's mappings are on the address that it is paired with (REQ-2).
class Mappings {
  using Key = FlowKey<Ipv4>;

 public:
  // An inside endpoint, by its host's record, with a protocol. A NAT64 subscriber's hosts share a
  // record, so there the alias stands beside the last bits of its number.
  struct Name {
    std::array<uint16_t, 3> words;

    Name(HostId host, const Key& key) {
      if (is_alias(key.inside)) [[unlikely]]
        host = 1 << 29 | (host & 0xff) << 21 | alias_number(key.inside);
      store(words.data(), host << 2 | port_kind(key.protocol));
      words[2] = key.inside_port.raw;
    }
  };

  // For address-dependent filtering: how many flows each inside endpoint has to each address.
  using PeerTable = cuckoopp::Table<Key, uint32_t>;

  // What a reload allocates beforehand. It is given back with the old parts in it.
  struct Update {
    std::shared_ptr<const Pool> pool;
    std::optional<PeerTable> peers;
  };

  Mappings(Context& context, std::shared_ptr<const Pool> pool, size_t limit,
           const TableSetup& setup, std::mt19937_64& random);

  static size_t bytes_for(const Policy& policy, size_t limit);
  size_t size() const { return table_.size(); }
  size_t capacity() const;  // the home ports that are this box's to give out
  uint32_t home_ports() const { return pool_->layout().home_ports(context_.worker); }

  const std::shared_ptr<const Pool>& pool() const { return pool_; }
  Blocks& blocks() { return blocks_; }
  size_t tunnels() const { return tunnels_; }

  // The ports of this address, unless it is not in the pool.
  std::optional<PortSpace> space_at(Ipv4 address, Protocol protocol) const {
    const uint32_t index = context_.public_map().pool_index_of(address);
    if (index == PublicMap::kNotPooled) return {};
    return pool_->space(index, protocol);
  }

  Hash hash(const Name& name) const {
    return hasher_(load<uint32_t>(name.words.data()) | uint64_t{name.words[2]} << 32,
                   table_.bucket_count());
  }
  std::optional<Be16> port_of(const Name& name) const;

  // Prefetches a mapping's bucket and a port's entry. Once those have come, call `prefetch_room`
  // for a mapping that is to be made, or `prefetch_entry` for one that exists.
  void prefetch_bucket(Hash hash, WireEndpoint external, Protocol protocol) const;
  void prefetch_for_opening(Hash hash, const Host<Ipv4>& host, const Key& key) const;
  void prefetch_room(Hash hash) const { table_.prefetch_for_insert(hash); }
  void prefetch_entry(Hash hash) const;

  // Adds a flow to the mapping of its inside endpoint, and returns the port. kNoPort means that
  // there is no mapping, or for an inbound flow that only other strangers still hold it.
  uint16_t join(const Name& name, Hash hash, const Key& key, Host<Ipv4>& host, Direction direction);

  // Ends a mapping whose port a reload has put in another host's range. Its flows are about to end.
  void end_if_moved(const Name& name, const Key& key, Host<Ipv4>& host);

  // The index of the pool address from which a host's next port must come, or kNotPooled if no
  // address will take it.
  uint32_t choose_address(const Host<Ipv4>& host, const AddressPool& from) const;

  // Each of these takes a port for the key's inside endpoint, or returns kNoPort. The first keeps
  // to this worker's home ports, and gives the endpoint its own port number if it can.
  uint16_t take_port(uint32_t pool_index, const Key& key);
  uint16_t borrow_port(uint32_t pool_index, const Key& key);
  uint16_t take_wished_port(uint32_t pool_index, const Key& key, uint16_t port);

  // Takes the very port of one of the box's own endpoints, or returns kNoPort.
  uint16_t take_own_port(const Key& key, Host<Ipv4>& box);

  // A tunnel counts as one port of its host. `logged` is false for a saved one.
  DropReason open_tunnel(const Key& key, Host<Ipv4>& host, Ipv4 external, bool logged);

  // Makes the mapping, for one outbound flow, of a port that has just been taken. Call it only
  // after `join` has found none.
  bool create(const Name& name, Hash hash, const Key& key, Host<Ipv4>& host, WireEndpoint external);

  // Adds a saved flow or a peer's to its mapping, which is made if need be. Only a peer's is
  // logged.
  bool restore(const Name& name, const Key& key, Host<Ipv4>& host, WireEndpoint external,
               Direction direction, bool in_block);

  // Counts a flow in which the inside host takes part, or no longer does. While a mapping has
  // none, it admits no more strangers.
  void keep_open(const Name& name, WireEndpoint external, int change);
  bool is_kept_open(const Name& name) const;

  // Takes a flow off its mapping, and ends that if it was the last.
  void leave(Name name, Hash hash, const Key& key, Host<Ipv4>& host, WireEndpoint external,
             bool kept_open);

  // Address-dependent filtering. An outbound flow makes its remote address known.
  bool knows_peer(const Key& key) const;
  void add_peer(const Key& key, Flow& flow) {
    if (peers_ && flow.holds_mapping && flow.direction == Direction::outbound && !flow.known_peer) {
      flow.known_peer = count_peer(key);
    }
  }
  void remove_peer(const Key& key, const Flow& flow) {
    if (flow.known_peer && flow.direction == Direction::outbound) forget_peer(key);
  }

  // Gives the pool back those ports that Linux no longer needs.
  void release_kernel_ports(const KernelPorts& before, const KernelPorts& after) const;

  Update prepare(const std::shared_ptr<const Policy>& next) const;
  void apply(Update& update);  // while the context still has the old policy

 private:
  struct [[gnu::packed]] Mapping {
    Be16 port;
    uint32_t flows;
    uint32_t keeping_open;
  };
  using Table = cuckoopp::Table<Name, Mapping>;
  static_assert(sizeof(Name) + sizeof(Mapping) == 16);

  Slot find(const Name& name) const { return table_.find(name, hash(name)); }
  uint32_t choose_first_address(const Host<Ipv4>& host, const AddressPool& from) const;
  uint16_t take_from(uint32_t home, uint32_t pool_index, const Key& key);
  void add_port(Host<Ipv4>& host, Ipv4 address);
  void remove_port(Host<Ipv4>& host);
  void free_port(const Key& key, Host<Ipv4>& host, WireEndpoint external, bool logged);
  void close_tunnel(const Key& key, Host<Ipv4>& host, Ipv4 external);
  void release_reserved(Ipv4 address, Protocol protocol, PortRange ports) const;
  Slot insert(const Name& name, Hash hash, Host<Ipv4>& host, WireEndpoint external);
  void destroy(Slot slot, const Key& key, Host<Ipv4>& host);
  void report(EventKind kind, const Key& key, WireEndpoint external) const;
  bool count_peer(const Key& key);
  void forget_peer(const Key& key);

  Context& context_;
  size_t limit_;
  TableSetup setup_;
  std::mt19937_64& random_;
  WordHasher hasher_;
  Table table_;  // always given `hash`'s result, never left to hash a name itself
  std::shared_ptr<const Pool> pool_;
  std::optional<PeerTable> peers_;  // from the first time that filtering is by address
  Blocks blocks_;
  size_t tunnels_ = 0;
  uint32_t last_lender_ = 0;
};

}  // namespace cuckoowall
