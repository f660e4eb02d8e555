#pragma once

#include <memory>
#include <string_view>
#include <vector>

#include "config/config.h"
#include "config/port_plan.h"
#include "conntrack/clock.h"
#include "pipeline/policy/classifier.h"
#include "pipeline/policy/public_map.h"
#include "pipeline/policy/route_table.h"
#include "pipeline/policy/steering.h"
#include "pipeline/types/counters.h"
#include "pipeline/types/event.h"
#include "pipeline/types/flow_info.h"

namespace cuckoowall {

// What the rule file makes of one pool address.
struct AddressUse {
  const AddressPool* pool = nullptr;  // null if no host is given it
  uint32_t blocks = 0;
  bool drained = false;

  // The boxes that share it give out its blocks in turn, and likewise its ports, two at a time so
  // that each box has even and odd ones. Boxes of every release must agree on this.
  NodeSet nodes;
  uint8_t turns = 1;
  uint8_t own_turn = 0;

  bool is_ours(uint32_t nth) const { return turns == 1 || nth % turns == own_turn; }
  bool is_our_port(uint16_t port) const { return is_ours(port / 2); }
};

// A Config compiled for the packet path. It is immutable, and all workers share it.
class Policy {
 public:
  Policy(std::shared_ptr<const Config> config, uint32_t workers, Traffic traffic);

  const Config& config() const { return *config_; }
  const Steering& steering() const { return steering_; }
  const PublicMap& public_map() const { return public_map_; }
  Traffic traffic() const { return traffic_; }
  bool is_router() const { return router_; }

  // Whether each packet needs a route. A bridge does without, and so does a router with just two
  // interfaces and their gateways: its link layer finds the next hop. If such a router
  // `lacks_routes` to somewhere, only the first packet of each flow has its route checked.
  bool is_routed() const { return routed_; }
  bool lacks_routes() const { return lacks_routes_; }

  // For a routed box this has an MTU of 0. No packet fits it, which is how each finds out, at no
  // cost to other boxes, that it needs a route. A hairpin is one hop, which its first pass makes.
  const Hop& hop(Direction direction, bool hairpin = false) const {
    return hops_[hairpin][direction];
  }

  // Those of the rule file, with every gateway alive.
  const std::shared_ptr<const Routes>& routes() const { return routes_; }

  bool has_internal() const { return has_internal_; }    // there are several inside interfaces
  bool learns_inside() const { return learns_inside_; }  // Linux's routes add inside networks
  bool checks_sources() const { return has_internal_ || learns_inside_; }  // of every packet
  bool has_several_uplinks() const { return has_several_uplinks_; }
  InterfaceId first_uplink() const { return first_uplink_; }
  bool has_kernel(InterfaceId id) const {
    return config_->has(id) && !(*config_)[id].kernel.empty();
  }

  // The inside interface that the rule file lets send from this address.
  std::optional<InterfaceId> interface_accepting(const Address& source) const;

  // Among several uplinks, the one to which a public address belongs: that of its pool, or for a
  // forward's or static's own address the one with its subnet.
  std::optional<InterfaceId> uplink_of(Ipv4 address) const;

  // Whether Linux has lost this pool address, and only its old flows keep it.
  bool is_lingering(Ipv4 address) const;

  // The first pool that is for the same hosts as `pool`, and that may use this uplink. Or null.
  const AddressPool* rival_on(const AddressPool& pool, InterfaceId uplink) const;

  // A checksum of an interface's name, never 0, and the way back.
  uint32_t tag_of(InterfaceId id) const;
  std::optional<InterfaceId> interface_tagged(uint32_t tag) const;

  const AddressUse& use_of(uint32_t pool_index) const { return address_uses_[pool_index]; }
  const PortPlan& plan_of(const AddressPool& pool) const {
    return port_plans_[&pool - config_->nat->pools.data()];
  }

  // Whether a port of a pool address is in this host's range, in a block, or given out singly.
  bool may_hold(uint32_t pool_index, uint16_t port, Ipv4 host) const;

  Prefix subscriber_of(const Address& host) const {
    return cuckoowall::subscriber_of(*config_, host);
  }

  bool has_blocks() const { return has_blocks_; }
  bool has_pcp() const { return has_pcp_; }
  bool has_helpers() const { return has_helpers_; }
  bool has_pinholes() const { return has_pinholes_; }  // either of those two

  // Whether the NAT must leave some ports of its pool to forwards, to Linux, to peers, or unused.
  bool reserves_ports() const { return reserves_ports_; }
  const std::vector<Ipv4>& own_pool_addresses() const { return own_pool_addresses_; }

  // Whether this is the broadcast address of one of the router's subnets.
  bool is_broadcast(Ipv4 address) const { return broadcasts_.contains(address.number()); }

  // Whether this is an address of the router itself. A bridge has none.
  template <class Ip>
  bool is_own(Side side, Ip address) const {
    return own_addresses_[side].contains(address);
  }
  template <class Ip>
  bool is_own(Ip address) const {
    return (own_endings_ >> address.number() % 64 & 1) != 0 && all_own_addresses_.contains(address);
  }

  // The entry of a pool address, a static or a forward's address, or else null.
  template <class Ip>
  const PublicMap::Entry* find_public(Ip address) const {
    if constexpr (Ip::kFamily == Family::ipv4) return public_map_.find(address);
    return nullptr;
  }

  template <class Ip>
  bool is_public(Ip address) const {
    if constexpr (Ip::kFamily == Family::ipv4) return public_map_.contains(address);
    return false;
  }

  // Whether multicast, broadcast and link-local packets meet the rules. IPv4 under NAT cannot: it
  // has no translation that its receivers would understand.
  bool filters_link_traffic(Family family) const {
    return config_->firewall.multicast && !config_->is_router() &&
           (family == Family::ipv6 || !config_->nat);
  }

  // The largest MSS that a SYN may announce.
  uint16_t mss_limit(Family family) const { return mss_limits_[family]; }
  static constexpr uint16_t kAnyMss = 0xffff;

  template <class Ip>
  const Classifier<Ip>& classifier(RuleDirection direction) const {
    if constexpr (Ip::kFamily == Family::ipv4) {
      return classifiers_v4_[direction];
    } else {
      return classifiers_v6_[direction];
    }
  }

  // For NAT64's flows. A remote IPv4 address is asked about as the IPv6 address of that number.
  const Classifier<Ipv6>& nat64_classifier(Direction direction) const {
    return classifiers_nat64_[direction];
  }

  size_t rule_count() const { return config_->rules.size() + config_->forwards.size(); }
  bool is_forward(RuleId id) const { return id != kNoRule && id >= config_->rules.size(); }
  std::string_view rule_name(RuleId id) const;  // empty for kNoRule
  // For each of this policy's rules, the one of that name in `other`, or kNoRule.
  std::vector<RuleId> rule_ids_in(const Policy& other) const;

  Action action_of(RuleId id) const { return consequences_[id].action; }
  bool logs(RuleId id) const { return consequences_[id].log; }
  bool proxies(RuleId id) const { return consequences_[id].syn_proxy; }
  bool has_syn_proxy() const { return has_syn_proxy_; }
  // Whether a host can run out of flows, and whether it can of flows or of ports.
  bool limits_host_flows() const { return limits_host_flows_; }
  bool has_host_limits() const { return has_host_limits_; }

  // The worker that holds this flow, or would.
  uint8_t owner_of(const Tuple& tuple) const;
  uint8_t owner_of(const Prefix& subscriber) const;

  // Whether a packet may leave the pipeline with another start and length than it came with.
  bool resizes_packets() const { return resizes_packets_; }

 private:
  // A copy of what the packet path needs of each rule, small enough to stay in cache.
  struct Consequence {
    Action action = Action::allow;
    bool log = false;
    bool syn_proxy = false;
  };

  void find_own_addresses();
  void index_interfaces();
  void index_uplinks();
  void plan_ports();
  void compile_nat64_rules();

  std::shared_ptr<const Config> config_;
  Traffic traffic_;
  bool router_;
  bool has_syn_proxy_ = false;
  bool has_blocks_;
  bool has_pcp_;
  bool has_helpers_;
  bool has_pinholes_;
  bool limits_host_flows_;
  bool has_host_limits_;
  bool resizes_packets_ = config_->nat64 || (config_->nat && config_->firewall.ftp_helper);
  bool routed_;
  bool lacks_routes_;
  bool reserves_ports_;
  bool has_internal_;
  bool learns_inside_ = false;
  bool has_several_uplinks_;
  InterfaceId first_uplink_;
  std::array<PerDirection<Hop>, 2> hops_;
  Per<Family, uint16_t> mss_limits_;
  Steering steering_;
  PublicMap public_map_;
  PerSide<AddressSet> own_addresses_;
  AddressSet all_own_addresses_;
  uint64_t own_endings_ = 0;  // a bit for the last six bits of each, which rules out most addresses
  std::vector<Consequence> consequences_;
  PerRuleDirection<Classifier<Ipv4>> classifiers_v4_;
  PerRuleDirection<Classifier<Ipv6>> classifiers_v6_;
  std::vector<Rule> nat64_rules_;
  PerDirection<Classifier<Ipv6>> classifiers_nat64_;
  std::vector<PortPlan> port_plans_;      // for each pool
  std::vector<AddressUse> address_uses_;  // by index in the pool

  std::shared_ptr<const Routes> routes_;
  RangeSet<Ipv4::Number> broadcasts_;
  std::vector<Ipv4> own_pool_addresses_;
  std::map<Address, std::pair<Address, InterfaceId>> sources_;  // ranges, by their first address
  std::map<uint32_t, InterfaceId> by_tag_;

  std::map<Ipv4::Number, InterfaceId> other_uplinks_;
  std::vector<std::vector<const AddressPool*>> rivals_;  // for each pool
};

class Aliases;
class Pool;
struct Sharing;

// What all the steps of one worker's pipeline share.
struct Context {
  std::shared_ptr<const Policy> policy;
  std::shared_ptr<const Routes> routes;
  const Pool* pool = nullptr;  // the Mappings keep it up to date
  EventSink* events = nullptr;
  uint8_t worker = 0;
  bool epoch = false;  // of the flows that have been checked against this policy
  Time now{};
  Time started{};  // when the clock first moved, which is the same on all workers
  Lifetimes lifetimes;
  Counters counters;
  Aliases* aliases = nullptr;  // only with NAT64
  Sharing* sharing = nullptr;  // only with state sync

  const Config& config() const { return policy->config(); }
  const PublicMap& public_map() const { return policy->public_map(); }
};

}  // namespace cuckoowall
