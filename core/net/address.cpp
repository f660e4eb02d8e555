#include "core/net/address.h"

#include <arpa/inet.h>

namespace cuckoowall {
namespace {

Uint128 host_mask(const Prefix& prefix) {
  const int host_bits = (prefix.address.family() == Family::ipv4 ? 32 : 128) - prefix.length;
  return host_bits <= 0 ? 0 : ~Uint128{0} >> (128 - host_bits);
}

Address with_number(const Address& like, Uint128 number) {
  if (like.family() == Family::ipv4) return Ipv4::of(static_cast<uint32_t>(number));
  return Ipv6::of(number);
}

}  // namespace

std::optional<Address> Address::parse(std::string_view text) {
  std::array<char, INET6_ADDRSTRLEN> terminated{};
  if (text.size() >= terminated.size() || text.find('\0') != std::string_view::npos) return {};
  text.copy(terminated.data(), text.size());
  if (Ipv4 v4{}; inet_pton(AF_INET, terminated.data(), &v4) == 1) return v4;
  if (Ipv6 v6{}; inet_pton(AF_INET6, terminated.data(), &v6) == 1) return v6;
  return {};
}

Address Prefix::first() const { return with_number(address, address.number() & ~host_mask(*this)); }

Address Prefix::last() const { return with_number(address, address.number() | host_mask(*this)); }

std::string to_string(const Address& address) {
  return visit_address(address, [](auto ip) {
    std::array<char, INET6_ADDRSTRLEN> text{};
    inet_ntop(ip.kFamily == Family::ipv4 ? AF_INET : AF_INET6, &ip, text.data(), text.size());
    return std::string(text.data());
  });
}

std::string to_string(const Endpoint& endpoint) {
  std::string text = to_string(endpoint.address);
  if (endpoint.address.family() == Family::ipv6) text = '[' + text + ']';
  return text + ':' + std::to_string(endpoint.port);
}

std::string to_string(const Prefix& prefix) {
  return to_string(prefix.address) + '/' + std::to_string(prefix.length);
}

}  // namespace cuckoowall
