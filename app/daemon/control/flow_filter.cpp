#include "app/daemon/control/flow_filter.h"

#include <fmt/core.h>

#include <algorithm>

#include "app/support/error.h"
#include "config/values.h"

namespace cuckoowall {

FlowFilter::FlowFilter(const FilterText& text) {
  for (const auto& [name, value] : text) {
    try {
      set(name, value);
    } catch (const ValueError& error) {
      throw Error::bad_input(fmt::format("--{}: {}", name, error.what()));
    }
  }
}

void FlowFilter::set(std::string_view name, std::string_view value) {
  if (name == "protocol") {
    protocol_ = parse_protocol_name(value);
  } else if (name == "address") {
    any_address_.addresses = parse_address_range(value);
  } else if (name == "port") {
    any_port_.ports = parse_port_range(value);
  } else if (name == "inside") {
    inside_ = parse_pattern(value);
  } else if (name == "external") {
    external_ = parse_pattern(value);
  } else if (name == "remote") {
    remote_ = parse_pattern(value);
  } else {
    throw ValueError("there is no such filter");
  }
}

FlowFilter::Pattern FlowFilter::parse_pattern(std::string_view text) {
  Pattern pattern;
  // An IPv6 address has at least two colons, and takes brackets before a port.
  if (std::ranges::count(text, ':') == 1 || text.find("]:") != text.npos) {
    const size_t colon = text.rfind(':');
    pattern.ports = parse_port_range(text.substr(colon + 1));
    text = text.substr(0, colon);
    if (text.empty()) return pattern;
  }
  if (text.starts_with('[') && text.ends_with(']')) text = text.substr(1, text.size() - 2);
  pattern.addresses = parse_address_range(text);
  return pattern;
}

bool FlowFilter::matches(const Tuple& tuple, const Endpoint& external) const {
  const auto anywhere = [&](const Pattern& pattern) {
    return pattern.matches(tuple.inside) || pattern.matches(external) ||
           pattern.matches(tuple.remote);
  };
  const bool protocol_fits = !protocol_ || protocol_ == tuple.protocol ||
                             (protocol_ == Protocol::icmp && tuple.protocol == Protocol::icmpv6);
  return protocol_fits && anywhere(any_address_) && anywhere(any_port_) &&
         inside_.matches(tuple.inside) && external_.matches(external) &&
         remote_.matches(tuple.remote);
}

}  // namespace cuckoowall
