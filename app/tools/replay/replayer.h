#pragma once

#include <cstdint>
#include <deque>
#include <memory>
#include <vector>

#include "app/tools/replay/inputs.h"
#include "app/tools/replay/observer.h"
#include "app/tools/replay/pcap_port.h"
#include "pipeline/cluster.h"

namespace cuckoowall {

// Takes frames from the inputs, through a net_pcap device, to the workers' pipelines.
class Replayer final : private Cluster::Output, private EventSink {
 public:
  Replayer(Eal& eal, const std::shared_ptr<const Policy>& policy, uint64_t seed,
           std::vector<ReplayObserver*> observers);

  // The EAL memory that a replay takes.
  static uint32_t megabytes_needed(const Policy& policy);

  // Replays some more frames. When it returns false, every frame has its verdict.
  bool advance(Inputs& inputs);

  Counters counters() { return cluster_.counters(); }

 private:
  // A frame that has no verdict yet. Its Packet's handle points here.
  struct Transit {
    InputFrame input;
    ReceivedFrame received;
  };

  Transit& spare_transit();
  void enqueue(Transit& transit);
  void process_burst();

  void decided(const Packet& packet) override;
  void replied(const Reply& reply) override;
  void record(const Event& event) override;

  std::vector<ReplayObserver*> observers_;
  PcapPort port_;
  std::deque<Transit> transits_;
  std::vector<Transit*> spares_;
  std::vector<Transit*> batch_;  // on their way through the port
  Cluster cluster_;
  std::vector<Packet> burst_;
  Time now_{};
};

}  // namespace cuckoowall
