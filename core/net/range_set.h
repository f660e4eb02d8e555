#pragma once

#include <algorithm>
#include <cstdint>
#include <type_traits>
#include <vector>

#include "core/net/address.h"
#include "core/net/sorted_index.h"

namespace cuckoowall {

template <class T>
struct Range {
  T first{};
  T last{};  // inclusive, and not below `first`

  constexpr bool contains(T value) const {
    if constexpr (std::is_class_v<T>) {
      return first <= value && value <= last;
    } else {
      // One comparison, since whether a value lies below or above a range cannot be predicted.
      return static_cast<T>(value - first) <= static_cast<T>(last - first);
    }
  }
  auto operator<=>(const Range&) const = default;
};

// An immutable set of numbers, kept as sorted ranges that neither overlap nor touch.
template <class T>
class RangeSet {
 public:
  RangeSet() = default;

  // Takes ranges in any order.
  explicit RangeSet(std::vector<Range<T>> ranges) {
    std::sort(ranges.begin(), ranges.end());
    for (const Range<T>& range : ranges) {
      if (ranges_.empty() || (range.first > ranges_.back().last &&
                              static_cast<T>(range.first - 1) != ranges_.back().last)) {
        ranges_.push_back(range);
      }
      ranges_.back().last = std::max(ranges_.back().last, range.last);
    }
    if (!ranges_.empty()) hull_ = {ranges_.front().first, ranges_.back().last};
    is_one_range_ = ranges_.size() == 1;
    if (ranges_.size() <= kLinear) return;
    std::vector<T> firsts;
    firsts.reserve(ranges_.size());
    for (const Range<T>& range : ranges_) firsts.push_back(range.first);
    index_ = SortedIndex<T>(std::move(firsts));
  }

  bool contains(T value) const {
    // Most sets are one range or none, which these two tests settle in some six instructions fewer.
    if (!hull_.contains(value)) return false;
    if (is_one_range_) return true;
    if (ranges_.size() > kLinear) {
      const size_t rank = index_.rank(value);
      return rank != 0 && value <= ranges_[rank - 1].last;
    }
    for (const Range<T>& range : ranges_) {
      if (range.contains(value)) return true;
    }
    return false;
  }

  bool empty() const { return ranges_.empty(); }
  const std::vector<Range<T>>& ranges() const { return ranges_; }
  bool operator==(const RangeSet& other) const { return ranges_ == other.ranges_; }

 private:
  static constexpr size_t kLinear = 4;  // up to here, looking at every range beats the index

  Range<T> hull_;  // from the first range to the last
  bool is_one_range_ = false;
  std::vector<Range<T>> ranges_;
  SortedIndex<T> index_;
};

using PortRange = Range<uint16_t>;
using PortSet = RangeSet<uint16_t>;

struct AddressSet {
  RangeSet<Ipv4::Number> v4;
  RangeSet<Ipv6::Number> v6;

  template <class Ip>
  const RangeSet<typename Ip::Number>& of() const {
    if constexpr (Ip::kFamily == Family::ipv4) {
      return v4;
    } else {
      return v6;
    }
  }

  bool contains(Ipv4 address) const { return v4.contains(address.number()); }
  bool contains(Ipv6 address) const { return v6.contains(address.number()); }
  bool contains(const Address& address) const {
    return visit_address(address, [this](auto ip) { return contains(ip); });
  }
  bool empty() const { return v4.empty() && v6.empty(); }
  bool operator==(const AddressSet&) const = default;
};

}  // namespace cuckoowall
