#include "app/tools/bench/probe.h"

#include <algorithm>

#include "app/tools/bench/workload.h"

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

// Checksums are summed from the fields, since reading back a header that was just written stalls.
void write_ip(uint8_t* at, Ipv4 source, Ipv4 destination, Protocol protocol, uint16_t size,
              uint8_t hops) {
  const Be16 length = Be16::of(size + sizeof(Ipv4Header));
  const Sum sum = pseudo_header_sum(source, destination, protocol, length.value())
                      .add(Be16::of(Ipv4Header::kPlain << 8))
                      .add(Be16::of(hops << 8));
  header_at<Ipv4Header>(at) = {Ipv4Header::kPlain, 0,      length,     {}, {}, hops, protocol,
                               sum.checksum(),     source, destination};
}

void write_ip(uint8_t* at, Ipv6 source, Ipv6 destination, Protocol protocol, uint16_t size,
              uint8_t hops) {
  store(at, Ipv6Header{Ipv6Header::kPlain, Be16::of(size), protocol, hops, source, destination});
}

void write_transport(uint8_t* at, const Probe& probe, Ports ports, uint16_t size, Sum sum) {
  sum.add(ports.source).add(ports.destination);
  if (probe.protocol == Protocol::udp) {
    header_at<UdpHeader>(at) = {ports, Be16::of(size),
                                never_zero(sum.add(Be16::of(size)).checksum())};
    return;
  }
  constexpr uint8_t kOffset = sizeof(TcpHeader) / 4 << 4;
  constexpr Be16 kWindow = Be16::of(0xffff);
  const Be32 sequence = Be32::of(probe.sequence);
  const Be32 acknowledgement = Be32::of(probe.acknowledgement);
  sum.add(sequence).add(acknowledgement).add(Be16::of(kOffset << 8 | probe.flags)).add(kWindow);
  header_at<TcpHeader>(at) = {ports,       sequence, acknowledgement, kOffset,
                              probe.flags, kWindow,  sum.checksum()};
}

}  // namespace

uint16_t write_probe(const Probe& probe, PortId port, uint8_t* frame) {
  const bool arriving = port == probe.ingress();
  const Endpoint& near = port == kInsidePort ? probe.inside : probe.external;
  const Endpoint& source = probe.direction == Direction::outbound ? near : probe.remote;
  const Endpoint& destination = probe.direction == Direction::outbound ? probe.remote : near;
  const auto size = static_cast<uint16_t>(transport_size(probe) + probe.data);
  std::fill_n(frame, kProbeHeaders, 0);
  visit_address(source.address, [&]<class Ip>(Ip from) {
    const Ip to = destination.address.as<Ip>();
    store(frame,
          EthernetHeader{(arriving ? kOwnMacs : kGatewayMacs)[port],
                         (arriving ? kGatewayMacs : kOwnMacs)[port],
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
