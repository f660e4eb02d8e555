#pragma once

#include <cstdint>

#include "cuckoopp/types.h"

namespace cuckoopp {

/// The tags that a bucket has sent to their secondary buckets: the 64-bit Bloom filter and moved
/// counter of the Cuckoo++ paper, section 4.1.
///
/// The paper clears bits only when the counter reaches zero, which a busy bucket's seldom does, so
/// its filters clog under churn. This one also knows which bits were set more than once, and
/// clears the others as soon as their entry leaves.
class BloomFilter {
 public:
  bool may_contain(Tag tag) const { return (bits_ >> (tag % 64)) & (bits_ >> (tag / 64 % 64)) & 1; }

  void add(Tag tag) {
    shared_ |= bits_ & bits_of(tag);
    bits_ |= bits_of(tag);
    ++moved_;
  }

  void remove(Tag tag) {
    if (--moved_ == 0) bits_ = shared_ = 0;
    bits_ &= shared_ | ~bits_of(tag);
  }

  uint32_t moved() const { return moved_; }

  static uint64_t bits_of(Tag tag) {
    return uint64_t{1} << (tag % 64) | uint64_t{1} << (tag / 64 % 64);
  }

 private:
  uint64_t bits_;
  uint64_t shared_;
  uint32_t moved_;
};

}  // namespace cuckoopp
