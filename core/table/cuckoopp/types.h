#pragma once

#include <bit>
#include <cstddef>
#include <cstdint>

namespace cuckoopp {

inline constexpr size_t kCacheLine = 64;

/// Where an entry is: its bucket times eight, plus its lane. Valid until the next insert.
using Slot = uint32_t;
inline constexpr Slot kNoSlot = ~Slot{0};
inline constexpr size_t kMaxCapacity = size_t{1} << 31;

/// Bit i stands for key i of a batch.
using Mask = uint64_t;
inline constexpr size_t kMaxBatch = 64;

/// In ticks, whose length is the caller's choice. The rest of the 16-bit range tells expired
/// entries from live ones.
using Lifetime = uint16_t;
inline constexpr Lifetime kMaxLifetime = 49152;

/// Sixteen bits of a key's hash, kept in the bucket. Zero marks a vacant slot.
using Tag = uint16_t;

/// A hashed key. It is good only for the table that made it.
struct Hash {
  Tag tag;
  uint32_t bucket;

  /// The bucket and the tag come from different bits, so tags stay whole in the largest table.
  static constexpr Hash from_digest(uint64_t digest, uint32_t bucket_count) {
    const auto tag = static_cast<Tag>(digest);
    return {tag == 0 ? Tag{1} : tag, static_cast<uint32_t>(((digest >> 32) * bucket_count) >> 32)};
  }
};

struct Inserted {
  Slot slot;      ///< kNoSlot: there was no room, and nothing has changed.
  bool inserted;  ///< False with a slot: the key was there, and keeps its value and lifetime.
};

/// Keys of the batch that are in neither mask found no room.
struct InsertedBatch {
  Mask inserted = 0;
  Mask present = 0;
};

/// How far a scan has come.
struct Cursor {
  size_t bucket = 0;
};

/// The reclaim hook of callers who have nothing to release.
struct IgnoreReclaimed {
  void operator()(const auto& /*key*/, const auto& /*value*/) const {}
};

/// The mask of a batch's first `count` keys.
constexpr Mask first_n(size_t count) {
  return count >= kMaxBatch ? ~Mask{0} : (Mask{1} << count) - 1;
}

/// The positions of a word's set bits, lowest first: `for (unsigned i : SetBits(hits))`.
class SetBits {
 public:
  explicit constexpr SetBits(uint64_t bits) : bits_(bits) {}

  constexpr uint64_t mask() const { return bits_; }
  constexpr SetBits begin() const { return *this; }
  constexpr SetBits end() const { return SetBits(0); }
  constexpr unsigned operator*() const { return std::countr_zero(bits_); }
  constexpr void operator++() { bits_ &= bits_ - 1; }
  constexpr bool operator==(const SetBits&) const = default;

 private:
  uint64_t bits_;
};

/// The positions 0 to count - 1. It stands in for SetBits when a batch has no gaps.
class FirstN {
 public:
  explicit constexpr FirstN(size_t count) : value_(count) {}

  constexpr Mask mask() const { return first_n(value_); }
  constexpr FirstN begin() const { return FirstN(0); }
  constexpr FirstN end() const { return *this; }
  constexpr size_t operator*() const { return value_; }
  constexpr void operator++() { ++value_; }
  constexpr bool operator==(const FirstN&) const = default;

 private:
  size_t value_;
};

}  // namespace cuckoopp
