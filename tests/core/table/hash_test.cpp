#include <cuckoopp/hasher.h>
#include <gtest/gtest.h>

#include <array>
#include <set>
#include <vector>

namespace cuckoopp::testing {
namespace {

// FIPS 197, appendix B: the state at the start of rounds 1 and 2, and round 1's key.
TEST(SimdPortable, ComputesTheAesRoundOfTheStandard) {
  const Block before{{0x19, 0x3d, 0xe3, 0xbe, 0xa0, 0xf4, 0xe2, 0x2b, 0x9a, 0xc6, 0x8d, 0x2a, 0xe9,
                      0xf8, 0x48, 0x08}};
  const Block key{{0xa0, 0xfa, 0xfe, 0x17, 0x88, 0x54, 0x2c, 0xb1, 0x23, 0xa3, 0x39, 0x39, 0x2a,
                   0x6c, 0x76, 0x05}};
  const Block after{{0xa4, 0x9c, 0x7f, 0xf2, 0x68, 0x9f, 0x35, 0x2b, 0x6b, 0x5b, 0xea, 0x43, 0x02,
                     0x6a, 0x50, 0x49}};
  EXPECT_EQ(SimdPortable::aes_round(before, key), after);
}

TEST(Simd, ComparesLanesLikeItsPortableTwinAcrossTheWrap) {
  const Lanes times{{0, 1, 500, 0x7fff, 0x8000, kMaxLifetime, 0xfffe, 0xffff}};
  const Lanes tags{{7, 7, 0, 7, 7, 0xffff, 7, 7}};
  for (uint32_t first = 0; first <= 0xffff; ++first) {
    ASSERT_EQ(SimdNative::equal(times, first), SimdPortable::equal(times, first));
    for (const uint16_t count : {uint16_t{0}, uint16_t{1}, kMaxLifetime}) {
      ASSERT_EQ(SimdNative::within(times, first, count), SimdPortable::within(times, first, count));
      ASSERT_EQ(SimdNative::equal_and_within(tags, 7, times, first, count),
                SimdPortable::equal_and_within(tags, 7, times, first, count));
    }
  }
}

uint64_t as_number(Hash hash) { return uint64_t{hash.bucket} << 16 | hash.tag; }

template <size_t Size>
void expect_same_hash_of_every_byte() {
  constexpr uint32_t kBuckets = 123'456'789;
  const Hasher<SimdNative> native(Secret::from_seed(Size));
  const Hasher<SimdPortable> portable(Secret::from_seed(Size));
  std::array<std::array<uint8_t, Size>, Size + 1> keys{};
  for (size_t i = 0; i < Size; ++i) keys[i][i] = 0x80;
  std::array<Hash, Size + 1> hashes{};
  native.many(keys.data(), keys.size(), kBuckets, hashes.data());
  std::set<uint64_t> distinct;
  for (size_t i = 0; i < keys.size(); ++i) {
    EXPECT_EQ(as_number(hashes[i]), as_number(portable.one(keys[i], kBuckets))) << Size;
    distinct.insert(as_number(hashes[i]));
  }
  EXPECT_EQ(distinct.size(), keys.size()) << Size;
}

TEST(Hasher, UsesEveryByteAndAgreesWithItsPortableTwin) {
  expect_same_hash_of_every_byte<1>();
  expect_same_hash_of_every_byte<8>();
  expect_same_hash_of_every_byte<13>();
  expect_same_hash_of_every_byte<16>();
  expect_same_hash_of_every_byte<44>();
}

TEST(Hasher, NeverGivesTheVacantTag) {
  const Hasher<SimdNative> hasher(Secret::from_seed(1));
  std::vector<std::array<uint64_t, 2>> keys(1 << 19);
  for (size_t i = 0; i < keys.size(); ++i) keys[i][1] = i;
  std::vector<Hash> hashes(keys.size());
  hasher.many(keys.data(), keys.size(), 1000, hashes.data());
  for (const Hash hash : hashes) ASSERT_TRUE(hash.tag != 0 && hash.bucket < 1000);
  EXPECT_EQ(Hash::from_digest(0, 1000).tag, 1);
}

TEST(Hasher, ScattersKeysThatCollideUnderAnotherSecret) {
  constexpr uint32_t kBuckets = 1024;
  const Hasher<SimdNative> known(Secret({1, 0}));
  const Hasher<SimdNative> unknown(Secret({1, uint64_t{1} << 63}));
  std::set<uint32_t> buckets;
  for (uint32_t key = 0, found = 0; found < 64; ++key) {
    if (known.one(key, kBuckets).bucket != 0) continue;
    buckets.insert(unknown.one(key, kBuckets).bucket);
    ++found;
  }
  EXPECT_GT(buckets.size(), 55U);
}

TEST(Hasher, KeepsTagsWholeInTheLargestTable) {
  constexpr uint32_t kBuckets = kMaxCapacity / 8;
  const Hash low = Hash::from_digest(0xffffffff'00000002, kBuckets);
  const Hash high = Hash::from_digest(0xffffffff'0000ffff, kBuckets);
  EXPECT_EQ(low.bucket, kBuckets - 1);
  EXPECT_EQ(high.bucket, kBuckets - 1);
  EXPECT_EQ(low.tag, 2);
  EXPECT_EQ(high.tag, 0xffff);
}

TEST(Secret, IsFreshUnlessSeeded) {
  EXPECT_NE(Secret().words(), Secret().words());
  EXPECT_EQ(Secret::from_seed(5).words(), Secret::from_seed(5).words());
}

}  // namespace
}  // namespace cuckoopp::testing
