#include "app/tools/bench/cases.h"

#include <fmt/core.h>

#include "app/dataplane/affinity.h"
#include "app/support/error.h"

namespace cuckoowall::bench {

std::vector<uint32_t> cpus_for(uint32_t count) {
  const std::vector<uint32_t> allowed = allowed_cpus();
  if (count > allowed.size()) {
    throw Error::bad_input(fmt::format("{} workers need a CPU each to be timed, but there are {}",
                                       count, allowed.size()));
  }
  return {allowed.rbegin(), allowed.rbegin() + count};
}

std::shared_ptr<Rig> established_rig(const Workload& workload, Arrival arrival) {
  auto rig = std::make_shared<Rig>(workload, arrival, cpus_for(workload.workers));
  rig->establish();
  return rig;
}

Case traffic_case(std::string name, const std::shared_ptr<Rig>& rig, Run run) {
  run.packets = kSamplePackets;
  return {std::move(name), rig->policy()->steering().workers(), [rig, run] {
            Run warm_up = run;
            warm_up.packets /= 8;
            warm_up.span = {};
            rig->run(warm_up);
            return rig->run(run);
          }};
}

Case new_flow_case(std::string name, const Workload& workload) {
  const auto rig = std::make_shared<Rig>(workload, Arrival::steered, cpus_for(workload.workers));
  return {std::move(name), workload.workers, [rig, flows = workload.flows] {
            Timing total;
            const uint64_t fillings = fillings_for(flows);
            for (uint64_t filling = 0; filling < fillings; ++filling) {
              rig->empty();
              const Timing timing =
                  rig->run({.pattern = Pattern::opening,
                            .span = std::chrono::milliseconds(Ticks(1)) / fillings});
              if (rig->usage().mappings != flows)
                throw Error::failed("not every flow got a mapping");
              total.nanoseconds += timing.nanoseconds / static_cast<double>(fillings);
              total.bursts.insert(total.bursts.end(), timing.bursts.begin(), timing.bursts.end());
            }
            return total;
          }};
}

}  // namespace cuckoowall::bench
