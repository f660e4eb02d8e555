#pragma once

#include <bit>
#include <cstdint>
#include <cstring>
#include <span>

namespace cuckoowall {

static_assert(std::endian::native == std::endian::little);

using Bytes = std::span<uint8_t>;
using ConstBytes = std::span<const uint8_t>;
using Uint128 = __uint128_t;

template <class T>
T load(const void* from) {
  T value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

template <class T>
void store(void* to, const T& value) {
  std::memcpy(to, &value, sizeof value);
}

constexpr uint16_t swap_bytes(uint16_t value) { return __builtin_bswap16(value); }
constexpr uint32_t swap_bytes(uint32_t value) { return __builtin_bswap32(value); }
constexpr uint64_t swap_bytes(uint64_t value) { return __builtin_bswap64(value); }

// An integer in network byte order. It needs no alignment, so headers can be made of it.
template <class T>
struct [[gnu::packed]] BigEndian {
  T raw;

  static constexpr BigEndian of(T value) { return {swap_bytes(value)}; }
  constexpr T value() const { return swap_bytes(raw); }
  friend constexpr bool operator==(BigEndian a, BigEndian b) { return a.raw == b.raw; }
};

using Be16 = BigEndian<uint16_t>;
using Be32 = BigEndian<uint32_t>;
using Be64 = BigEndian<uint64_t>;

}  // namespace cuckoowall
