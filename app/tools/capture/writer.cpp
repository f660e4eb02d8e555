#include "app/tools/capture/writer.h"

#include <initializer_list>

#include "app/tools/capture/link_type.h"

namespace cuckoowall {
namespace {

void append_words(std::string& out, std::initializer_list<uint32_t> words) {
  out.append(reinterpret_cast<const char*>(std::data(words)), words.size() * sizeof(uint32_t));
}

// Two 16-bit fields, the first one first.
constexpr uint32_t halves(uint32_t first, uint32_t second) { return first | second << 16; }

std::string_view as_text(ConstBytes bytes) {
  return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
}

class BlockBuilder {
 public:
  BlockBuilder(std::string& out, uint32_t type) : out_(out), start_(out.size()) {
    append_words(out_, {type, 0});
  }

  BlockBuilder& words(std::initializer_list<uint32_t> values) {
    append_words(out_, values);
    return *this;
  }

  BlockBuilder& padded(std::string_view data) {
    out_.append(data).append(pcapng_file::padded(data.size()) - data.size(), '\0');
    return *this;
  }

  BlockBuilder& option(uint16_t code, std::string_view value) {
    return words({halves(code, value.size())}).padded(value);
  }

  void finish() {
    option(pcapng_file::kEndOfOptions, "");
    const auto length = static_cast<uint32_t>(out_.size() - start_ + sizeof(uint32_t));
    words({length});
    store(&out_[start_ + sizeof(uint32_t)], length);
  }

 private:
  std::string& out_;
  size_t start_;
};

}  // namespace

void append_pcap_header(std::string& out) {
  constexpr uint32_t kVersion = halves(2, 4);
  append_words(out, {pcap_file::kNanosecondMagic, kVersion, 0, 0, kMaxCapturedLength,
                     static_cast<uint32_t>(LinkType::ethernet)});
}

void append_pcap_record(std::string& out, Timestamp time, ConstBytes bytes, uint32_t wire_length) {
  const uint64_t nanoseconds = time.time_since_epoch().count();
  append_words(out, {static_cast<uint32_t>(nanoseconds / std::nano::den),
                     static_cast<uint32_t>(nanoseconds % std::nano::den),
                     static_cast<uint32_t>(bytes.size()), wire_length});
  out.append(as_text(bytes));
}

void append_pcapng_header(std::string& out) {
  constexpr uint32_t kVersion = halves(1, 0);
  constexpr uint32_t kUnknownLength = UINT32_MAX;
  BlockBuilder(out, pcapng_file::kSectionBlock)
      .words({pcapng_file::kByteOrderMagic, kVersion, kUnknownLength, kUnknownLength})
      .finish();
}

void append_pcapng_interface(std::string& out, std::string_view name) {
  constexpr std::string_view kNanoseconds = "\x09";
  BlockBuilder(out, pcapng_file::kInterfaceBlock)
      .words({static_cast<uint32_t>(LinkType::ethernet), kMaxCapturedLength})
      .option(pcapng_file::kInterfaceName, name)
      .option(pcapng_file::kTimeResolution, kNanoseconds)
      .finish();
}

void append_pcapng_packet(std::string& out, uint32_t interface, const CapturedFrame& frame,
                          std::string_view comment) {
  const uint64_t nanoseconds = frame.time.time_since_epoch().count();
  BlockBuilder(out, pcapng_file::kPacketBlock)
      .words({interface, static_cast<uint32_t>(nanoseconds >> 32),
              static_cast<uint32_t>(nanoseconds), static_cast<uint32_t>(frame.bytes.size()),
              frame.wire_length})
      .padded(as_text(frame.bytes))
      .option(pcapng_file::kComment, comment)
      .finish();
}

}  // namespace cuckoowall
