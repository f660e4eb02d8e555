#pragma once

#include <cstdint>
#include <string>

#include "core/net/address.h"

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

}  // namespace cuckoowall
