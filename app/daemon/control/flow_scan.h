#pragma once

#include <functional>
#include <span>

#include "app/daemon/control/flow_filter.h"
#include "app/daemon/control/workers.h"
#include "app/daemon/log/event_log.h"

namespace cuckoowall {

// Passes the matching flows to `take` in small batches, some of them empty, on the caller's thread.
// The policy gives their rules' names. While flows are being opened, a flow that the table moves
// meanwhile may be missed or listed twice.
using TakeFlows = std::function<void(std::span<const FlowInfo>, const Policy&)>;
void list_flows(Workers& workers, const FlowFilter& filter, const TakeFlows& take);

// Ends every matching flow that is open now, and returns how many. Two rechecks must not overlap,
// or the workers stall: this may not run beside a reload or another kill.
uint64_t kill_flows(Workers& workers, const FlowFilter& filter, EventLog& log);

// Calls `start`, which begins a recheck on every worker. Waits for those, and returns how many
// flows they ended.
uint64_t run_recheck(Workers& workers, EventLog& log, const std::function<void()>& start);

// For workers that have stopped: ends all flows, so that the log sees their mappings end.
void end_all_flows(Workers& workers, EventLog& log);

}  // namespace cuckoowall
