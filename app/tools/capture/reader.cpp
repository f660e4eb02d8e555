#include "app/tools/capture/reader.h"

#include <fmt/core.h>

#include <string_view>

#include "app/support/error.h"

namespace cuckoowall {
namespace {

struct Packer {
  std::string_view magic;
  std::string_view program;
};

constexpr Packer kOtherPackers[] = {{"\x28\xb5\x2f\xfd", "zstd"},
                                    {"\xfd\x37zX", "xz"},
                                    {"BZh", "bzip2"},
                                    {"\x04\x22\x4d\x18", "lz4"}};

std::string why_not_a_capture(ConstBytes start) {
  const std::string_view text(reinterpret_cast<const char*>(start.data()), start.size());
  for (const Packer& packer : kOtherPackers) {
    if (!text.starts_with(packer.magic)) continue;
    return fmt::format(
        "it is packed with {0}; pipe it in: {0} -dc FILE | cuckoowall replay RULES -",
        packer.program);
  }
  return "not a pcap or pcapng capture";
}

std::unique_ptr<CaptureFormat> open_format(ByteStream& stream) {
  if (stream.at_end()) throw BadCapture("it is empty, not a capture");
  const ConstBytes start = stream.peek(sizeof(uint32_t));
  if (start.size() == sizeof(uint32_t)) {
    const auto magic = load<uint32_t>(start.data());
    if (auto format = open_pcap(magic, stream)) return format;
    if (auto format = open_pcapng(magic, stream)) return format;
  }
  throw BadCapture(why_not_a_capture(start));
}

}  // namespace

CaptureReader::CaptureReader(File file, std::string name)
    : name_(std::move(name)), stream_(std::move(file)) {
  try {
    format_ = open_format(stream_);
  } catch (const BadCapture& fault) {
    throw Error::bad_input(fmt::format("{}: {}", name_, fault.what()));
  } catch (const CaptureCutOff&) {
    throw Error::bad_input(name_ + ": the capture is cut off within its file header");
  }
}

bool CaptureReader::read(CapturedFrame& frame) {
  if (state_ != State::reading) return false;
  try {
    if (const std::optional<CaptureRecord> record = format_->next(stream_)) {
      to_ethernet(*record, frame);
      ++frames_read_;
      return true;
    }
    state_ = State::ended;
  } catch (const BadCapture& fault) {
    throw Error::bad_input(fmt::format("{}: frame {}: {}", name_, frames_read_ + 1, fault.what()));
  } catch (const CaptureCutOff&) {
    state_ = State::cut_off;
  }
  return false;
}

}  // namespace cuckoowall
