// Any bytes are either refused or give sound frames, which both writers then preserve exactly.

#include <algorithm>
#include <cstdlib>
#include <string>
#include <vector>

#include "app/support/error.h"
#include "app/tools/capture/reader.h"
#include "app/tools/capture/writer.h"
#include "tests/app/tools/capture/memory_file.h"
#include "tests/support/require.h"

namespace cuckoowall {
namespace {

constexpr size_t kMaxFrames = 64;  // a few bytes of gzip can hold millions

std::vector<CapturedFrame> frames_before_any_fault(std::string_view contents) {
  std::vector<CapturedFrame> frames;
  try {
    CaptureReader reader(memory_file(contents), "input");
    for (CapturedFrame frame; frames.size() < kMaxFrames && reader.read(frame);) {
      frames.push_back(frame);
      strip_pppoe(frame);
      require(frame.bytes.size() <= frame.wire_length);
    }
  } catch (const Error& error) {
    require(error.status() == ExitStatus::bad_input);
  }
  return frames;
}

void check_capture(std::string_view contents) {
  const std::vector<CapturedFrame> frames = frames_before_any_fault(contents);
  if (frames.empty()) return;
  std::string pcap;
  std::string pcapng;
  append_pcap_header(pcap);
  append_pcapng_header(pcapng);
  append_pcapng_interface(pcapng, "only");
  for (const CapturedFrame& frame : frames) {
    require(frame.bytes.size() <= std::min(frame.wire_length, kMaxCapturedLength));
    append_pcap_record(pcap, frame.time, frame.bytes, frame.wire_length);
    append_pcapng_packet(pcapng, 0, frame, contents.substr(0, frame.wire_length % 9));
  }
  require(frames_before_any_fault(pcap) == frames);
  require(frames_before_any_fault(pcapng) == frames);
}

}  // namespace
}  // namespace cuckoowall

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  cuckoowall::check_capture({reinterpret_cast<const char*>(data), size});
  return 0;
}
