#pragma once

#include <array>
#include <cstdint>
#include <optional>

#include "core/net/address.h"
#include "core/net/range_set.h"

namespace cuckoowall {

// Which worker owns what. Seven bits of a packet name one of 128 slices, and the slices are dealt
// out to the workers in turn. The bits are ones that a NIC's Toeplitz hash can be made to pick.
class Steering {
 public:
  static constexpr uint32_t kSlices = 128;

  // Every worker gets some of the NAT's ports, if there are as many as workers.
  Steering(uint32_t workers, std::optional<PortRange> nat_ports);

  bool translates() const { return translates_; }
  uint32_t workers() const { return workers_; }
  uint8_t owner_of_slice(uint32_t slice) const { return owners_[slice % kSlices]; }

  // A slice holds 2^port_shift consecutive public ports: 512, or fewer in a small range.
  unsigned port_shift() const { return port_shift_; }
  uint8_t owner_of_port(uint16_t port) const { return owner_of_slice(port >> port_shift_); }

  uint8_t owner_of(Ipv4 inside, Ipv4 /*remote*/ = {}) const {
    return owner_of_slice(inside.number());
  }

  // A NIC has one key for both families, so the key bits that pick IPv4's fields also pick parts
  // of an IPv6 header: bytes 3 and 15 of the inside address, and the bits of the remote address
  // that lie where an inbound IPv4 packet has its slice. With NAT that is the destination port
  // (bytes 10 and 11), and without it the end of the destination address (byte 7).
  uint8_t owner_of(const Ipv6& inside, const Ipv6& remote) const {
    const auto port = static_cast<uint16_t>(remote.low.value() >> 32);
    const uint64_t remote_bits = translates_ ? port >> port_shift_ : remote.high.value();
    return owner_of_slice((inside.high.value() >> 32) ^ inside.low.value() ^ remote_bits);
  }

 private:
  uint32_t workers_;
  bool translates_;
  unsigned port_shift_ = 0;
  std::array<uint8_t, kSlices> owners_{};
};

}  // namespace cuckoowall
