#include "app/dataplane/ports/offload_watch.h"

#include "core/net/parser.h"

namespace cuckoowall {
namespace {

// Linux leaves the pseudo-header's sum in the field, for the device to go on from.
bool has_unfinished_checksum(const View& view) {
  if (view.transport != Transport::tcp && view.transport != Transport::udp) return false;
  const Be16 field = view.transport == Transport::tcp ? view.tcp().checksum : view.udp().checksum;
  const Sum pseudo = visit_address(view.source(), [&]<class Ip>(Ip source) {
    return pseudo_header_sum(source, view.ip<Ip>().destination, view.protocol, view.payload_length);
  });
  return (field.raw ^ pseudo.checksum().raw) == 0xffff && !has_valid_transport_checksum(view);
}

}  // namespace

void OffloadWatch::inspect(Bytes frame) {
  // af_packet cuts a long frame without saying so, so believe the IP header.
  constexpr uint32_t kAnyLength = 1U << 20;
  View view;
  if (parse(frame, kAnyLength, view) != ParseStatus::ok) return;
  if (view.transport == Transport::tcp && view.ip_length() > mtu_) {
    note(merged_segments);
  } else if (has_unfinished_checksum(view)) {
    note(unfinished_checksum);
  }
}

void OffloadWatch::note(Sign sign) {
  if ((seen_.load(std::memory_order_relaxed) & sign) == 0) seen_ |= sign;
}

std::optional<std::string> OffloadWatch::take_advice() {
  const uint8_t fresh = seen_ & ~reported_;
  if ((fresh & unfinished_checksum) != 0) {
    reported_ |= unfinished_checksum;
    return "frames arrive with unfinished checksums, so TCP and UDP will fail; on the sending "
           "host run 'ethtool -K DEVICE tx off'";
  }
  if ((fresh & merged_segments) != 0) {
    reported_ |= merged_segments;
    return "TCP segments arrive that are longer than the MTU; run 'ethtool -K DEVICE gro off lro "
           "off' here, and 'ethtool -K DEVICE tx off' on a sending host behind a veth";
  }
  return std::nullopt;
}

}  // namespace cuckoowall
