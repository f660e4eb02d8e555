#pragma once

// The boxes that share their flows by state sync.

#include <bit>
#include <cstdint>

namespace cuckoowall {

// A box's `[sync] node`, from 1 to kMostNodes.
using Node = uint8_t;
inline constexpr Node kNoNode = 0;
inline constexpr Node kMostNodes = 8;

struct NodeSet {
  uint8_t bits = 0;  // the lowest is node 1

  static constexpr NodeSet of(Node node) { return {static_cast<uint8_t>(1U << node >> 1)}; }
  static constexpr NodeSet first(unsigned count) {
    return {static_cast<uint8_t>((1U << count) - 1)};
  }

  constexpr bool empty() const { return bits == 0; }
  constexpr unsigned size() const { return std::popcount(bits); }
  constexpr bool contains(Node node) const { return !(*this & of(node)).empty(); }

  // How many of them have a lower number.
  constexpr unsigned rank_of(Node node) const { return (*this & first(node - 1)).size(); }

  void for_each(auto&& visit) const {
    for (unsigned rest = bits; rest != 0; rest &= rest - 1)
      visit(static_cast<Node>(std::countr_zero(rest) + 1));
  }

  constexpr NodeSet operator|(NodeSet other) const {
    return {static_cast<uint8_t>(bits | other.bits)};
  }
  constexpr NodeSet operator&(NodeSet other) const {
    return {static_cast<uint8_t>(bits & other.bits)};
  }
  constexpr NodeSet operator-(NodeSet other) const {
    return {static_cast<uint8_t>(bits & ~other.bits)};
  }
  bool operator==(const NodeSet&) const = default;
};

inline constexpr NodeSet kAllNodes = NodeSet::first(kMostNodes);

}  // namespace cuckoowall
