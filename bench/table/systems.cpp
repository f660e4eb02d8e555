#include <absl/container/flat_hash_map.h>
#include <cuckoopp/table.h>
#include <fmt/format.h>

#include <array>
#include <bit>
#include <map>
#include <stdexcept>

#include "bench/support/rte_hash_table.h"
#include "bench/table/contender.h"
#include "bench/table/cuckoo_contender.h"
#include "bench/table/variants.h"

namespace cuckoowall::bench {
namespace {

class RteHashContender final : public Contender {
 public:
  explicit RteHashContender(size_t capacity) : table_(capacity) {}

  static size_t bytes_for(size_t capacity) { return RteHashTable::bytes_for(capacity); }

  size_t insert(std::span<const Key> keys) override {
    size_t stored = 0;
    for_each_batch(
        keys, [&](const Key* batch, size_t count) { stored += table_.insert_batch(batch, count); });
    return stored;
  }

  Tally look_up(std::span<const Key> keys) const override {
    Tally tally;
    for_each_batch(keys, [&](const Key* batch, size_t count) {
      std::array<RteHashTable::Value, kBatch> values;
      const uint64_t hits = table_.find_batch(batch, count, values.data());
      for (const unsigned i : cuckoopp::SetBits(hits)) tally.add(RteHashTable::number(values[i]));
    });
    return tally;
  }

 private:
  RteHashTable table_;
};

using Regions = std::map<void*, cuckoopp::Region>;

// Gives Abseil the same pages as the others.
template <class T>
struct RegionAllocator {
  using value_type = T;

  explicit RegionAllocator(Regions* owner) : regions(owner) {}
  template <class Other>
  RegionAllocator(const RegionAllocator<Other>& other) : regions(other.regions) {}

  T* allocate(size_t count) {
    cuckoopp::Region region(count * sizeof(T), -1, cuckoopp::Paging::eager);
    void* data = region.data();
    regions->emplace(data, std::move(region));
    return static_cast<T*>(data);
  }

  void deallocate(T* data, size_t /*count*/) { regions->erase(data); }
  bool operator==(const RegionAllocator&) const = default;

  Regions* regions;
};

class AbseilContender final : public Contender {
 public:
  /// Beyond this it doubles its size, and would no longer be at the load that it is listed under.
  static constexpr double kMaxLoad = 0.87;

  explicit AbseilContender(size_t capacity) : map_(capacity - 1, Allocator(&regions_)) {}

  static size_t bytes_for(size_t capacity) {
    return std::bit_ceil(capacity) * (2 * sizeof(Key) + 1);
  }

  size_t insert(std::span<const Key> keys) override {
    size_t stored = 0;
    for_each_batch(keys, [&](const Key* batch, size_t count) {
      for (size_t i = 0; i < count; ++i) map_.prefetch(batch[i]);
      for (size_t i = 0; i < count; ++i) stored += map_.try_emplace(batch[i], batch[i]).second;
    });
    return stored;
  }

  Tally look_up(std::span<const Key> keys) const override {
    Tally tally;
    for_each_batch(keys, [&](const Key* batch, size_t count) {
      for (size_t i = 0; i < count; ++i) map_.prefetch(batch[i]);
      for (size_t i = 0; i < count; ++i) {
        if (const auto found = map_.find(batch[i]); found != map_.end())
          tally.add(found->second[0]);
      }
    });
    return tally;
  }

 private:
  // Word by word and inline: std::array's own hash and comparison are slower.
  struct HashWords {
    size_t operator()(const Key& key) const { return absl::HashOf(key[0], key[1]); }
  };
  struct EqualWords {
    bool operator()(const Key& a, const Key& b) const { return a[0] == b[0] && a[1] == b[1]; }
  };
  using Allocator = RegionAllocator<std::pair<const Key, Key>>;

  Regions regions_;
  absl::flat_hash_map<Key, Key, HashWords, EqualWords, Allocator> map_;
};

template <class Kind>
constexpr System system_of(std::string_view name, double max_load = 1) {
  const auto make = [](size_t capacity) -> std::unique_ptr<Contender> {
    return std::make_unique<Kind>(capacity);
  };
  return {name, Kind::bytes_for, make, max_load};
}

constexpr std::array kSystems{
    system_of<CuckooContender<cuckoopp::TimedPolicy>>(kTimedName),
    system_of<RteHashContender>(kRteHashName),
    system_of<CuckooContender<cuckoopp::DefaultPolicy>>("cuckoo++"),
    system_of<CuckooContender<HortonPolicy>>("horton"),
    system_of<CuckooContender<OptimisticPolicy>>("optimistic"),
    system_of<CuckooContender<PessimisticPolicy>>("pessimistic"),
    system_of<AbseilContender>("abseil", AbseilContender::kMaxLoad),
};

}  // namespace

std::span<const System> all_systems() { return kSystems; }

const System& system_named(std::string_view name) {
  std::string names;
  for (const System& system : kSystems) {
    if (system.name == name) return system;
    names += fmt::format(" {}", system.name);
  }
  throw std::invalid_argument(fmt::format("there is no table '{}'; choose from{}", name, names));
}

}  // namespace cuckoowall::bench
