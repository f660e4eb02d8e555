#pragma once

#include <array>
#include <compare>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "core/net/bytes.h"

namespace cuckoowall {

enum class Family : uint8_t { ipv4, ipv6 };

using Mac = std::array<uint8_t, 6>;

constexpr bool is_group(const Mac& mac) { return (mac[0] & 1U) != 0; }

// Ipv4 and Ipv6 are laid out as on the wire, and offer the same members to templates.
struct Ipv4 {
  using Number = uint32_t;
  static constexpr Family kFamily = Family::ipv4;

  // By the first byte. It spares nearly every address the four tests in `is_routable`.
  static constexpr auto kAlwaysRoutable = [] {
    std::array<bool, 256> table{};
    for (size_t top = 1; top < 224; ++top) table[top] = top != 127 && top != 169;
    return table;
  }();

  Be32 bits;

  static constexpr Ipv4 of(Number number) { return {Be32::of(number)}; }
  constexpr Number number() const { return bits.value(); }
  constexpr bool is_multicast() const { return number() >> 28 == 0xe || number() == ~0U; }
  constexpr bool is_link_local() const { return number() >> 16 == 0xa9fe; }
  // Whether a router may forward from and to it: not 0/8, loopback, link-local or multicast.
  constexpr bool is_routable() const {
    const Number top = bits.raw & 0xff;
    if (kAlwaysRoutable[top]) [[likely]]
      return true;
    return top != 0 && top != 127 && !is_link_local() && !is_multicast();
  }
  bool operator==(const Ipv4&) const = default;
};

struct Ipv6 {
  using Number = Uint128;
  static constexpr Family kFamily = Family::ipv6;

  Be64 high;
  Be64 low;

  static constexpr Ipv6 of(Number number) {
    return {Be64::of(static_cast<uint64_t>(number >> 64)), Be64::of(static_cast<uint64_t>(number))};
  }
  constexpr Number number() const { return Number{high.value()} << 64 | low.value(); }
  constexpr bool is_multicast() const { return high.value() >> 56 == 0xff; }
  constexpr bool is_link_local() const { return high.value() >> 54 == 0xfe80 >> 6; }
  // ::/64 holds the unspecified, loopback and IPv4-mapped addresses (RFC 6092 REC-3).
  constexpr bool is_routable() const {
    return high.raw != 0 && !is_link_local() && !is_multicast();
  }
  bool operator==(const Ipv6&) const = default;
};

// An address of either family, for code that is off the packet path.
class Address {
 public:
  constexpr Address() = default;
  constexpr Address(Ipv4 address) : bits_(Ipv6::of(address.number())) {}
  constexpr Address(Ipv6 address) : bits_(address), family_(Family::ipv6) {}

  // Accepts what inet_pton does: dotted decimal without leading zeros, or RFC 4291 text.
  static std::optional<Address> parse(std::string_view text);

  constexpr Family family() const { return family_; }
  constexpr Uint128 number() const { return bits_.number(); }
  constexpr Ipv4 v4() const { return as<Ipv4>(); }
  constexpr Ipv6 v6() const { return bits_; }
  template <class Ip>
  constexpr Ip as() const {
    return Ip::of(static_cast<typename Ip::Number>(number()));
  }

  bool operator==(const Address&) const = default;
  constexpr std::strong_ordering operator<=>(const Address& other) const {
    return family_ != other.family_ ? family_ <=> other.family_ : number() <=> other.number();
  }

 private:
  Ipv6 bits_{};
  Family family_ = Family::ipv4;
};

// Calls `visit` with the address as an Ipv4 or an Ipv6.
template <class Visit>
decltype(auto) visit_address(const Address& address, Visit&& visit) {
  return address.family() == Family::ipv4 ? visit(address.v4()) : visit(address.v6());
}

struct Endpoint {
  Address address;
  uint16_t port = 0;

  auto operator<=>(const Endpoint&) const = default;
};

// An address with a prefix length. Its host bits may be set, as in an interface's 10.0.0.1/24.
struct Prefix {
  Address address;
  uint8_t length = 0;

  Address first() const;
  Address last() const;
  bool contains(const Address& other) const { return first() <= other && other <= last(); }
  bool operator==(const Prefix&) const = default;
};

std::string to_string(const Address& address);
std::string to_string(const Endpoint& endpoint);  // 192.0.2.1:80 or [2001:db8::1]:80
std::string to_string(const Prefix& prefix);

}  // namespace cuckoowall
