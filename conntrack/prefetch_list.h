#pragma once

#include <array>
#include <cstddef>

namespace cuckoowall {

// Ends a function that only prefetches. GCC would otherwise drop calls to it as having no effect.
inline void keep_prefetches() { asm volatile(""); }

// Gathers addresses, to prefetch them back to back. A prefetch cannot retire before its page walk
// ends, so ones that have other work between them wait for each other.
class PrefetchList {
 public:
  static constexpr size_t kCapacity = 128;

  void add(const void* address) { addresses_[size_++] = address; }

  void issue() {
    for (size_t i = 0; i < size_; ++i) __builtin_prefetch(addresses_[i]);
    size_ = 0;
    keep_prefetches();
  }

 private:
  std::array<const void*, kCapacity> addresses_;
  size_t size_ = 0;
};

}  // namespace cuckoowall
