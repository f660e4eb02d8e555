#include "app/dataplane/link/interface.h"

#include <algorithm>
#include <array>
#include <bit>

namespace cuckoowall {
namespace {

// RFC 4291 appendix A.
Ipv6 link_local_of(const Mac& mac) {
  const std::array<uint8_t, 8> identifier{
      static_cast<uint8_t>(mac[0] ^ 2U), mac[1], mac[2], 0xff, 0xfe, mac[3], mac[4], mac[5]};
  return {Be64::of(uint64_t{0xfe80} << 48), std::bit_cast<Be64>(identifier)};
}

template <class Ip>
Routes<Ip> routes_of(const std::vector<Prefix>& subnets, const std::optional<Ip>& gateway) {
  std::vector<Range<typename Ip::Number>> ranges;
  for (const Prefix& subnet : subnets) {
    if (subnet.address.family() != Ip::kFamily) continue;
    ranges.push_back({subnet.first().as<Ip>().number(), subnet.last().as<Ip>().number()});
  }
  return {RangeSet(std::move(ranges)), gateway.value_or(Ip{})};
}

std::vector<Address> public_addresses_of(const Config& config) {
  std::vector<Address> addresses;
  if (config.nat) addresses.assign(config.nat->pool.begin(), config.nat->pool.end());
  for (const Forward& forward : config.forwards) addresses.emplace_back(forward.external);
  for (const Static& one_to_one : config.statics) addresses.emplace_back(one_to_one.external);
  return addresses;
}

void configure(Interface& interface, const Config& config, PortId port) {
  const SideConfig& settings = config.sides[side_of(port)];
  interface.vlan = settings.vlan;
  interface.addresses = settings.addresses;
  interface.v4 = routes_of(settings.addresses, settings.gateway_v4);
  interface.v6 = routes_of(settings.addresses, settings.gateway_v6);
  interface.link_local = link_local_of(interface.mac);

  std::vector<Address>& claimed = interface.claimed;
  if (side_of(port) == Side::outside) claimed = public_addresses_of(config);
  // A pool that spans the subnet must not take the gateway's traffic.
  std::erase(claimed, Address(interface.v4.gateway));
  for (const Prefix& own : settings.addresses) claimed.push_back(own.address);
  if (!interface.v6.on_link.empty() || settings.gateway_v6) {
    claimed.emplace_back(interface.link_local);
  }
  std::ranges::sort(claimed);
  claimed.erase(std::unique(claimed.begin(), claimed.end()), claimed.end());
}

}  // namespace

bool Interface::claims(const Address& address) const {
  return std::ranges::binary_search(claimed, address);
}

bool Interface::is_neighbour(const Address& address) const {
  return visit_address(address, [this]<class Ip>(Ip ip) { return routes<Ip>().is_neighbour(ip); });
}

Address Interface::source_for(const Address& neighbour) const {
  for (const Prefix& own : addresses) {
    if (own.contains(neighbour)) return own.address;
  }
  if (neighbour.family() == Family::ipv6) return link_local;
  for (const Prefix& own : addresses) {
    if (own.address.family() == Family::ipv4) return own.address;
  }
  return Ipv4{};  // an ARP probe has no sender address (RFC 5227)
}

LinkPlan::LinkPlan(const Config& config, const PerPort<Attachment>& attachments)
    : is_router(config.is_router()) {
  for (const PortId port : kPorts) {
    static_cast<Attachment&>(interfaces[port]) = attachments[port];
    if (is_router) configure(interfaces[port], config, port);
  }
}

}  // namespace cuckoowall
