#include "app/daemon/control/snapshot.h"

#include <map>

namespace cuckoowall {
namespace {

// Sums by name: a forward has an id for each protocol, and a reload may come between two jobs.
class RuleTotals {
 public:
  explicit RuleTotals(const Policy& current) {
    for (RuleId id = 0; id < current.rule_count(); ++id) {
      if (!positions_.try_emplace(key_of(current, id), rules_.size()).second) continue;
      rules_.push_back(
          {std::string(current.rule_name(id)), current.is_forward(id) ? "forward" : "rule"});
    }
  }

  void add(const Policy& policy, const Counters& counters) {
    for (RuleId id = 0; id < policy.rule_count(); ++id) {
      const auto found = positions_.find(key_of(policy, id));
      if (found != positions_.end()) rules_[found->second].hits += counters.rule_hits[id];
    }
  }

  std::vector<RuleSnapshot> take() { return std::move(rules_); }

 private:
  using Key = std::pair<bool, std::string_view>;

  static Key key_of(const Policy& policy, RuleId id) {
    return {policy.is_forward(id), policy.rule_name(id)};
  }

  std::map<Key, size_t> positions_;
  std::vector<RuleSnapshot> rules_;
};

}  // namespace

uint64_t Snapshot::drops(DropReason reason) const {
  uint64_t total = 0;
  for (const WorkerSnapshot& worker : workers) total += worker.counters[reason];
  return total;
}

Snapshot take_snapshot(Workers& workers, const BoxSnapshot& box) {
  Snapshot snapshot{.box = box};
  for (const PortId port : kPorts) snapshot.ports[port] = workers.port_stats(port);

  const std::shared_ptr<const Policy> current = workers.policy();
  RuleTotals rules(*current);
  for (uint32_t worker = 0; worker < workers.count(); ++worker) {
    WorkerSnapshot& taken = snapshot.workers.emplace_back();
    taken.cpu = workers.cpu_of(worker);
    taken.counters.rule_hits.reserve(current->rule_count());  // so the worker need not allocate
    std::shared_ptr<const Policy> policy;
    workers.call(worker, [&](const Workers::JobContext& context) {
      policy = context.pipeline.policy();
      taken.counters = context.pipeline.counters();
      taken.usage = context.pipeline.usage();
      taken.stats = context.stats;
    });
    rules.add(*policy, taken.counters);
  }
  snapshot.rules = rules.take();
  return snapshot;
}

}  // namespace cuckoowall
