#pragma once

// What the reader and the writer share: a frame, and the numbers of the two file formats
// (draft-ietf-opsawg-pcap and draft-ietf-opsawg-pcapng).

#include <chrono>
#include <cstddef>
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

namespace pcap_file {
inline constexpr uint32_t kMicrosecondMagic = 0xa1b2c3d4;
inline constexpr uint32_t kNanosecondMagic = 0xa1b23c4d;
inline constexpr uint32_t kModifiedMagic = 0xa1b2cd34;  // Kuznetzov's, still made by home routers
}  // namespace pcap_file

namespace pcapng_file {
inline constexpr uint32_t kSectionBlock = 0x0a0d0d0a;
inline constexpr uint32_t kInterfaceBlock = 1;
inline constexpr uint32_t kObsoletePacketBlock = 2;
inline constexpr uint32_t kSimplePacketBlock = 3;
inline constexpr uint32_t kPacketBlock = 6;
inline constexpr uint32_t kByteOrderMagic = 0x1a2b3c4d;

inline constexpr uint16_t kEndOfOptions = 0;
inline constexpr uint16_t kComment = 1;
inline constexpr uint16_t kInterfaceName = 2;
inline constexpr uint16_t kTimeResolution = 9;
inline constexpr uint16_t kTimeOffset = 14;

constexpr size_t padded(size_t size) { return (size + 3) & ~size_t{3}; }
}  // namespace pcapng_file

}  // namespace cuckoowall
