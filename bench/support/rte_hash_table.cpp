#include "bench/support/rte_hash_table.h"

#include <cuckoopp/region.h>
#include <fmt/format.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_hash.h>
#include <rte_hash_crc.h>
#include <rte_lcore.h>
#include <rte_malloc.h>

#include <bit>
#include <span>
#include <stdexcept>
#include <string>
#include <vector>

#include "app/dataplane/dpdk/cpus.h"

namespace cuckoowall::bench {
namespace {

// The buckets of a table this small stay in cache, and prefetching them only slows its inserts.
constexpr size_t kSlotsInCache = 128 << 10;

[[noreturn]] void throw_dpdk_error(const char* what) {
  throw std::runtime_error(fmt::format("cannot {}: {}", what, rte_strerror(rte_errno)));
}

hash_sig_t crc_of(const RteHashTable::Key& key) {
#if defined(RTE_ARCH_X86_64)
  // rte_hash_crc would ask, for each word, which instructions the processor has.
  return crc32c_sse42_u64(key[1], crc32c_sse42_u64(key[0], 0));
#else
  return rte_hash_crc(key.data(), sizeof key, 0);
#endif
}

}  // namespace

void start_eal() {
  if (rte_lcore_count() != 0) return;
  const std::vector<uint32_t> cpus = allowed_cpus();
  std::vector<std::string> words{
      "bench",       "--no-huge",      "-m64",
      "--no-pci",    "--no-shconf",    "--no-telemetry",
      "--log-level", "lib.*:critical", fmt::format("--lcores=0@{}", cpus.front())};
  std::vector<char*> arguments;
  arguments.reserve(words.size());
  for (std::string& word : words) arguments.push_back(word.data());
  if (rte_eal_init(arguments.size(), arguments.data()) < 0) throw_dpdk_error("start DPDK");
  confine_this_thread(cpus);
}

class RteHashTable::Heap {
 public:
  explicit Heap(size_t bytes)
      : region_((bytes / kPage + 2) * kPage, -1, cuckoopp::Paging::eager),
        name_(fmt::format("{}", region_.data())) {
    if (rte_malloc_heap_create(name()) != 0) throw_dpdk_error("create a heap");
    if (rte_malloc_heap_memory_add(name(), region_.data(), region_.size(), nullptr, 0, kPage)) {
      rte_malloc_heap_destroy(name());
      throw_dpdk_error("give memory to a heap");
    }
  }

  ~Heap() {
    rte_malloc_heap_memory_remove(name(), region_.data(), region_.size());
    rte_malloc_heap_destroy(name());
  }

  const char* name() const { return name_.c_str(); }

 private:
  static constexpr size_t kPage = cuckoopp::Region::kHugePage;

  cuckoopp::Region region_;
  std::string name_;
};

void RteHashTable::Free::operator()(rte_hash* table) const { rte_hash_free(table); }

RteHashTable::RteHashTable(size_t capacity)
    : prefetches_inserts_(capacity > kSlotsInCache),
      heap_(std::make_unique<Heap>(bytes_for(capacity))) {
  rte_hash_parameters parameters{};
  parameters.name = heap_->name();
  parameters.entries = capacity;
  parameters.key_len = sizeof(Key);
  parameters.socket_id = rte_malloc_heap_get_socket(heap_->name());
  table_.reset(rte_hash_create(&parameters));
  if (!table_) throw_dpdk_error("create an rte_hash");
}

RteHashTable::~RteHashTable() = default;

// What rte_hash_create allocates: buckets of eight, 32-byte entries, and a ring of free indexes.
size_t RteHashTable::bytes_for(size_t capacity) {
  return std::bit_ceil(capacity) * 8 + (capacity + 1) * 32 + std::bit_ceil(capacity + 1) * 4;
}

// rte_hash has no bulk insert and no call that only prefetches. But its bulk lookup reads both of
// each key's buckets, many at once, and so leaves them in cache for the inserts.
size_t RteHashTable::insert_batch(const Key* keys, size_t count) {
  std::array<Value, kMaxBatch> unused;
  if (prefetches_inserts_) find_batch(keys, count, unused.data());
  size_t stored = 0;
  for (const Key& key : std::span(keys, count)) {
    const auto value = std::bit_cast<Value>(key[0]);
    stored += rte_hash_add_key_with_hash_data(table_.get(), &key, crc_of(key), value) == 0;
  }
  return stored;
}

bool RteHashTable::erase(const Key& key) {
  return rte_hash_del_key_with_hash(table_.get(), &key, crc_of(key)) >= 0;
}

uint64_t RteHashTable::find_batch(const Key* keys, size_t count, Value* values) const {
  std::array<const void*, kMaxBatch> pointers;
  std::array<hash_sig_t, kMaxBatch> hashes;
  for (size_t i = 0; i < count; ++i) {
    pointers[i] = &keys[i];
    hashes[i] = crc_of(keys[i]);
  }
  uint64_t hits = 0;
  rte_hash_lookup_with_hash_bulk_data(table_.get(), pointers.data(), hashes.data(), count, &hits,
                                      values);
  return hits;
}

}  // namespace cuckoowall::bench
