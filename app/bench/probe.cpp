#include "app/bench/probe.h"

#include <algorithm>

#include "app/bench/workload.h"

namespace cuckoowall::bench {
namespace {

size_t transport_size(const Probe& probe) {
  return probe.protocol == Protocol::tcp ? sizeof(TcpHeader) : sizeof(UdpHeader);
}

size_t headers_size(const Probe& probe) {
  const bool v4 = probe.remote.address.family() == Family::ipv4;
  return sizeof(EthernetHeader) + (v4 ? sizeof(Ipv4Header) : sizeof(Ipv6Header)) +
         transport_size(probe);
}

void write_ip(uint8_t* at, Ipv4 source, Ipv4 destination, Protocol protocol, uint16_t size,
              uint8_t hops) {
  Ipv4Header& ip = header_at<Ipv4Header>(at);
  ip = {Ipv4Header::kPlain, 0, Be16::of(size + sizeof ip), {}, {}, hops, protocol, {}, source,
        destination};
  set_checksum(ip);
}

void write_ip(uint8_t* at, Ipv6 source, Ipv6 destination, Protocol protocol, uint16_t size,
              uint8_t hops) {
  store(at, Ipv6Header{Ipv6Header::kPlain, Be16::of(size), protocol, hops, source, destination});
}

void write_transport(uint8_t* at, const Probe& probe, Ports ports, uint16_t size, Sum sum) {
  if (probe.protocol == Protocol::udp) {
    store(at, UdpHeader{ports, Be16::of(size)});
    header_at<UdpHeader>(at).checksum = never_zero(sum.add_fixed<sizeof(UdpHeader)>(at).checksum());
    return;
  }
  store(at, TcpHeader{ports, Be32::of(probe.sequence), Be32::of(probe.acknowledgement),
                      sizeof(TcpHeader) / 4 << 4, probe.flags, Be16::of(0xffff)});
  header_at<TcpHeader>(at).checksum = sum.add_fixed<sizeof(TcpHeader)>(at).checksum();
}

}  // namespace

uint16_t write_probe(const Probe& probe, Side side, uint8_t* frame) {
  const bool arriving = side == probe.from;
  const Endpoint& near = side == Side::inside ? probe.inside : probe.external;
  const Endpoint& source = probe.from == Side::inside ? near : probe.remote;
  const Endpoint& destination = probe.from == Side::inside ? probe.remote : near;
  const auto size = static_cast<uint16_t>(transport_size(probe) + probe.data);
  std::fill_n(frame, kProbeHeaders, 0);
  visit_address(source.address, [&]<class Ip>(Ip from) {
    const Ip to = destination.address.as<Ip>();
    store(frame,
          EthernetHeader{(arriving ? kOwnMacs : kGatewayMacs)[side],
                         (arriving ? kGatewayMacs : kOwnMacs)[side],
                         Ip::kFamily == Family::ipv4 ? ether_type::kIpv4 : ether_type::kIpv6});
    uint8_t* network = frame + sizeof(EthernetHeader);
    write_ip(network, from, to, probe.protocol, size, arriving ? 64 : 63);
    write_transport(network + sizeof(IpHeader<Ip>), probe,
                    {Be16::of(source.port), Be16::of(destination.port)}, size,
                    pseudo_header_sum(from, to, probe.protocol, size));
  });
  return std::max<size_t>(headers_size(probe) + probe.data, Probe::kSmallest);
}

uint16_t data_for_length(const Probe& probe, uint16_t length) {
  return std::max<size_t>(length, headers_size(probe)) - headers_size(probe);
}

}  // namespace cuckoowall::bench
