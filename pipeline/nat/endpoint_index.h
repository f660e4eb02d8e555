#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "core/net/protocol.h"
#include "core/net/range_set.h"
#include "core/net/sorted_index.h"

namespace cuckoowall {

// Finds which of some fixed ranges of IPv4 endpoints holds a given one. For bare addresses, leave
// the protocol and ports at zero.
class EndpointIndex {
 public:
  struct Item {
    Ipv4 address{};
    Protocol protocol{};
    PortRange ports;
  };

  EndpointIndex() = default;
  explicit EndpointIndex(const std::vector<Item>& items);

  // The position of the first item that holds it.
  std::optional<uint32_t> find(Ipv4 address, Protocol protocol = {}, uint16_t port = 0) const {
    const uint32_t position = positions_[cuts_.rank(number_of(address, protocol, port))];
    return position == kNone ? std::nullopt : std::optional(position);
  }

 private:
  static constexpr uint32_t kNone = ~0U;

  static uint64_t number_of(Ipv4 address, Protocol protocol, uint16_t port) {
    return uint64_t{address.number()} << 24 | static_cast<uint64_t>(protocol) << 16 | port;
  }

  SortedIndex<uint64_t> cuts_;
  std::vector<uint32_t> positions_{kNone};  // by rank among the cuts
};

}  // namespace cuckoowall
