#include "conntrack/tcp_segment.h"

namespace cuckoowall {

[[gnu::noinline]] uint8_t scale_offered(uint8_t* syn, uint32_t captured) {
  const View view{.payload = syn, .captured = captured};
  uint8_t scale = captured < view.tcp().size() ? Segment::kUnknownScale : Segment::kNoScale;
  for_each_option(view, [&](ConstBytes option) {
    if (option[0] == tcp_option::kScale && option.size() == 3) {
      scale = std::min(option[2], kMaxWindowShift) + 1;
    }
  });
  return scale;
}

void clamp_mss(uint8_t* syn, uint32_t captured, uint16_t limit) {
  const View view{.payload = syn, .captured = captured};
  for_each_option(view, [&](Bytes option) {
    if (option[0] != tcp_option::kMss || option.size() != 4) return;
    if (load<Be16>(&option[2]).value() <= limit) return;
    edit_header(view, [&](TcpHeader&) { store(&option[2], Be16::of(limit)); });
  });
}

}  // namespace cuckoowall
