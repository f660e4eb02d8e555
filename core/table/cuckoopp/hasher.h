#pragma once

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

  template <class K>
  Hash one(const K& key, uint32_t bucket_count) const {
    return Hash::from_digest(Simd::template digest<sizeof(K)>(&key, keys_), bucket_count);
  }

  template <class K>
  void many(const K* keys, size_t count, uint32_t bucket_count, Hash* hashes) const {
    size_t done = 0;
    if constexpr (sizeof(K) == sizeof(Block) && Simd::kHashesFour) {
      done = count - count % 4;
      for (size_t i = 0; i < done; i += 4) {
        Simd::hash_four(keys + i, keys_, bucket_count, hashes + i);
      }
    } else if constexpr (sizeof(K) == sizeof(Block) && requires { Simd::hash_pairs; }) {
      done = Simd::hash_pairs(keys, count, keys_, bucket_count, hashes);
    }
    for (size_t i = done; i < count; ++i) hashes[i] = one(keys[i], bucket_count);
  }

 private:
  RoundKeys keys_{};
};

}  // namespace cuckoopp
