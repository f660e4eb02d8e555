#include "pipeline/nat/pool.h"

#include <algorithm>

namespace cuckoowall {

Pool::Pool(const std::vector<Ipv4>& addresses, const PortLayout& layout, const TableSetup& setup,
           const Pool& previous, const PublicMap& previous_map)
    : layout_(&layout) {
  for (const Ipv4 address : addresses) {
    const PublicMap::Entry* entry = previous_map.find(address);
    const bool kept = entry != nullptr && entry->pool_index < previous.size();
    addresses_.push_back(kept ? previous.addresses_[entry->pool_index] : nullptr);
  }
  const size_t stride = (bytes_for_address(layout.slots()) + alignof(Head) - 1) & -alignof(Head);
  const auto region = std::make_shared<cuckoopp::Region>(
      std::ranges::count(addresses_, nullptr) * stride, setup.numa_node, setup.paging);
  auto* next = static_cast<std::byte*>(region->data());
  for (std::shared_ptr<Head>& head : addresses_) {
    if (head) continue;
    head = {region, reinterpret_cast<Head*>(next)};
    next += stride;
  }
}

}  // namespace cuckoowall
