#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <memory>

struct rte_hash;

namespace cuckoowall::bench {

/// Starts DPDK, without root, reserved huge pages or devices, unless it is running already. Leaves
/// the caller's CPU affinity as it was. Throws std::runtime_error.
void start_eal();

/// DPDK's rte_hash at its best: no locks, an inline CRC, bulk lookup, and each value beside its
/// key.
///
/// It lives in a DPDK heap made of an eager cuckoopp::Region. So it gets the same pages as the
/// tables it is compared with, on any machine and for any user, and no system setting is changed.
class RteHashTable {
 public:
  using Key = std::array<uint64_t, 2>;
  using Value = void*;  ///< The eight bytes that rte_hash has room for.
  static constexpr size_t kMaxBatch = 64;

  /// Needs start_eal(). rte_hash rounds its buckets up to a power of two. Throws.
  explicit RteHashTable(size_t capacity);
  ~RteHashTable();

  static size_t bytes_for(size_t capacity);

  /// Gives each key its first word as its value, and returns how many found room.
  size_t insert_batch(const Key* keys, size_t count);
  bool erase(const Key& key);

  /// Returns the hits as a mask, and sets their values.
  uint64_t find_batch(const Key* keys, size_t count, Value* values) const;

  static uint64_t number(Value value) { return reinterpret_cast<uintptr_t>(value); }

 private:
  class Heap;
  struct Free {
    void operator()(rte_hash* table) const;
  };

  bool prefetches_inserts_;
  std::unique_ptr<Heap> heap_;
  std::unique_ptr<rte_hash, Free> table_;
};

}  // namespace cuckoowall::bench
