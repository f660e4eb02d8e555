#pragma once

#include <array>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <cstring>

namespace cuckoopp {

/// One 16-bit number for each slot of a bucket.
struct alignas(16) Lanes : std::array<uint16_t, 8> {};

/// Bit i stands for lane i.
using LaneMask = uint32_t;

/// An AES state or round key.
struct alignas(16) Block : std::array<uint8_t, 16> {};

/// What one block of a key goes through: a whitening key, then four rounds.
using RoundKeys = std::array<Block, 5>;

namespace detail {

// Multiplication by x in AES's field (FIPS 197, section 4.2).
constexpr uint8_t times_x(uint8_t value) { return (value << 1) ^ ((value >> 7) * 0x1b); }

// FIPS 197, section 5.1.1: the inverse in that field, then an affine map. The powers of x + 1 are
// all the elements but zero, so the inverse of power i is power 255 - i.
inline constexpr std::array<uint8_t, 256> kSubstitution = [] {
  std::array<uint8_t, 256> powers{1};
  for (size_t i = 1; i < 256; ++i) powers[i] = powers[i - 1] ^ times_x(powers[i - 1]);
  std::array<uint8_t, 256> box{0x63};
  for (size_t i = 0; i < 255; ++i) {
    uint8_t image = 0x63;
    for (int turn = 0; turn < 5; ++turn) image ^= std::rotl(powers[255 - i], turn);
    box[powers[i]] = image;
  }
  return box;
}();

}  // namespace detail

/// The table's vector operations in plain C++. It defines what SimdX86 must compute.
struct SimdPortable {
  static constexpr bool kHashesFour = false;

  static LaneMask equal(const Lanes& lanes, uint16_t value) { return within(lanes, value, 1); }

  /// The lanes that hold one of the `count` numbers from `first` on, counting round the wrap.
  static LaneMask within(const Lanes& lanes, uint16_t first, uint16_t count) {
    LaneMask mask = 0;
    for (size_t lane = 0; lane < lanes.size(); ++lane) {
      mask |= LaneMask{static_cast<uint16_t>(lanes[lane] - first) < count} << lane;
    }
    return mask;
  }

  static LaneMask equal_and_within(const Lanes& tags, uint16_t tag, const Lanes& times,
                                   uint16_t first, uint16_t count) {
    return equal(tags, tag) & within(times, first, count);
  }

  /// Folds `Size` bytes, 16 at a time and padded with zeros, into a state that starts at zero.
  /// Returns the state's first half.
  template <size_t Size>
  [[gnu::noinline]] static uint64_t digest(const void* data, const RoundKeys& keys) {
    Block state{};
    for (size_t offset = 0; offset < Size; offset += 16) {
      for (size_t i = 0; i < 16; ++i) {
        state[i] ^= keys[0][i];
        if (offset + i < Size) state[i] ^= static_cast<const uint8_t*>(data)[offset + i];
      }
      for (size_t round = 1; round < keys.size(); ++round) state = aes_round(state, keys[round]);
    }
    uint64_t half = 0;
    std::memcpy(&half, state.data(), sizeof half);
    return half;
  }

  /// SubBytes, ShiftRows, MixColumns and AddRoundKey (FIPS 197, section 5.1).
  static Block aes_round(const Block& state, const Block& key) {
    Block next = key;
    for (size_t column = 0; column < 16; column += 4) {
      std::array<uint8_t, 4> bytes{};
      for (size_t row = 0; row < 4; ++row) {
        bytes[row] = detail::kSubstitution[state[(column + 5 * row) % 16]];
      }
      const uint8_t sum = bytes[0] ^ bytes[1] ^ bytes[2] ^ bytes[3];
      for (size_t row = 0; row < 4; ++row) {
        next[column + row] ^= sum ^ bytes[row] ^ detail::times_x(bytes[row] ^ bytes[(row + 1) % 4]);
      }
    }
    return next;
  }
};

}  // namespace cuckoopp
