#pragma once

#include <array>

#include "conntrack/flow.h"
#include "conntrack/table_setup.h"
#include "pipeline/nat/port_space.h"
#include "pipeline/packet.h"

namespace cuckoowall {

using cuckoopp::Mask;
using cuckoopp::SetBits;

constexpr Mask bit(size_t position) { return Mask{1} << position; }

// The plain packets of one family among some from one side. Masks and arrays go by position.
template <class Ip>
struct PlainBatch {
  Packet* packets = nullptr;
  Side from = Side::inside;
  Mask plain = 0;
  Mask udp = 0;       // the others are TCP
  Mask pooled = 0;    // inbound, for one of this worker's ports of the pool
  Mask foreign = 0;   // for another worker
  Mask unmapped = 0;  // inbound, for a public endpoint that no one is behind
  alignas(64) std::array<FlowKey<Ip>, kBurstSize> keys{};
  std::array<uint8_t*, kBurstSize> networks{};             // the IP headers
  std::array<const PortSpace::Port*, kBurstSize> ports{};  // of `pooled`
  std::array<cuckoopp::Hash, kBurstSize> hashes{};
  std::array<Slot, kBurstSize> slots{};
};

}  // namespace cuckoowall
