#pragma once

#include "app/dataplane/link/output.h"
#include "app/dataplane/ring.h"
#include "pipeline/packet.h"

namespace cuckoowall {

// What other workers send to one worker. It is all that workers share and write.
struct Inbox {
  static constexpr uint32_t kDefaultCapacity = 2047;  // an rte_ring keeps one slot empty

  struct alignas(4) News {
    Sighting sighting;
  };

  explicit Inbox(uint32_t capacity = kDefaultCapacity, int numa_node = -1)
      : packets(capacity, numa_node), news(kDefaultCapacity, numa_node) {}

  Ring<Packet> packets;
  Ring<News> news;  // if it is full, the worker will ask the neighbour itself
};

}  // namespace cuckoowall
