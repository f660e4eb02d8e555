#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <utility>
#include <vector>

namespace cuckoowall {

// Ranks a number among fixed, sorted ones. A table on the leading bits narrows the binary search
// to about one step where the numbers are spread out, which saves most of its cache misses.
template <class T>
class SortedIndex {
 public:
  SortedIndex() = default;

  explicit SortedIndex(std::vector<T> sorted) : keys_(std::move(sorted)) {
    if (keys_.empty()) return;
    const T span = keys_.back() - keys_.front();
    while (static_cast<T>(span >> shift_) > 2 * keys_.size()) ++shift_;
    starts_.assign(cell_of(keys_.back()) + 2, 0);
    for (const T key : keys_) ++starts_[cell_of(key) + 1];
    for (size_t cell = 1; cell < starts_.size(); ++cell) starts_[cell] += starts_[cell - 1];
  }

  // How many of the numbers are at most `value`.
  size_t rank(T value) const {
    if (keys_.empty() || value < keys_.front()) return 0;
    const size_t cell = cell_of(std::min(value, keys_.back()));
    size_t first = starts_[cell];
    // An empty cell is followed by a larger number, so looking at one number is always safe.
    for (size_t count = starts_[cell + 1] - first; count > 1;) {
      const size_t half = count / 2;
      first += keys_[first + half] <= value ? half : 0;
      count -= half;
    }
    return first + (keys_[first] <= value);
  }

 private:
  size_t cell_of(T value) const { return static_cast<size_t>((value - keys_.front()) >> shift_); }

  std::vector<T> keys_;
  std::vector<uint32_t> starts_;  // for each cell, the position of its first number
  unsigned shift_ = 0;
};

}  // namespace cuckoowall
