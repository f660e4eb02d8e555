#pragma once

#include <string>
#include <vector>

#include "app/daemon/control/workers.h"
#include "app/daemon/log/event_log.h"

namespace cuckoowall {

struct WorkerSnapshot {
  uint32_t cpu = 0;
  Counters counters;
  Usage usage;
  WorkerStats stats;
};

struct RuleSnapshot {
  std::string name;
  std::string_view section;  // "rule" or "forward"
  uint64_t hits = 0;
};

struct ReloadCounts {
  uint64_t done = 0;
  uint64_t refused = 0;
  bool last_was_refused = false;
};

struct BoxSnapshot {
  std::chrono::milliseconds uptime{};
  EventCounts events;
  ReloadCounts reloads;
};

// Everything that `stats` and the metrics show.
struct Snapshot {
  BoxSnapshot box;
  PerPort<PortStats> ports;
  std::vector<WorkerSnapshot> workers;
  std::vector<RuleSnapshot> rules;

  uint64_t drops(DropReason reason) const;
};

Snapshot take_snapshot(Workers& workers, const BoxSnapshot& box);

}  // namespace cuckoowall
