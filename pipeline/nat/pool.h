#pragma once

#include <memory>
#include <vector>

#include "conntrack/table_setup.h"
#include "pipeline/nat/port_space.h"
#include "pipeline/nat/public_map.h"

namespace cuckoowall {

// One worker's port spaces for every pool address, by pool index.
class Pool {
 public:
  static constexpr size_t kProtocols = 3;  // TCP, UDP and ICMP each have their own ports

  Pool() = default;

  // Addresses that `previous` has too share their memory with it, so a reload copies nothing.
  Pool(const std::vector<Ipv4>& addresses, const PortLayout& layout, const TableSetup& setup,
       const Pool& previous, const PublicMap& previous_map);

  static size_t bytes_for_address(size_t slots) {
    return sizeof(Head) + kProtocols * slots * sizeof(PortSpace::Port);
  }

  size_t size() const { return addresses_.size(); }

  PortSpace space(uint32_t index, Protocol protocol) const {
    const size_t kind = protocol == Protocol::icmp ? 2 : protocol == Protocol::udp;
    return {*layout_, addresses_[index]->supplies[kind], ports(index, kind)};
  }

  // `kind` is 0 for TCP, 1 for UDP and 2 for ICMP.
  PortSpace::Port* ports(uint32_t index, size_t kind) const {
    return reinterpret_cast<PortSpace::Port*>(addresses_[index].get() + 1) +
           kind * layout_->slots();
  }

  // The ports that are in use there, or that its hosts are expected to take.
  uint64_t& load(uint32_t index) const { return addresses_[index]->load; }

 private:
  // Each address has one of these, and then its ports for each protocol.
  struct alignas(64) Head {
    std::array<PortSpace::Supplies, kProtocols> supplies;
    uint64_t load;
  };

  const PortLayout* layout_ = nullptr;
  std::vector<std::shared_ptr<Head>> addresses_;  // each keeps its Region alive
};

}  // namespace cuckoowall
