#pragma once

#include <cstdint>

#include "core/net/bytes.h"
#include "core/net/headers.h"

namespace cuckoowall {

// A ones' complement sum (RFC 1071). It adds words in the order they lie in memory, which gives
// the same bytes as adding them in network order.
class Sum {
 public:
  // `bytes` must start at an even distance from the start of what is summed.
  Sum& add(ConstBytes bytes) {
    for (; bytes.size() >= 4; bytes = bytes.subspan(4)) total_ += load<uint32_t>(bytes.data());
    for (size_t i = 0; i < bytes.size(); ++i) total_ += uint32_t{bytes[i]} << (8 * i);
    return *this;
  }
  template <size_t kSize>
  Sum& add_fixed(const uint8_t* bytes) {
    static_assert(kSize % 4 == 0);
#pragma GCC unroll 8
    for (size_t at = 0; at < kSize; at += 4) total_ += load<uint32_t>(bytes + at);
    return *this;
  }
  // Takes away what `add_fixed` would add.
  template <size_t kSize>
  Sum& remove_fixed(const uint8_t* bytes) {
    return add_raw(kSize / 4 * uint64_t{0xffffffff} - Sum().add_fixed<kSize>(bytes).total_);
  }
  Sum& add(Be16 word) { return add_raw(word.raw); }
  Sum& add(Be32 words) { return add_raw(words.raw); }
  Sum& add(Ipv4 address) { return add(address.bits); }
  Sum& add(const Ipv6& address) {
    return add(ConstBytes(reinterpret_cast<const uint8_t*>(&address), sizeof address));
  }
  Sum& add(Sum other) { return add_raw(other.total_); }

  // Notes that a field changed, for `update` (RFC 1624).
  Sum& replace(Be16 from, Be16 to) { return add_raw(uint64_t{0xffff} - from.raw + to.raw); }
  Sum& replace(Ipv4 from, Ipv4 to) {
    return add_raw(uint64_t{0xffffffff} - from.bits.raw + to.bits.raw);
  }
  Sum& replace(Sum from, Sum to) { return add(from.checksum()).add_raw(to.folded()); }

  // The checksum field for the summed bytes, if that field was zero among them.
  Be16 checksum() const { return {static_cast<uint16_t>(~folded())}; }

  // Whether the summed bytes held their right checksum.
  bool is_valid() const { return total_ % 0xffff == 0 && total_ != 0; }

  // What `checksum` becomes after the noted changes. A wrong one stays wrong by the same amount.
  Be16 update(Be16 checksum) const {
    // The product's top 16 bits are the folded sum, in two instructions instead of six. That holds
    // for a total below 2^48, which is some 65,000 changes.
    uint64_t ones = 0x0001'0001'0001'0001;
    asm("" : "+r"(ones));  // or GCC multiplies by it with shifts and additions
    return {static_cast<uint16_t>(~((total_ + 0xffff - checksum.raw) * ones >> 48))};
  }

 private:
  Sum& add_raw(uint64_t value) {
    total_ += value;
    return *this;
  }

  uint16_t folded() const {
    const auto half = static_cast<uint32_t>((total_ + std::rotl(total_, 32)) >> 32);
    return static_cast<uint16_t>((half + std::rotl(half, 16)) >> 16);
  }

  uint64_t total_ = 0;
};

template <class Ip>
Sum pseudo_header_sum(Ip source, Ip destination, Protocol protocol, uint32_t length) {
  return Sum()
      .add(source)
      .add(destination)
      .add(Be16::of(static_cast<uint16_t>(protocol)))
      .add(Be32::of(length));
}

// UDP sends a computed checksum of zero as all ones, because zero means "none" (RFC 768).
constexpr Be16 never_zero(Be16 checksum) { return checksum.raw == 0 ? Be16{0xffff} : checksum; }

inline Sum header_sum(const Ipv4Header& header) {
  return Sum().add(ConstBytes(reinterpret_cast<const uint8_t*>(&header), header.size()));
}

// Whether the sum of a header without options is right. Three wide words take three instructions
// fewer than five narrow ones.
inline bool has_valid_plain_checksum(const uint8_t* ipv4) {
  const auto add = [](uint64_t a, uint64_t b) { return a + b + (a + b < a); };
  const uint64_t front = add(load<uint64_t>(ipv4), load<uint64_t>(ipv4 + 8));
  return add(front, load<uint32_t>(ipv4 + 16)) % 0xffff == 0;
}

inline void set_checksum(Ipv4Header& header) {
  header.checksum = {};
  header.checksum = header_sum(header).checksum();
}

}  // namespace cuckoowall
