#pragma once

// The two file formats: draft-ietf-opsawg-pcap and draft-ietf-opsawg-pcapng. They are read here
// because libpcap refuses a pcapng file whose interfaces differ in link type.

#include <algorithm>
#include <memory>
#include <optional>

#include "app/tools/capture/byte_stream.h"
#include "app/tools/capture/link_type.h"

namespace cuckoowall {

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

class CaptureFormat {
 public:
  virtual ~CaptureFormat() = default;

  // The next record, valid until `stream` is used again. Throws BadCapture or CaptureCutOff.
  virtual std::optional<CaptureRecord> next(ByteStream& stream) = 0;
};

// Each reads the file's header if `magic`, its first four bytes, is its own; or else returns null.
std::unique_ptr<CaptureFormat> open_pcap(uint32_t magic, ByteStream& stream);
std::unique_ptr<CaptureFormat> open_pcapng(uint32_t magic, ByteStream& stream);

// Reads numbers in a file's byte order, one after another, and never past the end.
class FieldReader {
 public:
  FieldReader(ConstBytes bytes, std::endian order) : rest_(bytes), order_(order) {}

  ConstBytes bytes(size_t size) {
    if (size > rest_.size()) throw BadCapture("a block is shorter than what it should hold");
    const ConstBytes taken = rest_.first(size);
    rest_ = rest_.subspan(size);
    return taken;
  }

  template <class T>
  T number() {
    const T value = load<T>(bytes(sizeof(T)).data());
    return order_ == std::endian::native ? value : swap_bytes(value);
  }

  size_t left() const { return rest_.size(); }

 private:
  ConstBytes rest_;
  std::endian order_;
};

// The nearest time that a pcap file can hold.
constexpr Timestamp clamped_timestamp(__int128_t nanoseconds) {
  constexpr __int128_t kLatest = (__int128_t{1} << 32) * std::nano::den - 1;
  return Timestamp(std::chrono::nanoseconds(std::clamp<__int128_t>(nanoseconds, 0, kLatest)));
}

// Throws BadCapture if a record claims more than kMaxCapturedLength bytes.
void require_plausible_length(uint32_t captured);

}  // namespace cuckoowall
