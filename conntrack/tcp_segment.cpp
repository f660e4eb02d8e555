#include "conntrack/tcp_segment.h"

namespace cuckoowall {

[[gnu::noinline]] uint8_t scale_offered(View syn) {
  uint8_t scale = syn.captured < syn.tcp().size() ? Segment::kUnknownScale : Segment::kNoScale;
  for_each_option(syn, [&](ConstBytes option) {
    if (option[0] == tcp_option::kScale && option.size() == 3) {
      scale = std::min(option[2], kMaxWindowShift) + 1;
    }
  });
  return scale;
}

void clamp_mss(View syn, uint16_t limit) {
  for_each_option(syn, [&](Bytes option) {
    if (option[0] != tcp_option::kMss || option.size() != 4) return;
    if (load<Be16>(&option[2]).value() <= limit) return;
    edit_header(syn, [&](TcpHeader&) { store(&option[2], Be16::of(limit)); });
  });
}

}  // namespace cuckoowall
