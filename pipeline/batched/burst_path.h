#pragma once

#include <span>
#include <vector>

#include "pipeline/batched/lane.h"

namespace cuckoowall {

// Cuts packets into bursts of up to 32 from one side, and takes each through one batched lookup
// for each family. It settles the plain packets that belong to a flow or answer nothing, and gives
// the rest to the general path. The verdicts are those that the general path would give to each
// packet in turn.
//
// Each burst runs one stage behind the one before it, so one's work fills another's wait:
//
//   burst 1   start   buckets   primaries   secondaries   settle
//   burst 2           start     buckets     primaries     secondaries   settle
class BurstPath {
 public:
  BurstPath(Context& context, FlowPath<Ipv4>& v4, FlowPath<Ipv6>& v6, const Mappings& mappings,
            GeneralPath& general);

  void process(std::span<Packet> packets);

 private:
  static constexpr size_t kStages = 5;

  struct Burst {
    Lane<Ipv4> v4;
    Lane<Ipv6> v6;
    std::span<Packet> packets;
  };

  size_t start(Burst& burst, std::span<Packet> packets);
  void settle(Burst& burst);

  Context& context_;
  GeneralPath& general_;
  std::vector<Burst> bursts_;  // one for each stage
};

}  // namespace cuckoowall
