#include "pipeline/burst_path.h"

namespace cuckoowall {
namespace {

HopLimits hop_limits(const Policy& policy) {
  if (!policy.is_router()) return {};
  const auto& sides = policy.config().sides;
  return {2, {{sides[Side::outside].mtu, sides[Side::inside].mtu}}};
}

}  // namespace

// A packet for the general path may open or end flows, so those before it are served first.
void BurstPath::process(std::span<Packet> burst) {
  for (Mask rest = look_up(burst); rest != 0;) {
    const Mask others = rest & ~(v4_.ready() | v6_.ready());
    const Mask next_other = others & -others;
    const Mask run = rest & (next_other - 1);
    if (run != 0) {
      if (!v4_.confirm(burst, run) || !v6_.confirm(burst, run)) continue;
      v4_.serve(burst, run);
      v6_.serve(burst, run);
    }
    if (next_other != 0) general_.handle(burst[std::countr_zero(next_other)]);
    rest &= ~(run | next_other);
  }
}

// Returns the packets that are this worker's to settle.
Mask BurstPath::look_up(std::span<Packet> burst) {
  const HopLimits limits = hop_limits(*context_.policy);
  Mask plain_v4 = 0;
  Mask plain_v6 = 0;
  Mask inbound = 0;
  for (size_t i = 0; i < burst.size(); ++i) {
    const Packet& packet = burst[i];
    if (packet.length < sizeof(EthernetHeader) + sizeof(VlanTag) || packet.hairpin) [[unlikely]] {
      continue;
    }
    uint32_t offset = sizeof(EthernetHeader);
    Be16 type = header_at<EthernetHeader>(packet.data).type;
    if (type == ether_type::kVlan) [[unlikely]] {
      type = header_at<VlanTag>(packet.data + offset).type;
      offset += sizeof(VlanTag);
    }
    const uint32_t available = packet.length - offset;
    inbound |= static_cast<Mask>(packet.side) << i;
    if (type == ether_type::kIpv4) [[likely]] {
      plain_v4 |= Mask{v4_.take(i, packet.data + offset, available, packet.side, limits)} << i;
    } else if (type == ether_type::kIpv6) {
      plain_v6 |= Mask{v6_.take(i, packet.data + offset, available, packet.side, limits)} << i;
    }
  }
  const Mask foreign =
      v4_.look_up(burst, plain_v4, inbound) | v6_.look_up(burst, plain_v6, inbound);
  return cuckoopp::first_n(burst.size()) & ~foreign;
}

}  // namespace cuckoowall
