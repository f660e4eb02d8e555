#include "app/dataplane/link/interface.h"

#include <algorithm>
#include <array>
#include <bit>

namespace cuckoowall {
namespace {

// Linux's, if it has one there. Otherwise as in RFC 4291 appendix A.
Ipv6 link_local_of(const Mac& mac, const InterfaceConfig& settings) {
  for (const Prefix& own : settings.addresses) {
    const bool is_v6 = own.address.family() == Family::ipv6;
    if (!settings.kernel.empty() && is_v6 && own.address.v6().is_link_local())
      return own.address.v6();
  }
  const std::array<uint8_t, 8> identifier{
      static_cast<uint8_t>(mac[0] ^ 2U), mac[1], mac[2], 0xff, 0xfe, mac[3], mac[4], mac[5]};
  return {Be64::of(uint64_t{0xfe80} << 48), std::bit_cast<Be64>(identifier)};
}

template <class Ip>
Subnets<Ip> subnets_of(const std::vector<Prefix>& addresses, const std::optional<Ip>& gateway) {
  std::vector<Range<typename Ip::Number>> ranges;
  for (const Prefix& subnet : addresses) {
    if (subnet.address.family() != Ip::kFamily) continue;
    ranges.push_back({subnet.first().as<Ip>().number(), subnet.last().as<Ip>().number()});
  }
  return {RangeSet(std::move(ranges)), gateway.value_or(Ip{})};
}

std::vector<Ipv4> public_addresses_of(const Config& config) {
  std::vector<Ipv4> addresses;
  if (!config.nat) return addresses;
  for (const AddressPool& pool : config.nat->pools) {
    std::copy_n(config.nat->pool.begin() + pool.first, pool.size, std::back_inserter(addresses));
  }
  for (const Forward& forward : config.forwards) {
    if (!forward.follows_outside) addresses.push_back(forward.external);
  }
  for (const Static& one_to_one : config.statics) addresses.push_back(one_to_one.external);
  return addresses;
}

// The public addresses that no peer has: those of the pools that only this box holds.
std::set<Address> unshared_addresses_of(const Config& config) {
  std::set<Address> addresses;
  if (!config.nat) return addresses;
  for (const AddressPool& pool : config.nat->pools) {
    const auto first = config.nat->pool.begin() + pool.first;
    if (pool.nodes.size() == 1) addresses.insert(first, first + pool.size);
  }
  return addresses;
}

void claim_shared_only_as_master(Interface& interface, const std::set<Address>& unshared,
                                 std::span<const KernelAddress> virtual_addresses) {
  const auto is_shared = [&](const Address& own) {
    return !interface.has(own) && !unshared.contains(own);
  };
  const auto held = std::ranges::find_if(virtual_addresses, [&](const KernelAddress& one) {
    return !interface.has_kernel || one.interface == interface.id;
  });
  if (held == virtual_addresses.end()) {
    std::erase_if(interface.claimed, is_shared);
    return;
  }
  std::ranges::copy_if(interface.claimed, std::back_inserter(interface.shared), is_shared);
  interface.shared_mac = interface.has_kernel ? held->mac.value_or(interface.mac) : interface.mac;
  interface.announces = true;
}

// On an interface with a tap, Linux answers for its own addresses. So only one of them ever does.
void configure(Interface& interface, const InterfaceConfig& settings,
               std::span<const Ipv4> public_addresses, const std::set<Address>& left_to_linux) {
  interface.mtu = settings.mtu;
  interface.vlan = settings.vlan;
  interface.addresses = settings.addresses;
  interface.virtual_macs = settings.virtual_macs;
  interface.has_kernel = !settings.kernel.empty();
  interface.announces = !settings.follows_kernel;
  interface.v4 = subnets_of(settings.addresses, settings.gateway_v4);
  interface.v6 = subnets_of(settings.addresses, settings.gateway_v6);
  interface.link_local = link_local_of(interface.mac, settings);

  std::vector<Address>& claimed = interface.claimed;
  for (const Ipv4 address : public_addresses) {
    // A pool that spans the subnet must not take the gateway's traffic.
    if (address == interface.v4.gateway) continue;
    if (interface.has_kernel && (interface.has(address) || left_to_linux.contains(address)))
      continue;
    claimed.emplace_back(address);
  }
  if (!interface.has_kernel) {
    for (const Prefix& own : settings.addresses) claimed.push_back(own.address);
    if (!interface.v6.on_link.empty() || settings.gateway_v6)
      claimed.emplace_back(interface.link_local);
  }
  std::ranges::sort(claimed);
  claimed.erase(std::unique(claimed.begin(), claimed.end()), claimed.end());
}

// Replays, tests and benchmarks name no devices, and have one port for each side.
PortId port_of(const InterfaceConfig& settings, std::span<const Attachment> attachments) {
  const auto named = std::ranges::find(attachments, settings.device, &Attachment::device);
  const bool is_named = !settings.device.empty() && named != attachments.end();
  return is_named ? named - attachments.begin() : static_cast<PortId>(settings.side());
}

}  // namespace

bool Interface::claims(const Address& address) const {
  return std::ranges::binary_search(claimed, address);
}

const Mac& Interface::mac_of(const Address& own) const {
  return std::ranges::binary_search(shared, own) ? shared_mac : mac;
}

bool Interface::has(const Address& address) const {
  return std::ranges::count(addresses, address, &Prefix::address) != 0 || address == link_local;
}

bool Interface::is_neighbour(const Address& address) const {
  return visit_address(address, [this]<class Ip>(Ip ip) { return subnets<Ip>().is_neighbour(ip); });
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

LinkPlan::LinkPlan(const Config& config, std::span<const Attachment> attachments,
                   const std::set<Address>& left_to_linux,
                   std::span<const KernelAddress> virtual_addresses)
    : is_router(config.is_router()),
      in_order(config.in_order),
      ports(attachments.size()),
      interfaces_(config.interfaces.size()) {
  const std::vector<Ipv4> all_public = public_addresses_of(config);
  const bool has_one_uplink = config.count_on(Side::outside) == 1;
  const bool is_elected = config.sync && config.has_kernel();
  const std::set<Address> unshared =
      is_elected ? unshared_addresses_of(config) : std::set<Address>();
  for (const InterfaceId id : in_order) {
    const InterfaceConfig& settings = config[id];
    Interface& interface = interfaces_[index_of(id)];
    interface.exists = true;
    interface.id = id;
    interface.port = port_of(settings, attachments);
    interface.mac = attachments[interface.port].mac;
    interface.mtu = attachments[interface.port].mtu;

    // Among several uplinks, each answers for the public addresses in its own subnets.
    std::vector<Ipv4> here;
    const auto subnets = subnets_of(settings.addresses, settings.gateway_v4).on_link;
    if (settings.side() == Side::outside) {
      std::ranges::copy_if(all_public, std::back_inserter(here), [&](Ipv4 address) {
        return has_one_uplink || subnets.contains(address.number());
      });
    }
    if (is_router) configure(interface, settings, here, left_to_linux);
    if (is_elected) claim_shared_only_as_master(interface, unshared, virtual_addresses);

    PortLinks& links = ports[interface.port];
    if (links.interfaces.empty()) links.mac = interface.mac;
    links.interfaces.push_back(id);
    links.by_vlan.resize(std::max<size_t>(links.by_vlan.size(), interface.vlan.value_or(0) + 1));
    links.by_vlan[interface.vlan.value_or(0)] = id;
  }
}

}  // namespace cuckoowall
