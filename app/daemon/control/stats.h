#pragma once

// The counters and gauges of a running box. One list of each kind feeds `stats`, its rates and the
// Prometheus metrics.

#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "app/daemon/control/sync_status.h"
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
  std::optional<SyncStatus> sync;
  uint64_t max_blocks = 0;  // `take_snapshot` sets these two
  uint64_t ports_withheld = 0;

  bool is_ready() const { return !sync || sync->not_ready.empty(); }
};

// Everything that `stats` and the metrics show.
struct Snapshot {
  BoxSnapshot box;
  std::vector<InterfaceStats> ports;
  std::vector<WorkerSnapshot> workers;
  std::vector<RuleSnapshot> rules;
  RoutingStats routing;

  uint64_t drops(DropReason reason) const;
};

Snapshot take_snapshot(Workers& workers, const BoxSnapshot& box);

enum class StatKind : uint8_t { counter, gauge };

// One counter or gauge: its name, and how to read it from a part of a Snapshot.
template <class Of>
struct Stat {
  const char* name;
  StatKind kind;
  uint64_t (*value)(const Of&);
  const char* help;
};

std::span<const Stat<BoxSnapshot>> box_stat_list();
std::span<const Stat<RoutingStats>> routing_stat_list();
std::span<const Stat<PortStats>> port_stat_list();
std::span<const Stat<WorkerSnapshot>> worker_stat_list();
std::span<const Stat<SyncStatus>> sync_stat_list();
std::span<const Stat<PeerStatus>> peer_stat_list();

}  // namespace cuckoowall
