#pragma once

#include <deque>
#include <mutex>
#include <optional>
#include <span>

#include "app/dataplane/ports/ethdev.h"
#include "app/dataplane/ports/queue_wire.h"

namespace cuckoowall {

// One side's device, shared out among the workers. Failures throw an Error.
class Port {
 public:
  enum class LinkChange : uint8_t { none, came_up, went_down };

  Port(Eal& eal, const PortNeeds& needs, const Steering& steering);

  // The most packet buffers that it holds at once.
  uint32_t buffers_needed() const { return plan_.buffers + relays_.size() * Relay::kCapacity; }

  // `pools` has each worker's. They must outlive the port, or last until it is closed.
  void start(std::span<rte_mempool* const> pools, Listening listening);

  // Call it once the workers have stopped. `stats` keeps its last figures.
  void close();

  const Mac& mac() const { return stats_.mac; }
  bool takes_any_length() const { return plan_.takes_any_length; }
  Wire& wire(uint32_t worker) { return wires_[worker]; }

  // What the user should be told of offloads, once. One thread at a time calls it.
  std::optional<std::string> take_advice() { return offloads_.take_advice(); }

  // Any thread may call these two.
  LinkChange check_link();
  PortStats stats();

 private:
  QueueWire::Share share_of(uint32_t worker, uint32_t workers);
  std::optional<uint32_t> link() const;

  Device device_;
  PortPlan plan_;  // drivers keep pointers to its key
  std::optional<Ethdev> ethdev_;
  OffloadWatch offloads_;
  std::deque<Relay> relays_;  // one for each TX queue that is shared
  std::deque<QueueWire> wires_;
  std::mutex mutex_;  // for `stats_`, and for ethdev's control calls
  PortStats stats_;
};

}  // namespace cuckoowall
