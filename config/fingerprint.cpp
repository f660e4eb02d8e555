// Boxes of different releases compare these digests. So what goes into one, and its order, never
// change, and a new setting may be added only where it differs from its default.

#include "config/fingerprint.h"

#include <algorithm>
#include <bitset>
#include <map>
#include <optional>
#include <unordered_map>
#include <utility>

#include "config/network.h"
#include "config/pool_use.h"
#include "config/text.h"

namespace cuckoowall {
namespace {

// It guards against mistakes, not attacks: only a box that has the key can send one.
class Digest {
 public:
  template <class... Values>
  static uint64_t of(const Values&... values) {
    Digest digest;
    (digest.add(values), ...);
    return digest.state_;
  }

 private:
  // SplitMix64's step, with the word folded into its state.
  void mix(uint64_t word) {
    uint64_t x = (state_ ^ word) + 0x9e3779b97f4a7c15;
    x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9;
    x = (x ^ x >> 27) * 0x94d049bb133111eb;
    state_ = x ^ x >> 31;
  }

  template <class Number>
    requires(std::is_enum_v<Number> || (std::is_unsigned_v<Number> && sizeof(Number) <= 8))
  void add(Number number) {
    mix(static_cast<uint64_t>(number));
  }
  void add(Uint128 number) {
    mix(static_cast<uint64_t>(number >> 64));
    mix(static_cast<uint64_t>(number));
  }
  void add(std::chrono::seconds duration) { mix(static_cast<uint64_t>(duration.count())); }
  void add(const Address& address) { mix(of(address.family(), address.number())); }
  void add(const Prefix& prefix) { mix(of(prefix.address, prefix.length)); }
  void add(const AddressSet& set) { mix(of(set.v4.ranges(), set.v6.ranges())); }
  void add(const std::string& text) { add(std::vector<uint8_t>(text.begin(), text.end())); }
  void add(const std::bitset<256>& bits) {
    mix(bits.count());
    for (size_t bit = 0; bits.any() && bit < bits.size(); ++bit) {
      if (bits.test(bit)) mix(bit);
    }
  }
  template <class Number>
  void add(const Range<Number>& range) {
    add(range.first);
    add(range.last);
  }
  template <class Value>
  void add(const std::optional<Value>& value) {
    add(value.has_value());
    if (value) add(*value);
  }
  template <class Item>
  void add(const std::vector<Item>& items) {
    mix(items.size());
    for (const Item& item : items) add(item);
  }

  uint64_t state_ = 0;
};

using Digests = std::vector<uint64_t>;

// For a list whose order and repeats mean nothing.
Digests as_set(Digests digests) {
  std::ranges::sort(digests);
  digests.erase(std::ranges::unique(digests).begin(), digests.end());
  return digests;
}

// A rule's name and `log` change no verdict, and neither does the order of rules that differ in
// direction.
uint64_t digest_of_rules(const Config& config) {
  std::unordered_map<const AddressSet*, uint64_t> of_set;  // many rules may share a large one
  const auto addresses = [&](const AddressMatch& match) {
    Digests digests;
    for (const auto& set : match) {
      const auto [known, is_new] = of_set.try_emplace(set.get());
      if (is_new) known->second = Digest::of(*set);
      digests.push_back(known->second);
    }
    return as_set(std::move(digests));
  };
  const auto interfaces = [&](const InterfaceSet& set) {
    Digests digests;
    for (const InterfaceId id : members_of(set))
      digests.push_back(Digest::of(lower_case(config[id].name)));
    return as_set(std::move(digests));
  };
  std::vector<Digests> by_direction;
  by_direction.reserve(kRuleDirections.size());
  for (const Action action : config.firewall.default_action.values)
    by_direction.push_back({Digest::of(action)});
  for (const Rule& rule : config.rules) {
    by_direction[static_cast<size_t>(rule.direction)].push_back(Digest::of(
        interfaces(rule.from), interfaces(rule.to), rule.protocols, addresses(rule.source),
        addresses(rule.destination), rule.source_ports.ranges(), rule.destination_ports.ranges(),
        rule.icmp_types, rule.icmpv6_types, rule.action, rule.syn_proxy));
  }
  const FirewallConfig& firewall = config.firewall;
  return Digest::of(by_direction, firewall.multicast, firewall.tcp_midstream, firewall.tcp_mss,
                    firewall.tcp_mtu, firewall.max_flows_per_host, firewall.max_new_flows_per_host,
                    firewall.ftp_helper, firewall.tftp_helper);
}

uint64_t digest_of(const Timeouts& timeouts) {
  return Digest::of(timeouts.tcp_opening, timeouts.tcp_established, timeouts.tcp_closing,
                    timeouts.udp, timeouts.icmp, timeouts.other, timeouts.address_grace);
}

uint64_t digest_of(const Forward& forward) {
  return Digest::of(forward.protocol, forward.external.number(), forward.external_ports,
                    forward.internal, forward.internal_ports, forward.syn_proxy);
}

using ForwardsByAddress = std::multimap<Address, uint64_t>;

// A box that does not hold a pool has none of the forwards on it, so they count as part of the
// pool. They are taken out of `forwards`.
Fingerprint fingerprint_of(const AddressPool& pool, std::span<const Ipv4> addresses,
                           ForwardsByAddress& forwards) {
  Digests numbers;
  Digests forwarded;
  for (const Ipv4 address : addresses) {
    numbers.push_back(address.number());
    while (const auto entry = forwards.extract(address)) forwarded.push_back(entry.mapped());
  }
  if (pool.deterministic.empty()) numbers = as_set(std::move(numbers));
  return {header_of_pool(pool.name), pool.nodes,
          Digest::of(numbers, pool.hosts, pool.ports, pool.max_ports_per_host, pool.port_block,
                     pool.deterministic, pool.deterministic_ports, pool.portless, pool.pcp,
                     pool.nodes.bits, as_set(std::move(forwarded)))};
}

void add_nat(const Config& config, std::vector<Fingerprint>& all) {
  const NatConfig& nat = *config.nat;
  all.push_back({"[nat]", kAllNodes, Digest::of(nat.ports, nat.exempt, nat.filtering)});
  if (const auto& nat64 = config.nat64) {
    all.push_back(
        {"[nat64]", kAllNodes, Digest::of(nat64->prefix.prefix(), nat64->subscriber_length)});
  }

  ForwardsByAddress forwards;
  for (const Forward& forward : config.forwards) {
    if (!forward.follows_outside) forwards.emplace(forward.external, digest_of(forward));
  }
  for (const AddressPool& pool : nat.pools) {
    if (!pool.name.empty() || !nat.has_default_pool)
      all.push_back(fingerprint_of(pool, addresses_of(nat, pool), forwards));
  }
  // The default pool's addresses are each box's own.
  if (nat.has_default_pool) all.push_back(fingerprint_of(inherited_from(nat), {}, forwards));

  Digests others;
  for (const auto& [address, digest] : forwards) others.push_back(digest);
  for (const Forward& forward : config.following) others.push_back(digest_of(forward));
  for (const Static& entry : config.statics)
    others.push_back(Digest::of(entry.external.number(), entry.internal.number()));
  if (!others.empty())
    all.push_back({"the forwards and statics", kAllNodes, Digest::of(as_set(std::move(others)))});
}

}  // namespace

std::vector<Fingerprint> fingerprints_of(const Config& config) {
  std::vector<Fingerprint> all{{"the rules", kAllNodes, digest_of_rules(config)},
                               {"[timeouts]", kAllNodes, digest_of(config.timeouts)}};
  if (config.nat) add_nat(config, all);
  return all;
}

std::vector<std::string> differences(const std::vector<Fingerprint>& own,
                                     const std::vector<Fingerprint>& peers, NodeSet both) {
  struct Pair {
    std::string_view subject;
    bool is_shared = false;
    std::optional<uint64_t> digests[2];
  };
  std::map<std::string, Pair> pairs;  // a section's name may differ in letter case
  for (const size_t side : {1, 0}) {
    for (const Fingerprint& each : side == 0 ? own : peers) {
      Pair& pair = pairs[lower_case(each.subject)];
      pair.subject = each.subject;
      pair.is_shared = pair.is_shared || (both - each.nodes).empty();
      pair.digests[side] = each.digest;
    }
  }
  std::vector<std::string> subjects;
  for (const auto& [key, pair] : pairs) {
    if (pair.is_shared && pair.digests[0] != pair.digests[1]) subjects.emplace_back(pair.subject);
  }
  return subjects;
}

}  // namespace cuckoowall
