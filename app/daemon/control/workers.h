#pragma once

#include <functional>
#include <memory>

#include "app/dataplane/ports/port.h"
#include "app/dataplane/worker.h"
#include "pipeline/pipeline.h"

namespace cuckoowall {

// The workers as the control code sees them: a Dataplane, or bare pipelines in tests. Any thread
// may call these. A worker's tables are only ever touched by its own thread, through `call`.
class Workers {
 public:
  // What a job may use.
  struct JobContext {
    Pipeline& pipeline;
    const WorkerStats& stats;
    std::function<void(BurstHook*)> set_hook;
  };

  virtual ~Workers() = default;

  virtual uint32_t count() const = 0;
  virtual uint32_t cpu_of(uint32_t worker) const = 0;
  virtual Time now() const = 0;
  virtual PortStats port_stats(PortId port) = 0;

  // Runs `job` between two of the worker's bursts, and waits for it. Packets wait too.
  virtual void call(uint32_t worker, const std::function<void(const JobContext&)>& job) = 0;

  virtual std::shared_ptr<const Policy> policy() const = 0;

  // Puts the policy in force on every worker, or throws and changes nothing.
  virtual void reload(const std::shared_ptr<const Policy>& policy) = 0;
};

}  // namespace cuckoowall
