#pragma once

#include "cuckoopp/simd_portable.h"
#include "cuckoopp/types.h"

#if defined(__VAES__) && defined(__AVX2__)
#include <immintrin.h>
#elif defined(__x86_64__)
#include <smmintrin.h>
#include <wmmintrin.h>
#endif

namespace cuckoopp {

#if defined(__x86_64__)

/// SimdPortable in SSE2, AES-NI and VAES. No other type names an instruction.
class SimdX86 {
 public:
  static LaneMask equal(const Lanes& lanes, uint16_t value) {
    return to_mask(equal_lanes(lanes, value));
  }

  static LaneMask within(const Lanes& lanes, uint16_t first, uint16_t count) {
    return to_mask(lanes_within(lanes, first, count));
  }

  static LaneMask equal_and_within(const Lanes& tags, uint16_t tag, const Lanes& times,
                                   uint16_t first, uint16_t count) {
    return to_mask(_mm_andnot_si128(lanes_beyond(times, first, count), equal_lanes(tags, tag)));
  }

  /// A build for processors that may lack AES-NI asks at run time. The result is the same.
  template <size_t Size>
  static uint64_t digest(const void* data, const RoundKeys& keys) {
#if !defined(__AES__)
    if (!__builtin_cpu_supports("aes")) return SimdPortable::digest<Size>(data, keys);
#endif
    return digest_with_aes<Size>(static_cast<const std::byte*>(data), keys);
  }

#if defined(__VAES__) && defined(__AVX2__)
  static constexpr bool kHashesFour = true;

  /// digest and Hash::from_digest for four 16-byte keys, in a third of the instructions.
  static void hash_four(const void* data, const RoundKeys& keys, uint32_t bucket_count,
                        Hash* hashes) {
    static_assert(sizeof(Hash) == 8 && offsetof(Hash, bucket) == 4);
    const auto round_key = [&](size_t i) { return _mm256_broadcastsi128_si256(load(&keys[i])); };
    const auto digest_pair = [&](size_t pair) {
      __m256i state = _mm256_loadu_si256(static_cast<const __m256i*>(data) + pair);
      state = _mm256_aesenc_epi128(_mm256_xor_si256(state, round_key(0)), round_key(1));
      state = _mm256_aesenc_epi128(_mm256_aesenc_epi128(state, round_key(2)), round_key(3));
      return _mm256_aesenc_epi128(state, round_key(4));
    };
    const __m256i digests = _mm256_permute4x64_epi64(
        _mm256_unpacklo_epi64(digest_pair(0), digest_pair(1)), _MM_SHUFFLE(3, 1, 2, 0));
    const __m256i tags = _mm256_max_epu16(digests, _mm256_set1_epi16(1));
    const __m256i buckets =
        _mm256_mul_epu32(_mm256_srli_epi64(digests, 32), _mm256_set1_epi64x(bucket_count));
    _mm256_storeu_si256(reinterpret_cast<__m256i*>(hashes),
                        _mm256_blend_epi32(tags, buckets, 0b10101010));
  }
#else
  static constexpr bool kHashesFour = false;
#endif

  /// digest and Hash::from_digest for 16-byte keys, two at a time. Returns how many it has done.
  static size_t hash_pairs(const void* data, size_t count, const RoundKeys& keys,
                           uint32_t bucket_count, Hash* hashes) {
    if (!__builtin_cpu_supports("aes") || !__builtin_cpu_supports("sse4.1")) return 0;
    hash_pairs_with_aes(static_cast<const Block*>(data), count / 2, keys, bucket_count, hashes);
    return count - count % 2;
  }

 private:
  static __m128i load(const void* data) {
    return _mm_loadu_si128(static_cast<const __m128i*>(data));
  }

  static __m128i splat(uint16_t value) { return _mm_set1_epi16(static_cast<int16_t>(value)); }

  static __m128i equal_lanes(const Lanes& lanes, uint16_t value) {
    return _mm_cmpeq_epi16(load(&lanes), splat(value));
  }

  // SSE2 compares only signed numbers. Moving both sides by half the range makes that unsigned.
  static __m128i lanes_within(const Lanes& lanes, uint16_t first, uint16_t count) {
    return _mm_cmplt_epi16(_mm_sub_epi16(load(&lanes), splat(first ^ 0x8000)),
                           splat(count ^ 0x8000));
  }

  // The other lanes. GCC turns "less than a constant" into two instructions, and this into one.
  static __m128i lanes_beyond(const Lanes& lanes, uint16_t first, uint16_t count) {
    if (count == 0) return splat(0xffff);
    return _mm_cmpgt_epi16(_mm_add_epi16(load(&lanes), splat(0x8000 - first)),
                           splat((count - 1) ^ 0x8000));
  }

  static LaneMask to_mask(__m128i lanes) {
    return _mm_movemask_epi8(_mm_packs_epi16(lanes, _mm_setzero_si128()));
  }

  // Through two words, since a wide load of a buffer that narrower stores just filled stalls.
  template <size_t Size>
  static __m128i load_padded(const std::byte* data) {
    int64_t low = 0;
    int64_t high = 0;
    std::memcpy(&low, data, Size < 8 ? Size : 8);
    if constexpr (Size > 8) std::memcpy(&high, data + 8, Size - 8);
    return _mm_set_epi64x(high, low);
  }

  [[gnu::target("aes")]] static __m128i absorb(__m128i state, __m128i block,
                                               const RoundKeys& keys) {
    state = _mm_xor_si128(_mm_xor_si128(block, load(&keys[0])), state);
    state = _mm_aesenc_si128(state, load(&keys[1]));
    state = _mm_aesenc_si128(state, load(&keys[2]));
    state = _mm_aesenc_si128(state, load(&keys[3]));
    return _mm_aesenc_si128(state, load(&keys[4]));
  }

  template <size_t Size>
  [[gnu::target("aes")]] static uint64_t digest_with_aes(const std::byte* data,
                                                         const RoundKeys& keys) {
    constexpr size_t kTail = Size % 16;
    __m128i state = _mm_setzero_si128();
    for (size_t offset = 0; offset + 16 <= Size; offset += 16) {
      state = absorb(state, load(data + offset), keys);
    }
    if constexpr (kTail != 0) state = absorb(state, load_padded<kTail>(data + Size - kTail), keys);
    return _mm_cvtsi128_si64(state);
  }

  [[gnu::target("aes,sse4.1")]] static void hash_pairs_with_aes(const Block* data, size_t pairs,
                                                                RoundKeys keys,
                                                                uint32_t bucket_count,
                                                                Hash* hashes) {
    static_assert(sizeof(Hash) == 8 && offsetof(Hash, bucket) == 4);
    for (size_t i = 0; i < 2 * pairs; i += 2) {
      const __m128i digests =
          _mm_unpacklo_epi64(absorb(_mm_setzero_si128(), load(data + i), keys),
                             absorb(_mm_setzero_si128(), load(data + i + 1), keys));
      const __m128i tags = _mm_max_epu16(digests, splat(1));
      const __m128i buckets =
          _mm_mul_epu32(_mm_srli_epi64(digests, 32), _mm_set1_epi64x(bucket_count));
      _mm_storeu_si128(reinterpret_cast<__m128i*>(hashes + i),
                       _mm_blend_epi16(tags, buckets, 0b11001100));
    }
  }
};

using SimdNative = SimdX86;

#else

using SimdNative = SimdPortable;

#endif

}  // namespace cuckoopp
