// The input gets a good checksum, so that the fuzzer reaches the records behind it.

#include <zlib.h>

#include <algorithm>
#include <cstdlib>
#include <sstream>

#include "app/daemon/state/format.h"
#include "app/daemon/state/state_reader.h"

namespace {

// A flow from a file of any version must survive being saved and read again.
void require_round_trip(const cuckoowall::FlowInfo& flow) {
  using namespace cuckoowall::state_format;
  std::vector<uint8_t> first;
  append_record(first, flow);
  const auto read = decode_record(std::span(first).subspan(1), kVersion);
  if (!read) std::abort();
  std::vector<uint8_t> second;
  append_record(second, *read);
  if (first != second) std::abort();
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace cuckoowall;
  std::vector<uint8_t> file(data, data + size);
  state_format::append(file, Be32::of(crc32_z(0, data, size)));
  std::istringstream input(std::string(file.begin(), file.end()));
  try {
    StateReader reader(input);
    std::vector<uint8_t> again;
    state_format::append(again, state_format::Signature{});
    state_format::append(again, state_format::to_header(reader.saved_at()));
    reader.for_each([&](const FlowInfo& flow) {
      state_format::append_record(again, flow);
      require_round_trip(flow);
    });
    // A file of today's version that is accepted must be just what the writer makes of its flows.
    if (load<state_format::Signature>(data).version.value() != state_format::kVersion) return 0;
    const size_t before_trailer = file.size() - sizeof(state_format::Trailer);
    if (!std::ranges::equal(again, std::span(file).first(before_trailer))) std::abort();
  } catch (const UnusableState&) {
    return 0;
  }
  return 0;
}
