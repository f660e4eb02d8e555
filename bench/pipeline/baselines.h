#pragma once

#include "app/tools/bench/cases.h"

namespace cuckoowall::bench {

// DPDK's table alone, on the keys of the workload's flows: no packets, timers or mappings.
Case rte_hash_lookup_case(const Workload& workload);
Case rte_hash_insert_case(const Workload& workload);

// Forwards every packet untouched, which leaves the worker's loop and the link layer.
class EmptyPipeline final : public BurstHook {
 public:
  void process(Pipeline& /*pipeline*/, std::span<Packet> burst, Time /*now*/) override {
    for (Packet& packet : burst) {
      packet.verdict = Verdict::forward;
      packet.egress = egress_for(direction_from(side_of(packet.ingress)));
    }
  }
  void dropped(const Packet& /*packet*/) override {}
};

}  // namespace cuckoowall::bench
