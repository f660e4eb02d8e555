#pragma once

#include <span>

#include "pipeline/lane.h"

namespace cuckoowall {

// Takes a burst from one side through one batched lookup for each family. It settles the plain
// packets that belong to a flow or answer nothing, and gives the rest to the general path. The
// verdicts are those that the general path would give to each packet in turn.
template <Side kFrom>
class BurstPath {
 public:
  BurstPath(Context& context, Flows<Ipv4>& v4, Flows<Ipv6>& v6, const Mappings& mappings,
            GeneralPath& general)
      : context_(context),
        general_(general),
        v4_(context, v4, mappings, general),
        v6_(context, v6, mappings, general) {}

  // Stops before the first packet from the other side, and returns how many it took.
  size_t process(std::span<Packet> burst);

 private:
  void settle(Packet* packets, Mask rest);

  Context& context_;
  GeneralPath& general_;
  Lane<Ipv4, kFrom> v4_;
  Lane<Ipv6, kFrom> v6_;
};

}  // namespace cuckoowall
