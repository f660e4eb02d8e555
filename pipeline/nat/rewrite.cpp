#include "pipeline/nat/rewrite.h"

#include <algorithm>
#include <cstddef>
#include <utility>

namespace cuckoowall {
namespace {

// The checksum that covers the IP addresses, if the protocol has one and it is there.
Be16* pseudo_header_checksum(const View& view) {
  const Protocol protocol = view.protocol;
  const bool like_udp =
      protocol == Protocol::udp || protocol == Protocol::udplite || protocol == Protocol::dccp;
  if (view.transport == Transport::fragment || (!like_udp && protocol != Protocol::tcp)) {
    return nullptr;
  }
  const size_t offset = like_udp ? offsetof(UdpHeader, checksum) : offsetof(TcpHeader, checksum);
  return offset + sizeof(Be16) <= view.captured ? &header_at<Be16>(view.payload + offset) : nullptr;
}

void rewrite_query_id(IcmpHeader& icmp, Be16 id) {
  icmp.checksum = Sum().replace(std::exchange(icmp.id, id), id).update(icmp.checksum);
  // ICMP has no pseudo-header, so a reply may be all zeros. Only 0xffff is right for that.
  if (load<uint64_t>(&icmp) == 0) icmp.checksum = never_zero(icmp.checksum);
}

}  // namespace

void rewrite(const View& view, End end, WireEndpoint to) {
  Ipv4Header& ip = view.ip<Ipv4>();
  const Ipv4 address = std::exchange(address_at(ip, end), to.address);
  Sum change = Sum().replace(address, to.address);
  if (address != to.address) ip.checksum = change.update(ip.checksum);

  Be16 port = to.port;
  if (view.transport == Transport::tcp || view.transport == Transport::udp) {
    port = std::exchange(port_at(header_at<Ports>(view.payload), end), to.port);
  } else if (view.transport ==
             (end == End::source ? Transport::icmp_request : Transport::icmp_reply)) {
    if (view.icmp().id != to.port) rewrite_query_id(view.icmp(), to.port);
  }

  Be16* checksum = pseudo_header_checksum(view);
  if (checksum == nullptr || WireEndpoint{address, port} == to) return;
  if (view.protocol == Protocol::udp && checksum->raw == 0) return;
  *checksum = change.replace(port, to.port).update(*checksum);
  if (view.protocol == Protocol::udp || view.protocol == Protocol::udplite) {
    *checksum = never_zero(*checksum);
  }
}

void rewrite_error(const View& error, const View& quote, End end, WireEndpoint to) {
  const ConstBytes headers(quote.network,
                           quote.payload + std::min<size_t>(quote.captured, sizeof(TcpHeader)));
  const Sum before = Sum().add(headers);
  rewrite(quote, end == End::source ? End::destination : End::source, to);
  error.icmp().checksum = Sum().replace(before, Sum().add(headers)).update(error.icmp().checksum);
  rewrite(error, end, to);
}

void rewrite_id(Ipv4Header& ip, Be16 id) {
  ip.checksum = Sum().replace(std::exchange(ip.id, id), id).update(ip.checksum);
}

}  // namespace cuckoowall
