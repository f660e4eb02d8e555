#pragma once

#include "app/daemon/control/workers.h"
#include "app/dataplane/dataplane.h"

namespace cuckoowall {

class LiveWorkers final : public Workers {
 public:
  explicit LiveWorkers(Dataplane& dataplane) : dataplane_(dataplane) {}

  uint32_t count() const override { return dataplane_.workers(); }
  uint32_t cpu_of(uint32_t worker) const override { return dataplane_.cpu_of(worker); }
  Time now() const override { return dataplane_.now(); }
  PortStats port_stats(PortId port) override { return dataplane_.port_stats(port); }
  std::shared_ptr<const Policy> policy() const override { return dataplane_.policy(); }
  void reload(const std::shared_ptr<const Policy>& policy) override { dataplane_.reload(policy); }

  void call(uint32_t worker, const std::function<void(const JobContext&)>& job) override {
    dataplane_.call(worker, [&job](Worker& self) {
      job({self.pipeline(), self.stats(), [&self](BurstHook* hook) { self.set_hook(hook); }});
    });
  }

 private:
  Dataplane& dataplane_;
};

}  // namespace cuckoowall
