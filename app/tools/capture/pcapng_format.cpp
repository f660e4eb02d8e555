#include <fmt/core.h>

#include <vector>

#include "app/tools/capture/format.h"

namespace cuckoowall {
namespace {

struct CaptureInterface {
  LinkType link{};
  uint32_t snap_length = 0;  // 0: none
  uint64_t units_per_second = 1'000'000;
  int64_t offset_seconds = 0;

  Timestamp time_of(uint64_t units) const {
    return clamped_timestamp(__int128_t{units} * std::nano::den / units_per_second +
                             __int128_t{offset_seconds} * std::nano::den);
  }
};

// The top bit picks the base, 2 or 10, and the others are the exponent.
uint64_t units_per_second(uint8_t resolution) {
  const uint64_t base = (resolution & 0x80) != 0 ? 2 : 10;
  uint64_t units = 1;
  for (int exponent = resolution & 0x7f; exponent > 0; --exponent) {
    if (__builtin_mul_overflow(units, base, &units)) {
      throw BadCapture("an interface has an impossible time resolution");
    }
  }
  return units;
}

class PcapngFormat final : public CaptureFormat {
 public:
  explicit PcapngFormat(ByteStream& stream) { read_block(stream); }

  std::optional<CaptureRecord> next(ByteStream& stream) override {
    while (!stream.at_end()) {
      if (auto record = read_block(stream)) return record;
    }
    return std::nullopt;
  }

 private:
  static constexpr size_t kMaxInterfaces = 1 << 16;
  static constexpr size_t kMaxBlockSize = 1 << 20;  // of those that are read, not skipped
  static constexpr size_t kFramingSize = 12;  // the type, and the length before and after the body

  std::optional<CaptureRecord> read_block(ByteStream& stream) {
    using namespace pcapng_file;
    const ConstBytes start = stream.peek(kFramingSize);
    if (start.size() < kFramingSize) throw CaptureCutOff();
    if (load<uint32_t>(start.data()) == kSectionBlock) learn_byte_order(start.last(4));
    FieldReader header(start, order_);
    const auto type = header.number<uint32_t>();
    const auto length = header.number<uint32_t>();
    if (length < kFramingSize || length % 4 != 0) refuse_length(length);

    switch (type) {
      case kSectionBlock: start_section(take_body(stream, length)); break;
      case kInterfaceBlock: add_interface(take_body(stream, length)); break;
      case kPacketBlock:
      case kObsoletePacketBlock: return read_packet(type, take_body(stream, length));
      case kSimplePacketBlock: return read_simple_packet(take_body(stream, length));
      default: stream.skip(length - 4); check_trailer(stream.take(4), length);
    }
    return std::nullopt;
  }

  void learn_byte_order(ConstBytes mark) {
    const auto magic = load<uint32_t>(mark.data());
    order_ = magic == pcapng_file::kByteOrderMagic ? std::endian::little : std::endian::big;
    if (FieldReader(mark, order_).number<uint32_t>() != pcapng_file::kByteOrderMagic) {
      throw BadCapture("a pcapng section header is damaged");
    }
  }

  [[noreturn]] static void refuse_length(uint32_t length) {
    throw BadCapture(fmt::format("a block is damaged: it claims {} bytes", length));
  }

  void check_trailer(ConstBytes trailer, uint32_t length) const {
    if (FieldReader(trailer, order_).number<uint32_t>() != length) refuse_length(length);
  }

  FieldReader take_body(ByteStream& stream, uint32_t length) const {
    if (length > kMaxBlockSize) refuse_length(length);
    const ConstBytes block = stream.take(length);
    check_trailer(block.last(4), length);
    return {block.subspan(8, length - kFramingSize), order_};
  }

  void start_section(FieldReader body) {
    body.bytes(sizeof pcapng_file::kByteOrderMagic);
    if (const auto major = body.number<uint16_t>(); major != 1) {
      throw BadCapture(fmt::format("pcapng version {} is not supported", major));
    }
    interfaces_.clear();
  }

  // Its link type matters only once a frame uses it: capturing programs list idle interfaces too.
  void add_interface(FieldReader body) {
    if (interfaces_.size() == kMaxInterfaces) {
      throw BadCapture(fmt::format("a section has more than {} interfaces", kMaxInterfaces));
    }
    CaptureInterface& interface = interfaces_.emplace_back();
    interface.link = static_cast<LinkType>(body.number<uint16_t>());
    body.bytes(2);
    interface.snap_length = body.number<uint32_t>();
    while (body.left() != 0) {
      const auto code = body.number<uint16_t>();
      if (code == pcapng_file::kEndOfOptions) return;
      FieldReader value(body.bytes(pcapng_file::padded(body.number<uint16_t>())), order_);
      if (code == pcapng_file::kTimeResolution) {
        interface.units_per_second = units_per_second(value.bytes(1).front());
      } else if (code == pcapng_file::kTimeOffset) {
        interface.offset_seconds = static_cast<int64_t>(value.number<uint64_t>());
      }
    }
  }

  const CaptureInterface& interface_at(uint32_t index) const {
    if (index < interfaces_.size()) return interfaces_[index];
    throw BadCapture(fmt::format("the file does not describe its interface, number {}", index));
  }

  CaptureRecord read_packet(uint32_t type, FieldReader body) {
    const bool obsolete = type == pcapng_file::kObsoletePacketBlock;
    const CaptureInterface& interface =
        interface_at(obsolete ? body.number<uint16_t>() : body.number<uint32_t>());
    if (obsolete) body.bytes(2);  // a count of drops
    const uint64_t high = body.number<uint32_t>();
    latest_ = interface.time_of(high << 32 | body.number<uint32_t>());
    const auto captured = body.number<uint32_t>();
    const auto wire_length = body.number<uint32_t>();
    require_plausible_length(captured);
    return {latest_, interface.link, wire_length, body.bytes(captured)};
  }

  // It has no time of its own, so it gets that of the frame before it.
  CaptureRecord read_simple_packet(FieldReader body) const {
    const CaptureInterface& interface = interface_at(0);
    const auto wire_length = body.number<uint32_t>();
    uint32_t captured = std::min<size_t>(wire_length, body.left());
    if (interface.snap_length != 0) captured = std::min(captured, interface.snap_length);
    require_plausible_length(captured);
    return {latest_, interface.link, wire_length, body.bytes(captured)};
  }

  std::endian order_ = std::endian::little;
  std::vector<CaptureInterface> interfaces_;
  Timestamp latest_;
};

}  // namespace

std::unique_ptr<CaptureFormat> open_pcapng(uint32_t magic, ByteStream& stream) {
  if (magic != pcapng_file::kSectionBlock) return nullptr;
  return std::make_unique<PcapngFormat>(stream);
}

}  // namespace cuckoowall
