#pragma once

#include <cstddef>

#ifdef __SANITIZE_THREAD__
extern "C" void AnnotateBenignRaceSized(const char* file, int line, const volatile void* start,
                                        size_t size, const char* why);
#endif

namespace cuckoowall {

// DPDK's rings and mempools order memory in ways that ThreadSanitizer cannot see, so it would
// report every buffer that changes threads. This hides just such memory from it.
inline void exempt_from_race_detection([[maybe_unused]] const void* start,
                                       [[maybe_unused]] size_t size) {
#ifdef __SANITIZE_THREAD__
  AnnotateBenignRaceSized(__FILE__, __LINE__, start, size, "ordered by DPDK");
#endif
}

}  // namespace cuckoowall
