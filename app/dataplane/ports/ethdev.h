#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>

#include "app/dataplane/dpdk/eal.h"
#include "app/dataplane/ports/port_plan.h"
#include "app/dataplane/ports/stats.h"

struct rte_mempool;

namespace cuckoowall {

// Which frames a port must take besides those for its own MAC address.
enum class Listening : uint8_t { multicast, everything };

// One of DPDK's Ethernet devices, open until this is destroyed. Failures throw an Error.
class Ethdev {
 public:
  Ethdev(Eal& eal, const Device& device);
  ~Ethdev();
  Ethdev(const Ethdev&) = delete;
  Ethdev& operator=(const Ethdev&) = delete;

  uint16_t id() const { return id_; }
  Abilities abilities() const;
  Mac mac() const;

  // `pools` has each worker's, and queue q belongs to worker q modulo their number.
  void start(const PortPlan& plan, std::span<rte_mempool* const> pools, Listening listening);

  // Sets the key and the table, and says whether the device then reads both back.
  bool take_rss(const Rss& rss, uint64_t types) const;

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

}  // namespace cuckoowall
