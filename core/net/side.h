#pragma once

#include <array>
#include <cstdint>
#include <string_view>

namespace cuckoowall {

// A packet or flow that comes from the inside is outbound; one from the outside is inbound.
enum class Side : uint8_t { inside, outside };

inline constexpr std::array kSides{Side::inside, Side::outside};

constexpr Side opposite(Side side) { return static_cast<Side>(static_cast<uint8_t>(side) ^ 1); }

constexpr std::string_view name(Side side) { return side == Side::inside ? "inside" : "outside"; }

constexpr std::string_view direction_from(Side side) {
  return side == Side::inside ? "outbound" : "inbound";
}

template <class T>
struct PerSide {
  std::array<T, 2> values{};

  constexpr T& operator[](Side side) { return values[static_cast<uint8_t>(side)]; }
  constexpr const T& operator[](Side side) const { return values[static_cast<uint8_t>(side)]; }
  bool operator==(const PerSide&) const = default;
};

}  // namespace cuckoowall
