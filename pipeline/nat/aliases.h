#pragma once

// Under NAT64 each IPv6 host goes by an IPv4 *alias*, so that one set of flows, mappings and limits
// serves both kinds of host. So does each subscriber, the prefix for which limits and blocks count.
// No alias leaves the box.
//
//   bits:  31   27                       6          0
//          | 1110 | the record's number   | shard fix |
//
// Aliases lie in the multicast range, where no real source does. The last seven bits put an alias
// in its subscriber's shard, so a port's entry leads to the right worker as it does for any host.

#include <memory>
#include <vector>

#include "conntrack/storage.h"
#include "pipeline/policy/policy.h"

namespace cuckoowall {

struct AliasRecord {
  Ipv6 address;
  Ipv4 next;        // in its hash chain
  Ipv4 subscriber;  // which may be itself
  uint32_t users;   // its flows, and the other aliases whose subscriber it is
  uint32_t stamp;   // the interface and rules under which it passed as a source. 0 without users
};

// Every worker's records. A worker reads another's only to tell a hairpin's sender of an error.
class AliasDirectory {
 public:
  explicit AliasDirectory(const Policy& policy);

  // Of one worker. There is room for a host and a subscriber for each flow, as far as the bits go.
  static uint32_t capacity_for(const Policy& policy);

  AliasRecord& record(uint32_t worker, Ipv4 alias) const {
    return records_[worker][alias_number(alias)];
  }

 private:
  std::vector<Records<AliasRecord>> records_;
};

// One worker's aliases. One that has no users keeps its host until the record is wanted again.
class Aliases {
 public:
  Aliases(Context& context, std::shared_ptr<const AliasDirectory> directory,
          const TableSetup& setup);

  // If every record comes into use.
  static size_t bytes_for(const Policy& policy);

  AliasRecord& operator[](Ipv4 alias) const { return own_[alias_number(alias)]; }

  Ipv4& chain_of(const Ipv6& host) const { return chains_[hasher_(host, chain_count_).bucket]; }

  // These give 0.0.0.0 if the host has no alias, or for `find_or_add` if there is no room.
  Ipv4 find(const Ipv6& host, Ipv4 chain) const {
    while (chain != Ipv4{} && (*this)[chain].address != host) chain = (*this)[chain].next;
    return chain;
  }
  Ipv4 find(const Ipv6& host) const { return find(host, chain_of(host)); }
  Ipv4 find_or_add(const Ipv6& host);

  // Of any worker's alias.
  const Ipv6& host_of(Ipv4 alias) const {
    return directory_->record(context_.policy->steering().owner_of(alias), alias).address;
  }

  void retain(Ipv4 alias);
  void release(Ipv4 alias);

  // Keeps an alias that has no users from going to another host while a packet bears it.
  void keep(Ipv4 alias) {
    if ((*this)[alias].users != 0) return;
    retain(alias);
    release(alias);
  }

 private:
  struct Idle {
    QueueLinks links;
    Time since;
    Ipv4 alias;
  };

  auto idle_links() {
    return [this](uint32_t number) -> QueueLinks& { return idle_[number].links; };
  }
  Ipv4 add(const Ipv6& address, Ipv4 subscriber);
  uint32_t take_record();

  Context& context_;
  std::shared_ptr<const AliasDirectory> directory_;
  AliasRecord* own_;
  uint32_t capacity_;
  uint32_t chain_count_;
  WordHasher hasher_;
  Records<Ipv4> chains_;
  Records<Idle> idle_;
  FlowQueue idle_queue_{};
  uint32_t highest_ = 0;
};

// Without NAT64 a bridge may have flows of real multicast addresses, and so may Linux.
template <class Ip>
bool is_nat64(const Context& context, const FlowKey<Ip>& key) {
  if constexpr (Ip::kFamily == Family::ipv4) {
    return context.aliases != nullptr && is_alias(key.inside) && key.realm() == Realm::transit;
  }
  return false;
}

// An inside host's address as the world knows it.
inline Address real_address(const Context& context, const Address& host) {
  const bool aliased =
      context.aliases != nullptr && host.family() == Family::ipv4 && is_alias(host.v4());
  return aliased ? Address(context.aliases->host_of(host.v4())) : host;
}

template <class Ip>
Endpoint real_endpoint(const Context& context, const FlowKey<Ip>& key) {
  return {is_nat64(context, key) ? real_address(context, key.inside) : Address(key.inside),
          key.inside_port.value()};
}

// The address by which the record of a flow's inside host is kept.
template <class Ip>
Ip subscriber_of(const Context& context, const FlowKey<Ip>& key) {
  if constexpr (Ip::kFamily == Family::ipv4) {
    if (is_nat64(context, key)) [[unlikely]]
      return (*context.aliases)[key.inside].subscriber;
  }
  return key.inside;
}

// How a new flow from the inside is to be translated.
inline Bound bind_outbound(const Context& context, const FlowKey<Ipv4>& key) {
  if (is_nat64(context, key)) [[unlikely]]
    return context.public_map().outbound(context.aliases->host_of(key.inside), key);
  return context.public_map().outbound(key);
}

}  // namespace cuckoowall
