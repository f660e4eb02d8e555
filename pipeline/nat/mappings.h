#pragma once

#include <optional>
#include <random>

#include "conntrack/hosts.h"
#include "pipeline/context.h"
#include "pipeline/nat/peers.h"
#include "pipeline/nat/pool.h"

namespace cuckoowall {

// One worker's mappings: a port of the pool for each inside endpoint that has flows, the same for
// every destination (RFC 4787 REQ-1). A mapping lives as long as any flow holds it.
class Mappings {
  using Key = FlowKey<Ipv4>;
  static constexpr uint32_t kNotPooled = PublicMap::kNotPooled;

 public:
  // What a reload allocates beforehand, and is given back with the old parts in it.
  struct Update {
    Pool pool;
    std::optional<Peers> peers;
  };

  Mappings(Context& context, size_t limit, const TableSetup& setup, std::mt19937_64& random);

  static size_t bytes_for(const Policy& policy, size_t limit);
  size_t size() const { return table_.size(); }
  size_t capacity() const { return pool_.size() * Pool::kProtocols * layout_.slots(); }

  const PortLayout& layout() const { return layout_; }
  const Pool& pool() const { return pool_; }

  // For an inbound key that PublicMap finds to be a mapping's. Its port must be this worker's.
  std::optional<WireEndpoint> inside_at(uint32_t pool_index, const Key& key) const {
    const PortSpace::Port& port = pool_.space(pool_index, key.protocol)[key.inside_port.value()];
    return port.use == PortSpace::Use::mapped ? std::optional(port.inside) : std::nullopt;
  }

  std::optional<WireEndpoint> external_for(const Key& key) const;

  // Whether the rules in force still let this public endpoint be a mapping's.
  bool is_usable(WireEndpoint external, Protocol protocol) const;

  // For prefetching: the table, and the ports of a public endpoint if that is one of this worker's.
  const auto& table() const { return table_; }
  cuckoopp::Hash hash(const Key& key) const { return table_.hash(inside_key(key)); }
  bool find_space(WireEndpoint external, Protocol protocol, PortSpace& space) const {
    const uint32_t pool_index = pool_index_of(external.address);
    if (pool_index == kNotPooled || !layout_.owns(external.port.value())) return false;
    space = pool_.space(pool_index, protocol);
    return true;
  }

  // Makes `flow` hold the mapping of its inside endpoint, which is made if there is none.
  DropReason acquire(const Key& key, Host& host, Flow& flow);

  // The same, where the mapping must be `flow.external`. For restoring saved flows.
  bool claim(const Key& key, Host& host, Flow& flow);

  void release(const Key& key, const Flow& flow, Host& host);

  // Address-dependent filtering. An outbound flow makes its remote address known.
  bool knows_peer(const Key& key) const { return peers_ && peers_->knows(key); }
  void add_peer(const Key& key, Flow& flow);
  void remove_peer(const Key& key, const Flow& flow);

  Update prepare(const Policy& next) const;
  void apply(Update& update);  // while the context still has the old policy

 private:
  // An inside endpoint and a protocol in one word. Stored field by field and then hashed as a
  // whole, it would stall until all earlier stores had reached the cache.
  struct [[gnu::packed]] InsideKey {
    uint64_t word;
  };
  struct Mapping {
    WireEndpoint external;
    uint32_t flows;
  };
  using Table = cuckoopp::Table<InsideKey, Mapping>;

  static InsideKey inside_key(const Key& key) {
    return {key.inside.bits.raw | uint64_t{key.inside_port.raw} << 32 |
            static_cast<uint64_t>(key.protocol) << 48};
  }

  uint32_t pool_index_of(Ipv4 address) const {
    const PublicMap::Entry* entry = context_.public_map().find(address);
    return entry == nullptr ? kNotPooled : entry->pool_index;
  }

  uint32_t choose_address(Ipv4 inside, const Host& host) const;
  void unpair(Host& host);
  uint16_t choose_port(const Key& key, uint32_t pool_index);
  bool create(const Key& key, cuckoopp::Hash hash, uint32_t pool_index, Host& host, Flow& flow);
  void destroy(const Key& key, Slot slot, Host& host);
  void report(EventKind kind, const Key& key, const WireEndpoint& external) const;

  Context& context_;
  size_t limit_;
  TableSetup setup_;
  std::mt19937_64& random_;
  PortLayout layout_;
  Table table_;
  Pool pool_;
  std::optional<Peers> peers_;  // from the first time that filtering is by address
};

}  // namespace cuckoowall
