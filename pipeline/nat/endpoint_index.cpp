#include "pipeline/nat/endpoint_index.h"

#include <map>
#include <set>

namespace cuckoowall {

EndpointIndex::EndpointIndex(const std::vector<Item>& items) {
  std::map<uint64_t, std::vector<uint32_t>> edges;  // the items that begin or end at each cut
  for (uint32_t position = 0; position < items.size(); ++position) {
    const auto& [address, protocol, ports] = items[position];
    edges[number_of(address, protocol, ports.first)].push_back(position);
    edges[number_of(address, protocol, ports.last) + 1].push_back(position);
  }
  std::vector<uint64_t> cuts;
  std::set<uint32_t> open;
  for (const auto& [cut, changes] : edges) {
    for (const uint32_t position : changes) {
      if (open.erase(position) == 0) open.insert(position);
    }
    cuts.push_back(cut);
    positions_.push_back(open.empty() ? kNone : *open.begin());
  }
  cuts_ = SortedIndex<uint64_t>(std::move(cuts));
}

}  // namespace cuckoowall
