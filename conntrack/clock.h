#pragma once

// Time, and the timeouts as the flow table counts them.

#include <array>
#include <chrono>
#include <cstdint>

#include "config/config.h"
#include "conntrack/tcp_state.h"

namespace cuckoowall {

// UTC as the caller tells it: a capture's time, or a steady clock that was set from UTC.
using Time = std::chrono::sys_time<std::chrono::milliseconds>;

// The unit of the timers in the flow table. Sixteen bits of it reach the longest timeout, 24 h.
using Ticks = std::chrono::duration<int64_t, std::ratio<2>>;

constexpr uint64_t tick_of(Time time) {
  return std::chrono::floor<Ticks>(time.time_since_epoch()).count();
}

// The ticks that an entry must live for so that it ends after `timeout`, and within a tick of it.
constexpr uint16_t lifetime_of(std::chrono::milliseconds timeout, Time now) {
  return tick_of(now + timeout) + 1 - tick_of(now);
}

constexpr std::chrono::seconds timeout_of(const Timeouts& timeouts, Protocol protocol,
                                          TcpPhase phase) {
  if (protocol == Protocol::udp) return timeouts.udp;
  if (protocol == Protocol::icmp || protocol == Protocol::icmpv6) return timeouts.icmp;
  if (protocol != Protocol::tcp) return timeouts.other;
  if (phase == TcpPhase::opening) return timeouts.tcp_opening;
  return phase == TcpPhase::established ? timeouts.tcp_established : timeouts.tcp_closing;
}

// Each timeout in ticks, worked out once for each step of the clock.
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
    const uint16_t lifetime = look_up(protocol, phase);
    // The rule file allows no timeout so long. Saying so spares each timer the table's own check.
    if (lifetime > Ticks(std::chrono::hours(25)).count()) __builtin_unreachable();
    return lifetime;
  }

 private:
  uint16_t look_up(Protocol protocol, TcpPhase phase) const {
    if (protocol == Protocol::tcp) return tcp_[static_cast<size_t>(phase)];
    if (protocol == Protocol::udp) return udp_;
    return protocol == Protocol::icmp || protocol == Protocol::icmpv6 ? icmp_ : other_;
  }

  std::array<uint16_t, 3> tcp_{};
  uint16_t udp_ = 0;
  uint16_t icmp_ = 0;
  uint16_t other_ = 0;
};

}  // namespace cuckoowall
