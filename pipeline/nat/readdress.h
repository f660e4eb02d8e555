#pragma once

#include <array>
#include <span>

#include "conntrack/datagram_table.h"
#include "pipeline/pipeline.h"

namespace cuckoowall {

// A capture taken on the inside shows inbound packets after translation. This undoes that: it
// addresses each to the public endpoint that the box has given its host, as the remote host would
// have sent it. A packet whose host has none is left as it is.
class Readdresser {
 public:
  void readdress(const Packet& packet, std::span<const Pipeline> workers);

 private:
  struct Datagram {
    DatagramKey key{};
    Ipv4 address{};
  };

  void readdress_fragment(const View& view, const Pipeline& owner) const;

  // The latest first fragments, because a host's forwards may have other addresses than its own.
  std::array<Datagram, 64> recent_;
  size_t next_ = 0;
};

}  // namespace cuckoowall
