#pragma once

// A port from start to close: its DPDK device, its link state and its counters.

#include <cstdint>
#include <deque>
#include <mutex>
#include <optional>
#include <span>
#include <string>

#include "app/dataplane/dpdk/eal.h"
#include "app/dataplane/ports/port_plan.h"
#include "app/dataplane/ports/wire.h"
#include "core/net/address.h"

struct rte_mempool;

namespace cuckoowall {

// A port's state, and its totals since it started.
struct PortStats {
  std::string device;  // as the rule file names it
  std::string driver;
  Mac mac{};
  uint16_t rx_queues = 0;
  uint16_t tx_queues = 0;
  bool steers = false;  // the device sends ordinary packets straight to the worker that owns them

  bool link_up = false;
  uint32_t link_mbps = 0;    // 0: unknown
  uint64_t link_losses = 0;  // how often the link went down

  uint64_t rx_packets = 0;
  uint64_t rx_bytes = 0;
  uint64_t rx_missed = 0;  // lost because an RX queue was full: a worker is overloaded
  uint64_t rx_errors = 0;
  uint64_t rx_no_buffer = 0;  // times that the driver found the mempool empty
  uint64_t tx_packets = 0;
  uint64_t tx_bytes = 0;
  uint64_t tx_errors = 0;
};

// Which frames a port must take besides those for its own MAC address.
enum class RxFilter : uint8_t { multicast, everything };

// One of DPDK's Ethernet devices, open until this is destroyed. Failures throw an Error.
class Ethdev {
 public:
  Ethdev(Eal& eal, const Device& device);
  ~Ethdev();
  Ethdev(const Ethdev&) = delete;
  Ethdev& operator=(const Ethdev&) = delete;

  uint16_t id() const { return id_; }
  Capabilities capabilities() const;
  Mac mac() const;

  // `pools` holds each worker's mempool. Queue q belongs to worker q modulo the number of workers.
  void start(const PortPlan& plan, std::span<rte_mempool* const> pools, RxFilter filter);

  // Sets the RSS key and redirection table. Returns whether the device reads both back unchanged.
  bool set_rss(const Rss& rss, uint64_t types) const;

  // The speed in Mbit/s, or 0 if that is unknown. Nothing if the link is down.
  std::optional<uint32_t> link() const;

  void read_counters(PortStats& stats) const;

 private:
  void configure(const PortPlan& plan) const;
  void check(int result, const char* action) const;

  Eal& eal_;
  std::string label_;
  uint16_t id_ = 0;
};

// A device, with its queues dealt out to the workers. Failures throw an Error.
class Port {
 public:
  enum class LinkChange : uint8_t {
    none,
    came_up,
    went_down,
    replaced,  // a new kernel interface of the same name is up, and only a restart can attach to it
  };

  Port(Eal& eal, const PortNeeds& needs, const Steering& steering);

  // The most packet buffers that it holds at once.
  uint32_t buffers_needed() const { return plan_.buffers + relays_.size() * TxRelay::kCapacity; }

  // `pools` holds each worker's mempool. They must last until the port is closed.
  void start(std::span<rte_mempool* const> pools, RxFilter filter);

  // Call it once the workers have stopped. `stats` keeps its last figures.
  void close();

  const Mac& mac() const { return stats_.mac; }
  bool takes_any_length() const { return plan_.takes_any_length; }
  Wire& wire(uint32_t worker) { return wires_[worker]; }

  // The next warning about a sender's offloads, if any. One thread at a time calls it.
  std::optional<std::string> take_warning() { return offloads_.take_warning(); }

  // Any thread may call these two.
  LinkChange check_link();
  PortStats stats();

 private:
  struct Link {
    bool is_up = false;
    uint32_t mbps = 0;
    bool is_replaced = false;
  };

  QueueWire::Queues queues_of(uint32_t worker, uint32_t workers);
  Link read_link();

  Device device_;
  std::optional<InterfaceWatch> interface_watch_;
  PortPlan plan_;  // drivers keep pointers to its RSS key
  std::optional<Ethdev> ethdev_;
  OffloadDetector offloads_;
  std::deque<TxRelay> relays_;  // one for each TX queue that is shared
  std::deque<QueueWire> wires_;
  std::mutex mutex_;  // for `stats_`, and for ethdev's control calls
  PortStats stats_;
};

}  // namespace cuckoowall
