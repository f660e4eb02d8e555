#pragma once

#include <functional>
#include <memory>

#include "app/dataplane/reports.h"
#include "app/dataplane/worker.h"
#include "pipeline/pipeline.h"

namespace cuckoowall {

// A worker's tables are only ever touched by its own thread, through `call`. Any thread may call
// these.
class WorkerJobs {
 public:
  // What a job may use.
  struct JobContext {
    Pipeline& pipeline;
    const WorkerStats& stats;
    std::function<void(BurstHook*)> set_hook;
  };

  virtual ~WorkerJobs() = default;

  virtual uint32_t count() const = 0;

  // Runs `job` between two of the worker's bursts, and waits for it. Packets wait too.
  virtual void call(uint32_t worker, const std::function<void(const JobContext&)>& job) = 0;

  // The rule file's, with Linux's addresses in it.
  virtual std::shared_ptr<const Policy> policy() const = 0;
};

// The workers as the control code sees them: a Dataplane, or bare pipelines in tests.
class Workers : public WorkerJobs {
 public:
  virtual uint32_t cpu_of(uint32_t worker) const = 0;
  virtual Time now() const = 0;

  // In the order of Config::in_order.
  virtual std::vector<InterfaceStats> interface_stats() = 0;
  virtual RoutingStats routing_stats() = 0;

  // The next `most` prefixes of a router, IPv4 first.
  virtual std::vector<ListedRoute> routes(const std::optional<Prefix>& after, size_t most) = 0;

  // What any worker knows, each once, by interface and address.
  virtual std::vector<KnownNeighbour> neighbours() = 0;

  // Says which public addresses the flows that are about to be restored have.
  virtual void expect_addresses(std::span<const Ipv4> addresses) = 0;

  // Puts the policy in force on every worker, or throws and changes nothing.
  virtual void reload(const std::shared_ptr<const Policy>& policy) = 0;
};

}  // namespace cuckoowall
