#pragma once

#include <chrono>
#include <cstdint>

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

}  // namespace cuckoowall
