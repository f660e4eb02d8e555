#pragma once

#include <atomic>
#include <cstdint>
#include <vector>

#include "app/dataplane/ports/offload_watch.h"
#include "app/dataplane/ring.h"
#include "app/dataplane/wire.h"

namespace cuckoowall {

// Takes frames from workers that have no TX queue to one that has.
struct Relay {
  static constexpr uint32_t kCapacity = 1023;

  Ring<rte_mbuf*> frames{kCapacity, -1};
  std::atomic<uint64_t> lost = 0;  // the TX queue was full
};

// One worker's share of a port's queues.
class QueueWire final : public Wire {
 public:
  static constexpr uint16_t kNoQueue = UINT16_MAX;

  struct Share {
    uint16_t port = 0;
    std::vector<uint16_t> rx_queues;
    uint16_t tx_queue = kNoQueue;
    Relay* relay = nullptr;  // to empty, for a worker with a TX queue; or else to fill
    OffloadWatch* watch = nullptr;
  };

  explicit QueueWire(Share share) : share_(std::move(share)) {}

  size_t receive(std::span<rte_mbuf*> frames) override;
  size_t transmit(std::span<rte_mbuf*> frames) override;

  // Sends what other workers have left for this one, as `receive` does.
  void send_relayed();

 private:
  size_t receive_in_turn(std::span<rte_mbuf*> frames);

  Share share_;
  size_t turn_ = 0;  // in `rx_queues`; it is only written where there are several
};

}  // namespace cuckoowall
