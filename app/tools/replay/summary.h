#pragma once

#include <chrono>
#include <cstdint>
#include <string>
#include <vector>

#include "core/net/side.h"
#include "pipeline/counters.h"
#include "pipeline/event.h"
#include "pipeline/policy.h"

namespace cuckoowall {

struct DropCount {
  DropReason reason;
  uint64_t frames;
};

// What a replay did.
struct Summary {
  PerPort<uint64_t> received;
  PerPort<uint64_t> forwarded_to;
  uint64_t dropped = 0;
  uint64_t local = 0;
  uint64_t cut_frames = 0;
  uint64_t wrong_checksums = 0;
  std::chrono::nanoseconds duration{};  // from the first frame to the latest
  std::vector<DropCount> drops;         // those that occurred, the most frequent first
  std::vector<Event> first_mappings;
  Counters counters;

  uint64_t frames() const { return received[kInsidePort] + received[kOutsidePort]; }
  uint64_t forwarded() const { return forwarded_to[kInsidePort] + forwarded_to[kOutsidePort]; }
};

std::string summary_text(const Summary& summary, const Policy& policy);
std::string summary_json(const Summary& summary, const Policy& policy, uint64_t seed);

}  // namespace cuckoowall
