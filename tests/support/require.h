#pragma once

#include <cstdio>
#include <cstdlib>

namespace cuckoowall {

// A fuzzer's assertion.
inline void require(bool holds, const char* claim = "see the stack") {
  if (holds) return;
  std::fprintf(stderr, "not true: %s\n", claim);
  std::abort();
}

}  // namespace cuckoowall
