#include "app/daemon/control/flow_scan.h"

#include <thread>
#include <vector>

namespace cuckoowall {
namespace {

using Visited = Pipeline::Visited;
using Visit = std::function<Visited(const FlowInfo&)>;

// One job looks at this many flows or buckets, whichever comes first.
constexpr size_t kFlowsPerJob = 512;
constexpr size_t kBucketsPerJob = 4096;
constexpr size_t kBucketsPerStep = 16;
constexpr size_t kMostFlowsPerJob = kFlowsPerJob + kBucketsPerStep * 8;

// Visits one worker's flows on that worker, a job at a time.
class Pass {
 public:
  Pass(Workers& workers, uint32_t worker) : workers_(workers), worker_(worker) {}

  bool is_finished() const { return is_finished_; }
  const Policy& policy() const { return *policy_; }  // as of the last job

  void run_job(const Visit& visit) {
    size_t flows = 0;
    const Visit counting = [&](const FlowInfo& flow) {
      ++flows;
      return visit(flow);
    };
    policy_.reset();  // here, or the worker might have to free an old policy
    workers_.call(worker_, [&](const Workers::JobContext& context) {
      policy_ = context.pipeline.policy();
      for (size_t buckets = 0; !is_finished_ && flows < kFlowsPerJob && buckets < kBucketsPerJob;
           buckets += kBucketsPerStep) {
        is_finished_ = !context.pipeline.scan(*scan_, kBucketsPerStep, counting);
      }
    });
  }

 private:
  Workers& workers_;
  uint32_t worker_;
  std::shared_ptr<Pipeline::Scan> scan_ = Pipeline::start_scan();
  std::shared_ptr<const Policy> policy_;
  bool is_finished_ = false;
};

uint64_t flows_revoked_once_settled(Workers& workers, EventLog& log) {
  uint64_t total = 0;
  for (uint32_t worker = 0; worker < workers.count(); ++worker) {
    for (bool is_rechecking = true; is_rechecking;) {
      workers.call(worker, [&](const Workers::JobContext& context) {
        is_rechecking = context.pipeline.is_rechecking();
        if (!is_rechecking) total += context.pipeline.counters().flows_revoked;
      });
      log.wait_for_room(worker);  // a recheck pauses for the log, so notice if that is stuck
      if (is_rechecking) std::this_thread::sleep_for(std::chrono::milliseconds(1));
    }
  }
  return total;
}

}  // namespace

void list_flows(Workers& workers, const FlowFilter& filter, const TakeFlows& take) {
  std::vector<FlowInfo> batch;
  batch.reserve(kMostFlowsPerJob);
  for (uint32_t worker = 0; worker < workers.count(); ++worker) {
    for (Pass pass(workers, worker); !pass.is_finished(); batch.clear()) {
      pass.run_job([&](const FlowInfo& flow) {
        if (filter.matches(flow.tuple, flow.external)) batch.push_back(flow);
        return Visited::keep;
      });
      take(batch, pass.policy());
    }
  }
}

// Not by a scan, which could miss a flow that the table moves.
uint64_t kill_flows(Workers& workers, const FlowFilter& filter, EventLog& log) {
  const std::function doomed = [filter](const FlowInfo& flow) {
    return filter.matches(flow.tuple, flow.external);
  };
  return run_recheck(workers, log, [&] {
    for (uint32_t worker = 0; worker < workers.count(); ++worker) {
      workers.call(worker,
                   [&](const Workers::JobContext& context) { context.pipeline.revoke(doomed); });
    }
  });
}

uint64_t run_recheck(Workers& workers, EventLog& log, const std::function<void()>& start) {
  const uint64_t before = flows_revoked_once_settled(workers, log);
  start();
  return flows_revoked_once_settled(workers, log) - before;
}

void end_all_flows(Workers& workers, EventLog& log) {
  for (uint32_t worker = 0; worker < workers.count(); ++worker) {
    for (Pass pass(workers, worker); !pass.is_finished();) {
      log.wait_for_room(worker);
      pass.run_job([](const FlowInfo&) { return Visited::kill; });
    }
  }
}

}  // namespace cuckoowall
