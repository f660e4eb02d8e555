#include "conntrack/tcp_segment.h"

#include <algorithm>

namespace cuckoowall {
namespace {

constexpr uint8_t kMssOption = 2;
constexpr uint8_t kScaleOption = 3;
constexpr uint8_t kMaxShift = 14;  // RFC 7323 section 2.3

Bytes options_of(const View& view) {
  return {view.payload + sizeof(TcpHeader),
          view.payload + std::min(view.tcp().size(), view.captured)};
}

// Calls `visit` with the value of each option of this kind and size. As in an end host, a
// malformed option ends the list.
void for_each_option(Bytes options, uint8_t kind, size_t value_size, auto&& visit) {
  constexpr uint8_t kEnd = 0, kPadding = 1;
  while (options.size() >= 2 && options[0] != kEnd) {
    const size_t size = options[0] == kPadding ? 1 : options[1];
    if (options[0] != kPadding && (size < 2 || size > options.size())) return;
    if (options[0] == kind && size == value_size + 2) visit(&options[2]);
    options = options.subspan(size);
  }
}

}  // namespace

Segment segment_of(const View& view) {
  Segment segment = segment_of(view.tcp(), view.payload_length);
  if (!segment.has(tcp_flag::kSyn)) return segment;
  if (view.captured < view.tcp().size()) segment.scale = Segment::kUnknownScale;
  for_each_option(options_of(view), kScaleOption, 1,
                  [&](const uint8_t* shift) { segment.scale = std::min(*shift, kMaxShift) + 1; });
  return segment;
}

void clamp_mss(const View& view, uint16_t limit) {
  const Bytes options = options_of(view);
  for_each_option(options, kMssOption, sizeof(Be16), [&](uint8_t* value) {
    if (load<Be16>(value).value() <= limit) return;
    // The value may lie at an odd offset, so the change is summed over all the options.
    const Sum before = Sum().add(options);
    store(value, Be16::of(limit));
    view.tcp().checksum = Sum().replace(before, Sum().add(options)).update(view.tcp().checksum);
  });
}

}  // namespace cuckoowall
