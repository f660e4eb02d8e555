#pragma once

#include <span>

#include "pipeline/lane.h"

namespace cuckoowall {

// Takes a burst through one batched lookup for each family. It settles the plain packets that
// belong to a flow or answer nothing, and gives the rest to the general path. The verdicts are
// those that the general path would give to each packet in turn.
class BurstPath {
 public:
  BurstPath(Context& context, Flows<Ipv4>& v4, Flows<Ipv6>& v6, const Mappings& mappings,
            GeneralPath& general)
      : context_(context),
        general_(general),
        v4_(context, v4, mappings, general),
        v6_(context, v6, mappings, general) {}

  void process(std::span<Packet> burst);

 private:
  Mask look_up(std::span<Packet> burst);

  Context& context_;
  GeneralPath& general_;
  Lane<Ipv4> v4_;
  Lane<Ipv6> v6_;
};

}  // namespace cuckoowall
