#pragma once

// Where a packet is and where it is going. These are three separate ideas:
//
//   PortId     the device that a frame arrives on or leaves by
//   Side       how far the network behind a port is trusted
//   Direction  the way that a packet crosses the box, or that a flow's first packet did

#include <array>
#include <cstdint>
#include <string_view>

namespace cuckoowall {

// One value for each of an enum's two members.
template <class Key, class T>
struct Per {
  std::array<T, 2> values{};

  constexpr T& operator[](Key key) { return values[static_cast<size_t>(key)]; }
  constexpr const T& operator[](Key key) const { return values[static_cast<size_t>(key)]; }
  bool operator==(const Per&) const = default;
};

enum class Side : uint8_t { inside, outside };

inline constexpr std::array kSides{Side::inside, Side::outside};

template <class T>
using PerSide = Per<Side, T>;

constexpr std::string_view name(Side side) { return side == Side::inside ? "inside" : "outside"; }

enum class Direction : uint8_t { outbound, inbound };

inline constexpr std::array kDirections{Direction::outbound, Direction::inbound};

template <class T>
using PerDirection = Per<Direction, T>;

constexpr std::string_view name(Direction direction) {
  return direction == Direction::outbound ? "outbound" : "inbound";
}

constexpr Direction reverse(Direction direction) {
  return direction == Direction::outbound ? Direction::inbound : Direction::outbound;
}

constexpr Direction direction_from(Side side) {
  return side == Side::inside ? Direction::outbound : Direction::inbound;
}

// The box has one port on each side. Only `side_of` and `port_on` rely on that.
enum class PortId : uint8_t {};

inline constexpr std::array kPorts{PortId{0}, PortId{1}};

template <class T>
using PerPort = Per<PortId, T>;

constexpr Side side_of(PortId port) { return port == PortId{0} ? Side::inside : Side::outside; }
constexpr PortId port_on(Side side) { return PortId{side == Side::outside}; }

inline constexpr PortId kInsidePort = port_on(Side::inside);
inline constexpr PortId kOutsidePort = port_on(Side::outside);

// The port by which a packet that travels this way leaves.
constexpr PortId egress_for(Direction direction) {
  return direction == Direction::outbound ? kOutsidePort : kInsidePort;
}

}  // namespace cuckoowall
