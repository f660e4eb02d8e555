#pragma once

#include <rte_thash.h>

#include <vector>

#include "app/dataplane/ports/rss.h"
#include "core/net/address.h"

namespace cuckoowall {

// The queue that a NIC with this key and table gives a TCP or UDP packet.
inline uint16_t queue_for(const Rss& rss, const Endpoint& source, const Endpoint& destination) {
  std::vector<uint32_t> words;
  for (const Address& address : {source.address, destination.address}) {
    for (int shift = address.family() == Family::ipv4 ? 0 : 96; shift >= 0; shift -= 32) {
      words.push_back(static_cast<uint32_t>(address.number() >> shift));
    }
  }
  words.push_back(uint32_t{source.port} << 16 | destination.port);
  return rss.table[rte_softrss(words.data(), words.size(), rss.key.data()) % rss.table.size()];
}

}  // namespace cuckoowall
