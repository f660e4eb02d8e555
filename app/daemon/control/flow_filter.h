#pragma once

#include <map>
#include <optional>
#include <string>

#include "core/net/range_set.h"
#include "pipeline/flow_info.h"

namespace cuckoowall {

struct FilterOption {
  const char* name;
  const char* value_name;
  const char* help;
};

inline constexpr FilterOption kFilterOptions[] = {
    {"protocol", "NAME", "This protocol, by name or number; icmp covers ICMPv6 too"},
    {"address", "PREFIX", "This address, prefix or range at any of the three endpoints"},
    {"port", "PORTS", "This port or range at any of the three endpoints"},
    {"inside", "ENDPOINT", "The inside host: 10.0.0.5, 10.0.0.0/24:22, [fd00::5]:22 or :22"},
    {"external", "ENDPOINT", "The public address and port, likewise"},
    {"remote", "ENDPOINT", "The remote host, likewise"},
};

// Values by the names in kFilterOptions.
using FilterText = std::map<std::string, std::string>;

// Chooses flows or packets. Everything that was given must match.
class FlowFilter {
 public:
  // Throws an Error for anything that it does not understand, so a mistake never widens a kill.
  explicit FlowFilter(const FilterText& text = {});

  bool matches(const Tuple& tuple, const Endpoint& external) const;

 private:
  struct Pattern {
    std::optional<Range<Address>> addresses;
    PortRange ports{0, UINT16_MAX};

    bool matches(const Endpoint& endpoint) const {
      return ports.contains(endpoint.port) && (!addresses || addresses->contains(endpoint.address));
    }
  };

  static Pattern parse_pattern(std::string_view text);
  void set(std::string_view name, std::string_view value);

  std::optional<Protocol> protocol_;
  Pattern any_address_;
  Pattern any_port_;
  Pattern inside_;
  Pattern external_;
  Pattern remote_;
};

}  // namespace cuckoowall
