#pragma once

// Comparisons whose time follows the smaller of the two sets.

#include <algorithm>

#include "core/net/range_set.h"

namespace cuckoowall {

template <class T>
bool intersects(const RangeSet<T>& a, const RangeSet<T>& b) {
  if (a.ranges().size() > b.ranges().size()) return intersects(b, a);
  return std::ranges::any_of(a.ranges(), [&](const Range<T>& range) {
    const auto other = std::ranges::lower_bound(b.ranges(), range.first, {}, &Range<T>::last);
    return other != b.ranges().end() && other->first <= range.last;
  });
}

template <class T>
bool covers(const RangeSet<T>& outer, const RangeSet<T>& inner) {
  const auto end = inner.ranges().end();
  for (auto next = inner.ranges().begin(); next != end;) {
    const auto cover = std::ranges::lower_bound(outer.ranges(), next->last, {}, &Range<T>::last);
    if (cover == outer.ranges().end() || cover->first > next->first) return false;
    next = std::ranges::upper_bound(next, end, cover->last, {}, &Range<T>::last);
  }
  return true;
}

inline bool covers(const AddressSet& outer, const AddressSet& inner) {
  return covers(outer.v4, inner.v4) && covers(outer.v6, inner.v6);
}

}  // namespace cuckoowall
