#include "app/dpdk/mempool.h"

#include <fmt/core.h>
#include <rte_errno.h>
#include <rte_mbuf.h>

#include "app/cli/units.h"

namespace cuckoowall {

Mempool::Mempool(Eal& eal, const std::string& name, const Shape& shape)
    : pool_(rte_pktmbuf_pool_create(name.c_str(), shape.buffers, shape.cache, shape.private_room,
                                    shape.frame_room + RTE_PKTMBUF_HEADROOM, shape.numa_node),
            rte_mempool_free) {
  if (pool_) return;
  const int error_number = rte_errno;
  throw eal.failure(fmt::format("cannot make {} of {}", count_of(shape.buffers, "packet buffer"),
                                format_bytes(shape.frame_room)),
                    error_number);
}

uint32_t Mempool::buffers_in_use() const { return rte_mempool_in_use_count(pool_.get()); }

}  // namespace cuckoowall
