#include <fmt/core.h>

#include "app/tools/capture/format.h"

namespace cuckoowall {
namespace {

class PcapFormat final : public CaptureFormat {
 public:
  PcapFormat(ByteStream& stream, std::endian order) : order_(order) {
    constexpr size_t kFileHeaderSize = 24;
    FieldReader header(stream.take(kFileHeaderSize), order);
    const auto magic = header.number<uint32_t>();
    if (magic == pcap_file::kNanosecondMagic) nanoseconds_per_unit_ = 1;
    if (magic == pcap_file::kModifiedMagic) record_header_size_ += 8;
    if (const auto major = header.number<uint16_t>(); major != 2) {
      throw BadCapture(fmt::format("pcap version {} is not supported", major));
    }
    header.bytes(14);  // of these, even the snap length is too often wrong to be of use
    link_ = static_cast<LinkType>(header.number<uint32_t>() & 0xffff);
    require_supported(link_);
  }

  std::optional<CaptureRecord> next(ByteStream& stream) override {
    if (stream.at_end()) return std::nullopt;
    FieldReader header(stream.take(record_header_size_), order_);
    const int64_t seconds = header.number<uint32_t>();
    const int64_t fraction = header.number<uint32_t>();
    const auto captured = header.number<uint32_t>();
    const auto wire_length = header.number<uint32_t>();
    require_plausible_length(captured);
    return CaptureRecord{
        clamped_timestamp(seconds * std::nano::den + fraction * nanoseconds_per_unit_), link_,
        wire_length, stream.take(captured)};
  }

 private:
  std::endian order_;
  int64_t nanoseconds_per_unit_ = 1000;
  size_t record_header_size_ = 16;
  LinkType link_;
};

}  // namespace

std::unique_ptr<CaptureFormat> open_pcap(uint32_t magic, ByteStream& stream) {
  using namespace pcap_file;
  for (const uint32_t known : {kMicrosecondMagic, kNanosecondMagic, kModifiedMagic}) {
    if (magic == known) return std::make_unique<PcapFormat>(stream, std::endian::little);
    if (magic == swap_bytes(known)) return std::make_unique<PcapFormat>(stream, std::endian::big);
  }
  return nullptr;
}

void require_plausible_length(uint32_t captured) {
  if (captured <= kMaxCapturedLength) return;
  throw BadCapture(
      fmt::format("the record is damaged or too large: it claims {} bytes, of at most {}", captured,
                  kMaxCapturedLength));
}

}  // namespace cuckoowall
