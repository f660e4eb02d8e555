#include "pipeline/batched/burst_path.h"

namespace cuckoowall {

BurstPath::BurstPath(Context& context, FlowPath<Ipv4>& v4, FlowPath<Ipv6>& v6,
                     const Mappings& mappings, GeneralPath& general)
    : context_(context),
      general_(general),
      bursts_(kStages, {{context, v4, mappings, general}, {context, v6, mappings, general}}) {}

void BurstPath::process(std::span<Packet> packets) {
  for (size_t step = 0, started = 0;
       !packets.empty() || (started != 0 && step < started + kStages - 1); ++step) {
    const auto at_stage = [&](size_t stage) {
      return step - stage < started ? &bursts_[(step - stage) % kStages] : nullptr;
    };
    if (!packets.empty()) packets = packets.subspan(start(bursts_[started++ % kStages], packets));
    if (Burst* burst = at_stage(1)) {
      burst->v4.fetch_buckets();
      burst->v6.fetch_buckets();
    }
    if (Burst* burst = at_stage(2)) {
      burst->v4.search_primaries();
      burst->v6.search_primaries();
    }
    if (Burst* burst = at_stage(3)) {
      burst->v4.search_secondaries();
      burst->v6.search_secondaries();
    }
    if (Burst* burst = at_stage(4)) settle(*burst);
  }
}

// Returns how many of the packets make up the burst.
size_t BurstPath::start(Burst& burst, std::span<Packet> packets) {
  const Side from = side_of(packets.front().ingress);
  const size_t most = std::min(packets.size(), kBurstSize);
  size_t count = 0;
  Mask odd = 0;
  for (; count < most && side_of(packets[count].ingress) == from; ++count) {
    const Packet& packet = packets[count];
    if (packet.length < sizeof(EthernetHeader) + sizeof(VlanTag) || packet.hairpin) [[unlikely]] {
      odd |= bit(count);
    }
  }
  HopLimits limits;
  if (context_.policy->is_router()) limits = {2, context_.config().sides[opposite(from)].mtu};
  burst.packets = packets.first(count);
  const Mask usual = cuckoopp::first_n(count) & ~odd;
  burst.v6.start(packets.data(), usual & ~burst.v4.start(packets.data(), usual, limits), limits);
  return count;
}

// A packet for the general path may open or end flows, so those before it are served first.
void BurstPath::settle(Burst& burst) {
  auto& [v4, v6, packets] = burst;
  const Mask foreign = v4.finish_lookup() | v6.finish_lookup();
  for (Mask rest = cuckoopp::first_n(packets.size()) & ~foreign; rest != 0;) {
    const Mask others = rest & ~(v4.ready() | v6.ready());
    const Mask next_other = others & -others;
    const Mask run = rest & (next_other - 1);
    if (run != 0) {
      if (!v4.confirm(run) || !v6.confirm(run)) continue;
      v4.serve(run);
      v6.serve(run);
    }
    if (next_other != 0) {
      const size_t position = std::countr_zero(next_other);
      if (!v4.open(position) && !v6.open(position)) general_.handle(packets[position]);
    }
    rest &= ~(run | next_other);
  }
}

}  // namespace cuckoowall
