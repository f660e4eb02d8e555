#include "app/dataplane/link/fragmenter.h"

#include <algorithm>

#include "core/net/checksum.h"

namespace cuckoowall {
namespace {

// Overwrites with padding the IP options that belong in the first fragment only. The parser has
// checked their lengths.
void keep_copied_options(Bytes options) {
  constexpr uint8_t kEnd = 0, kPadding = 1, kCopiedFlag = 0x80;
  while (!options.empty() && options[0] != kEnd) {
    const size_t size = options[0] == kPadding ? 1 : options[1];
    if ((options[0] & kCopiedFlag) == 0) std::fill_n(options.begin(), size, kPadding);
    options = options.subspan(size);
  }
}

}  // namespace

DropReason Fragmenter::send(const Packet& packet, const View& view, uint32_t mtu,
                            LinkOutput& output) {
  if (view.family != Family::ipv4 || !view.ip<Ipv4>().may_fragment() || view.unsized ||
      view.captured != view.payload_length || mtu < view.ip<Ipv4>().size() + 8) {
    return DropReason::too_big;
  }
  uint8_t* const network = piece_.data() + (view.network - packet.data);
  uint8_t* const payload = std::copy(packet.data, view.payload, piece_.data());
  auto& ip = header_at<Ipv4Header>(network);
  const uint32_t most = (mtu - ip.size()) & ~7U;

  for (uint32_t done = 0; done < view.payload_length; done += most) {
    const uint32_t size = std::min(most, view.payload_length - done);
    const bool more = done + size < view.payload_length || view.more_fragments;
    ip.total_length = Be16::of(ip.size() + size);
    ip.fragment =
        Be16::of((view.fragment_offset + done) / 8 | (more ? Ipv4Header::kMoreFragments : 0));
    set_checksum(ip);
    const uint8_t* const end = std::copy_n(view.payload + done, size, payload);
    const DropReason failure = output.send(packet.egress, {piece_.data(), end});
    if (failure != DropReason::none) return failure;
    keep_copied_options({network + sizeof ip, payload});
  }
  return DropReason::none;
}

}  // namespace cuckoowall
