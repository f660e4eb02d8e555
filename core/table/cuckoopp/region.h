#pragma once

#include <linux/mempolicy.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <new>

namespace cuckoopp {

enum class Paging {
  lazy,   ///< Ordinary pages, taken when first written: free until used.
  eager,  ///< Huge pages where there are any, all taken now: the fastest, and no faults later.
};

/// Zeroed, page-aligned memory straight from the kernel.
class Region {
 public:
  static constexpr size_t kPage = 4096;
  static constexpr size_t kHugePage = size_t{2} << 20;

  Region() = default;

  /// Prefers `numa_node`; with -1, pages come from the node that first touches them.
  /// Throws std::bad_alloc.
  Region(size_t bytes, int numa_node, Paging paging) : size_(bytes) {
    if (bytes == 0) return;
    if (bytes > PTRDIFF_MAX) throw std::bad_alloc();
    if (paging == Paging::eager && bytes >= kHugePage / 2) {
      map_huge(round_up(bytes, kHugePage));
    } else if (!map(bytes, paging == Paging::lazy ? MAP_NORESERVE : 0)) {
      throw std::bad_alloc();
    }
    if (numa_node >= 0) prefer_node(numa_node);
    if (paging == Paging::eager) touch();
  }

  void* data() const { return mapping_.get(); }
  size_t size() const { return mapping_ ? size_ : 0; }

 private:
  struct Unmap {
    size_t length;
    void operator()(std::byte* start) const { munmap(start, length); }
  };
  using Mapping = std::unique_ptr<std::byte, Unmap>;

  static size_t round_up(size_t value, size_t unit) { return (value + unit - 1) / unit * unit; }

  bool map(size_t length, int flags) {
    void* start =
        mmap(nullptr, length, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | flags, -1, 0);
    if (start == MAP_FAILED) return false;
    mapping_ = Mapping(static_cast<std::byte*>(start), Unmap{length});
    return true;
  }

  // Reserved pages if there are enough, or else transparent ones, which need an aligned range.
  void map_huge(size_t length) {
    constexpr int kTwoMegabytes = 21 << MAP_HUGE_SHIFT;
    if (map(length, MAP_HUGETLB | kTwoMegabytes)) return;
    if (!map(length + kHugePage, 0)) throw std::bad_alloc();
    std::byte* start = mapping_.release();
    const size_t lead = -reinterpret_cast<uintptr_t>(start) % kHugePage;
    mapping_ = Mapping(start + lead, Unmap{length});
    if (lead != 0) munmap(start, lead);
    munmap(start + lead + length, kHugePage - lead);
    madvise(data(), length, MADV_HUGEPAGE);
  }

  // Only a preference, so a refusal (no NUMA, or a container's system call filter) is no error.
  void prefer_node(size_t node) const {
    std::array<uint64_t, 16> nodes{};
    if (node >= nodes.size() * 64) return;
    nodes[node / 64] = uint64_t{1} << (node % 64);
    syscall(SYS_mbind, data(), mapping_.get_deleter().length, MPOL_PREFERRED, nodes.data(),
            nodes.size() * 64 + 1, 0);
  }

  void touch() const {
    volatile std::byte* bytes = mapping_.get();
    for (size_t offset = 0; offset < size_; offset += kPage) bytes[offset] = std::byte{0};
  }

  Mapping mapping_;
  size_t size_ = 0;
};

}  // namespace cuckoopp
