#include "app/tools/bench/cases.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>

#include "app/dataplane/dpdk/cpus.h"
#include "app/support/error.h"
#include "app/support/units.h"

namespace cuckoowall::bench {
namespace {

template <class T>
double quantile(std::vector<T>& values, double share) {
  if (values.empty()) return 0;
  const auto nth = values.begin() + std::lround(share * (values.size() - 1));
  std::nth_element(values.begin(), nth, values.end());
  return *nth;
}

}  // namespace

std::vector<Row> interleave(const std::vector<Case>& cases, size_t samples) {
  std::vector<std::vector<double>> times(cases.size());
  std::vector<std::vector<float>> bursts(cases.size());
  for (size_t sample = 0; sample < samples; ++sample) {
    for (size_t i = 0; i < cases.size(); ++i) {
      const Timing timing = cases[i].measure();
      times[i].push_back(timing.nanoseconds);
      bursts[i].insert(bursts[i].end(), timing.bursts.begin(), timing.bursts.end());
    }
  }
  std::vector<Row> rows;
  rows.reserve(cases.size());
  for (size_t i = 0; i < cases.size(); ++i) {
    rows.push_back({cases[i].name, cases[i].workers, quantile(times[i], 0.5), quantile(times[i], 0),
                    quantile(times[i], 1), quantile(bursts[i], 0.5), quantile(bursts[i], 0.999)});
  }
  return rows;
}

double bytes_per_flow(const Workload& workload) {
  const Policy policy(make_config(workload), workload.workers, Traffic::live);
  return static_cast<double>(Pipeline::memory_needs(policy).at_start()) /
         static_cast<double>(policy.config().system.max_flows);
}

std::string to_text(const Results& results) {
  std::string text = fmt::format(
      "{}, {:.0f} bytes each with its mapping\n\n{:<26}{:>8}{:>9}{:>16}{:>9}{:>11}{:>11}\n",
      count_of(results.flows, "flow"), results.bytes_per_flow, "case", "workers", "ns each",
      "range", "M/s", "burst, ns", "at 99.9%");
  for (const Row& row : results.rows) {
    text +=
        fmt::format("{:<26}{:>8}{:>9.1f}{:>16}{:>9.1f}", row.name, row.workers, row.nanoseconds,
                    fmt::format("{:.1f}-{:.1f}", row.fastest, row.slowest), 1e3 / row.nanoseconds);
    if (row.burst_median != 0)
      text += fmt::format("{:>11.0f}{:>11.0f}", row.burst_median, row.burst_tail);
    text += '\n';
  }
  return text;
}

// The names are the program's own, so they need no escaping.
std::string to_json(const Results& results) {
  std::string text = fmt::format(R"({{"flows": {}, "bytes_per_flow": {:.1f}, "rows": [)",
                                 results.flows, results.bytes_per_flow);
  for (const Row& row : results.rows) {
    text += fmt::format(
        R"({}{{"case": "{}", "workers": {}, "ns": {:.2f}, "ns_min": {:.2f}, "ns_max": {:.2f}, "mpps": {:.2f})",
        &row == results.rows.data() ? "\n  " : ",\n  ", row.name, row.workers, row.nanoseconds,
        row.fastest, row.slowest, 1e3 / row.nanoseconds);
    if (row.burst_median != 0) {
      text += fmt::format(R"(, "burst_ns_p50": {:.0f}, "burst_ns_p999": {:.0f})", row.burst_median,
                          row.burst_tail);
    }
    text += '}';
  }
  return text + "\n]}\n";
}

std::vector<uint32_t> cpus_for(uint32_t count) {
  const std::vector<uint32_t> allowed = allowed_cpus();
  if (count > allowed.size()) {
    throw Error::bad_input(fmt::format("{} workers need a CPU each to be timed, but there are {}",
                                       count, allowed.size()));
  }
  return {allowed.rbegin(), allowed.rbegin() + count};
}

Timing mean_of(uint64_t runs, const std::function<Timing()>& run) {
  Timing total;
  for (uint64_t done = 0; done < runs; ++done) {
    const Timing timing = run();
    total.nanoseconds += timing.nanoseconds / static_cast<double>(runs);
    total.bursts.insert(total.bursts.end(), timing.bursts.begin(), timing.bursts.end());
  }
  return total;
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
            const uint64_t fillings = fillings_for(flows);
            return mean_of(fillings, [&] {
              rig->expire_all();
              Timing timing = rig->run({.pattern = Pattern::opening,
                                        .span = std::chrono::milliseconds(Ticks(1)) / fillings});
              if (rig->usage().mappings != flows) {
                throw Error::failed("not every flow got a mapping");
              }
              return timing;
            });
          }};
}

std::shared_ptr<Rig> connection_rig(Workload workload) {
  workload.protocols = Protocols::tcp;
  workload.timeout = std::chrono::seconds(20);
  return std::make_shared<Rig>(workload, Arrival::steered, cpus_for(1));
}

// If the sweep fell behind, later connections would be refused or would evict, and either fails the
// run.
Case connection_case(std::string name, const std::shared_ptr<Rig>& rig) {
  const Config& config = rig->policy()->config();
  const uint64_t connections = config.system.max_flows * 3 / 4 / FakeNic::kRound * FakeNic::kRound;
  const Run lifetime{.pattern = Pattern::connections,
                     .packets = connections * kConnection.size(),
                     .span = config.timeouts.tcp_closing + Ticks(1)};
  return {std::move(name), 1, [=, lifetimes = fillings_for(config.system.max_flows)] {
            const Counters& counters = rig->pipeline(0).counters();
            if (counters.flows_created == 0) rig->run(lifetime);
            const uint64_t before = counters.flows_created;
            Timing timing = mean_of(lifetimes, [&] { return rig->run(lifetime); });
            if (counters.flows_created - before != lifetimes * connections ||
                counters.flows_evicted != 0) {
              throw Error::failed("not every connection had a flow of its own that expired");
            }
            timing.nanoseconds *= kConnection.size();
            return timing;
          }};
}

}  // namespace cuckoowall::bench
