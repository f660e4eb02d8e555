#pragma once

#include <array>
#include <cstdint>

#include "config/config.h"
#include "conntrack/clock.h"
#include "conntrack/tcp_state.h"

namespace cuckoowall {

// The timeouts as table lifetimes, worked out once for each step of the clock.
class Lifetimes {
 public:
  Lifetimes() = default;
  Lifetimes(const Timeouts& timeouts, Time now)
      : tcp_{lifetime_of(timeouts.tcp_opening, now), lifetime_of(timeouts.tcp_established, now),
             lifetime_of(timeouts.tcp_closing, now)},
        udp_(lifetime_of(timeouts.udp, now)),
        icmp_(lifetime_of(timeouts.icmp, now)),
        other_(lifetime_of(timeouts.other, now)) {}

  uint16_t of(Protocol protocol, TcpPhase phase) const {
    if (protocol == Protocol::tcp) return tcp_[static_cast<size_t>(phase)];
    if (protocol == Protocol::udp) return udp_;
    return protocol == Protocol::icmp || protocol == Protocol::icmpv6 ? icmp_ : other_;
  }

 private:
  std::array<uint16_t, 3> tcp_{};
  uint16_t udp_ = 0;
  uint16_t icmp_ = 0;
  uint16_t other_ = 0;
};

}  // namespace cuckoowall
