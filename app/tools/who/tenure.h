#pragma once

// Pairs a port's events into the times for which each holder had it.
//
// With state sync, each box logs its own copy of a mapping or block, so one holder has a tenure on
// each. They may start and end at different times, and that of a box which died never ends. But no
// port goes to another host until every box has let go of it, or has started anew. So one box's
// events set bounds to what another's log leaves open.

#include <optional>
#include <vector>

#include "app/tools/who/timeline.h"

namespace cuckoowall {

// One worker's end of a port may be dated this long after another worker's start of it.
inline constexpr std::chrono::seconds kWorkerSkew{1};

// One holder's time on the port, as far as the logs show it.
struct Tenure {
  Holder holder;
  const Timeline* timeline = nullptr;  // of the box that last told of it
  std::optional<Time> start;
  std::optional<Time> end;
  Time last_seen;
  bool is_unbroken = false;    // its last event gave its start, so no gap hides another holder
  Time not_before = kLongAgo;  // the port's event before it
  Time displaced = kForever;   // when another holder was first seen

  Node started_by = kNoNode;  // the `peer` of its events
  Node ended_by = kNoNode;
  Time not_after =
      kForever;  // another box gave the port to another holder, while this one was away

  // Another box ended its own copy while this one was away, as it would after a takeover.
  struct Outlived {
    Node by;
    TimeSpan span;  // from then to the end of that absence
  };
  std::optional<Outlived> outlived;

  Time reset() const { return timeline->reset_from(last_seen); }
  TimeSpan widest() const {
    return {start.value_or(not_before),
            std::min(not_after, end.value_or(std::min(displaced, reset())))};
  }

  // Whether nothing shows that this box ever carried the holder's packets.
  bool is_copy() const { return started_by != kNoNode && (!end || ended_by != kNoNode); }

  // Whether the two are on different boxes with state sync, and could not have the port at once if
  // their holders differed.
  bool is_beside(const Tenure& other) const {
    return timeline != other.timeline && timeline->is_synced() && other.timeline->is_synced() &&
           holder.remote == other.holder.remote;
  }
};

// For the events of one protocol's mappings, or of the blocks.
std::vector<Tenure> tenures_of(const std::vector<PortEvent>& events,
                               const std::vector<LogFile>& files, const Timelines& timelines);

}  // namespace cuckoowall
