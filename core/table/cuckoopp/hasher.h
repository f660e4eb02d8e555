#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>

#include "cuckoopp/secret.h"
#include "cuckoopp/simd.h"
#include "cuckoopp/types.h"

namespace cuckoopp {

/// The keyed hash: four AES rounds for each 16 bytes, under round keys drawn from the secret.
///
/// Four is the fewest rounds through which every difference between two inputs must pass 25
/// S-boxes, so no choice of keys collides more often than chance unless the secret is known.
/// It is not a MAC: do not show its output to those who choose the keys.
template <class Simd>
class Hasher {
 public:
  explicit Hasher(const Secret& secret) {
    const auto key = std::bit_cast<Block>(secret.words());
    for (size_t index = 0; index < keys_.size(); ++index) {
      Block block = key;
      for (uint8_t round = 0; round < 10; ++round) {
        block[0] ^= index;
        block[1] ^= round;
        block = SimdPortable::aes_round(block, key);
      }
      keys_[index] = block;
    }
  }

  /// The bucket and the tag come from different bits, so tags stay whole in the largest table.
  template <class K>
  Hash operator()(const K& key, uint32_t bucket_count) const {
    const uint64_t bits = Simd::template digest<sizeof(K)>(&key, keys_);
    const uint64_t bucket = ((bits >> 32) * bucket_count) >> 32;
    return {static_cast<uint32_t>(bucket), std::max<Tag>(static_cast<Tag>(bits), 1)};
  }

 private:
  RoundKeys keys_{};
};

}  // namespace cuckoopp
