#include "pipeline/nat/rewrite.h"

namespace cuckoowall {

[[gnu::noinline]] void rewrite_other_transport(uint8_t* payload, uint32_t captured,
                                               Protocol protocol, Transport transport, End end,
                                               Be16 port, Sum address_change) {
  const View view{
      .payload = payload, .captured = captured, .protocol = protocol, .transport = transport};
  if (view.transport == (end == End::source ? Transport::icmp_request : Transport::icmp_reply)) {
    IcmpHeader& icmp = view.icmp();
    if (icmp.id == port) return;
    icmp.checksum = Sum().replace(std::exchange(icmp.id, port), port).update(icmp.checksum);
    // ICMP has no pseudo-header, so a reply may be all zeros. Only 0xffff is right for that.
    if (load<uint64_t>(&icmp) == 0) icmp.checksum = never_zero(icmp.checksum);
    return;
  }
  // The checksums of UDP-Lite and DCCP cover the addresses, and lie where UDP's does.
  const bool like_udp = view.protocol == Protocol::udplite || view.protocol == Protocol::dccp;
  if (!like_udp || view.transport == Transport::fragment || view.captured < sizeof(UdpHeader)) {
    return;
  }
  const Be16 updated = address_change.update(view.udp().checksum);
  view.udp().checksum = view.protocol == Protocol::udplite ? never_zero(updated) : updated;
}

void rewrite_quote(const View& error, const View& quote, End end, WireEndpoint to) {
  edit_quote(error, quote,
             [&] { rewrite(quote, end == End::source ? End::destination : End::source, to); });
}

void rewrite_id(Ipv4Header& ip, Be16 id) {
  ip.checksum = Sum().replace(std::exchange(ip.id, id), id).update(ip.checksum);
}

}  // namespace cuckoowall
