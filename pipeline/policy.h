#pragma once

#include <memory>
#include <string_view>
#include <vector>

#include "config/config.h"
#include "pipeline/firewall/classifier.h"
#include "pipeline/flow_info.h"
#include "pipeline/nat/public_map.h"
#include "pipeline/rule_id.h"
#include "pipeline/steering.h"

namespace cuckoowall {

// Where the frames come from.
enum class Traffic : uint8_t {
  live,            // devices. The box is a router if both sides have an address
  wire_capture,    // a capture of each wire. The box is a bridge
  inside_capture,  // one capture of both directions: likewise, and wrong checksums pass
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

  // Whether this is one of that side's own addresses.
  template <class Ip>
  bool is_own(Side side, Ip address) const {
    return own_addresses_[side].contains(address);
  }
  template <class Ip>
  bool is_own(Ip address) const {
    return all_own_addresses_.contains(address);
  }

  template <class Ip>
  const Classifier<Ip>& classifier(Side from) const {
    if constexpr (Ip::kFamily == Family::ipv4) {
      return classifiers_v4_[from];
    } else {
      return classifiers_v6_[from];
    }
  }

  size_t rule_count() const { return config_->rules.size() + config_->forwards.size(); }
  bool is_forward(RuleId id) const { return id != kNoRule && id >= config_->rules.size(); }
  std::string_view rule_name(RuleId id) const;  // empty for kNoRule
  // For each of this policy's rules, the one of that name in `other`, or kNoRule.
  std::vector<RuleId> rule_ids_in(const Policy& other) const;

  Action action_of(RuleId id) const { return consequences_[id].action; }
  bool logs(RuleId id) const { return consequences_[id].log; }

  // The worker that holds this flow, or would.
  uint8_t owner_of(const Tuple& tuple) const;

 private:
  // A copy of what the packet path needs of each rule, small enough to stay in cache.
  struct Consequence {
    Action action = Action::allow;
    bool log = false;
  };

  std::shared_ptr<const Config> config_;
  Traffic traffic_;
  bool router_;
  Steering steering_;
  PublicMap public_map_;
  PerSide<AddressSet> own_addresses_;
  AddressSet all_own_addresses_;
  std::vector<Consequence> consequences_;
  PerSide<Classifier<Ipv4>> classifiers_v4_;
  PerSide<Classifier<Ipv6>> classifiers_v6_;
};

}  // namespace cuckoowall
