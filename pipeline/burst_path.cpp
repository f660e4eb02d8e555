#include "pipeline/burst_path.h"

namespace cuckoowall {

template <Side kFrom>
size_t BurstPath<kFrom>::process(std::span<Packet> burst) {
  size_t count = 0;
  Mask odd = 0;
  for (; count < burst.size() && burst[count].side == kFrom; ++count) {
    const Packet& packet = burst[count];
    if (packet.length < sizeof(EthernetHeader) + sizeof(VlanTag) || packet.hairpin) [[unlikely]] {
      odd |= bit(count);
    }
  }
  HopLimits limits;
  if (context_.policy->is_router()) limits = {2, context_.config().sides[opposite(kFrom)].mtu};
  const Mask all = cuckoopp::first_n(count);
  const Mask plain_v4 = v4_.gather(burst.data(), all & ~odd, limits);
  v6_.gather(burst.data(), all & ~(odd | plain_v4), limits);
  const Mask foreign = v4_.look_up() | v6_.look_up();
  settle(burst.data(), all & ~foreign);
  return count;
}

// A packet for the general path may open or end flows, so those before it are served first.
template <Side kFrom>
void BurstPath<kFrom>::settle(Packet* packets, Mask rest) {
  while (rest != 0) {
    const Mask others = rest & ~(v4_.ready() | v6_.ready());
    const Mask next_other = others & -others;
    const Mask run = rest & (next_other - 1);
    if (run != 0) {
      if (!v4_.confirm(run) || !v6_.confirm(run)) continue;
      v4_.serve(run);
      v6_.serve(run);
    }
    if (next_other != 0) general_.handle(packets[std::countr_zero(next_other)]);
    rest &= ~(run | next_other);
  }
}

template class BurstPath<Side::inside>;
template class BurstPath<Side::outside>;

}  // namespace cuckoowall
