#pragma once

#include <memory>
#include <string_view>
#include <vector>

#include "config/config.h"
#include "conntrack/clock.h"
#include "pipeline/policy/classifier.h"
#include "pipeline/policy/public_map.h"
#include "pipeline/policy/steering.h"
#include "pipeline/types/counters.h"
#include "pipeline/types/event.h"
#include "pipeline/types/flow_info.h"

namespace cuckoowall {

// Where the frames come from.
enum class Traffic : uint8_t {
  live,            // devices. The box is a router if both sides have an address
  wire_capture,    // a capture of each wire. The box is a bridge
  inside_capture,  // one capture of both directions: likewise, and wrong checksums pass
};

// What crossing the box asks of a packet. The defaults are a bridge's.
struct Hop {
  uint8_t cost = 0;             // taken from the TTL
  uint8_t least_hop_limit = 0;  // the lowest TTL that passes
  uint32_t mtu = ~0U;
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
  const Hop& hop(PortId egress) const { return hops_[egress]; }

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
  const Classifier<Ip>& classifier(Direction direction) const {
    if constexpr (Ip::kFamily == Family::ipv4) {
      return classifiers_v4_[direction];
    } else {
      return classifiers_v6_[direction];
    }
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
  bool has_host_limits() const { return has_host_limits_; }

  // The worker that holds this flow, or would.
  uint8_t owner_of(const Tuple& tuple) const;

 private:
  // A copy of what the packet path needs of each rule, small enough to stay in cache.
  struct Consequence {
    Action action = Action::allow;
    bool log = false;
    bool syn_proxy = false;
  };

  std::shared_ptr<const Config> config_;
  Traffic traffic_;
  bool router_;
  bool has_syn_proxy_ = false;
  bool has_host_limits_;
  PerPort<Hop> hops_;
  Per<Family, uint16_t> mss_limits_;
  Steering steering_;
  PublicMap public_map_;
  PerSide<AddressSet> own_addresses_;
  AddressSet all_own_addresses_;
  uint64_t own_endings_ = 0;  // a bit for the last six bits of each, which rules out most addresses
  std::vector<Consequence> consequences_;
  PerDirection<Classifier<Ipv4>> classifiers_v4_;
  PerDirection<Classifier<Ipv6>> classifiers_v6_;
};

// What all the steps of one worker's pipeline share.
struct Context {
  std::shared_ptr<const Policy> policy;
  EventSink* events = nullptr;
  uint8_t worker = 0;
  bool epoch = false;  // of the flows that have been checked against this policy
  Time now{};
  Lifetimes lifetimes;
  Counters counters;

  const Config& config() const { return policy->config(); }
  const PublicMap& public_map() const { return policy->public_map(); }
};

}  // namespace cuckoowall
