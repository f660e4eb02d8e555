#pragma once

#include <chrono>
#include <cstdint>
#include <vector>

#include "core/net/bytes.h"

namespace cuckoowall {

using Timestamp = std::chrono::sys_time<std::chrono::nanoseconds>;

// The most bytes of one frame that libpcap and Wireshark accept.
inline constexpr uint32_t kMaxCapturedLength = 256 << 10;

// An Ethernet frame from a capture.
struct CapturedFrame {
  Timestamp time;            // from 1970 to 2106, as a pcap file can hold it
  uint32_t wire_length = 0;  // at least the size of `bytes`
  std::vector<uint8_t> bytes;

  bool operator==(const CapturedFrame&) const = default;
};

}  // namespace cuckoowall
