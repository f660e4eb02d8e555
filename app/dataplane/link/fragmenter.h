#pragma once

#include <vector>

#include "app/dataplane/link/interface.h"
#include "core/net/parser.h"

namespace cuckoowall {

// Cuts IPv4 packets down to an MTU (RFC 791 section 3.2).
class Fragmenter {
 public:
  // Sends a packet, or a fragment, in pieces that each have its link header. `view` describes
  // `packet`, which is left as it is. Returns why not all were sent, or DropReason::none.
  DropReason send(const Packet& packet, const View& view, uint32_t mtu, LinkOutput& output);

 private:
  static constexpr size_t kLongestFrame =
      sizeof(EthernetHeader) + kMaxVlanTags * sizeof(VlanTag) + UINT16_MAX;

  std::vector<uint8_t> piece_ = std::vector<uint8_t>(kLongestFrame);
};

}  // namespace cuckoowall
