#pragma once

#include <cuckoopp/region.h>

#include <cstdint>
#include <span>
#include <type_traits>

namespace cuckoowall {

// An rte_ring that any thread may push to and one thread pops from.
class RawRing {
 public:
  RawRing(uint32_t capacity, uint32_t item_size, int numa_node);

  size_t push(const void* items, size_t count);
  size_t pop(void* items, size_t count);

 private:
  cuckoopp::Region memory_;
  uint32_t item_size_;
};

template <class Item>
class Ring {
  // NOLINTNEXTLINE(bugprone-sizeof-expression): an item may well be a pointer
  static constexpr uint32_t kItemSize = sizeof(Item);
  static_assert(std::is_trivially_copyable_v<Item> && kItemSize % 4 == 0);

 public:
  Ring(uint32_t capacity, int numa_node) : ring_(capacity, kItemSize, numa_node) {}

  // Each moves as many items as it can, from the start, and returns how many.
  size_t push(std::span<const Item> items) {
    return ring_.push(as_bytes(items).data(), items.size());
  }
  size_t pop(std::span<Item> items) {
    return ring_.pop(as_writable_bytes(items).data(), items.size());
  }

 private:
  RawRing ring_;
};

}  // namespace cuckoowall
