#pragma once

#include <cstdint>
#include <memory>
#include <string>

#include "app/dataplane/dpdk/eal.h"

struct rte_mempool;

namespace cuckoowall {

// A pool of packet buffers. Close the ports that use it first.
class Mempool {
 public:
  // By default DPDK pads buffers, so that they start on different memory channels and cache sets.
  enum class Padding : uint8_t { spread, none };

  struct Shape {
    uint32_t buffers = 0;
    uint16_t frame_room = 2048;  // the bytes in each, after DPDK's headroom
    uint16_t private_room = 0;   // the caller's own bytes behind each rte_mbuf; a multiple of 8
    uint32_t cache = 0;          // the buffers that each lcore keeps at hand
    int numa_node = -1;
    Padding padding = Padding::spread;
  };

  // `name` must be unique in the process. Throws an Error if there is no memory for it.
  Mempool(Eal& eal, const std::string& name, const Shape& shape);

  rte_mempool* get() const { return pool_.get(); }
  uint32_t buffers_in_use() const;

 private:
  std::unique_ptr<rte_mempool, void (*)(rte_mempool*)> pool_;
};

}  // namespace cuckoowall
