#include "bench/pipeline/suite.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <optional>

#include "app/dataplane/dpdk/cpus.h"
#include "app/support/error.h"
#include "app/support/memory.h"
#include "app/tools/bench/cases.h"
#include "bench/pipeline/baselines.h"
#include "bench/pipeline/two_processes.h"
#include "bench/support/memory.h"
#include "bench/support/rte_hash_table.h"

namespace cuckoowall::bench {
namespace {

constexpr std::string_view kTwoProcesses = "two-processes";

// A listing that never ends, in jobs as large as the daemon's. The control thread takes far
// longer than 32 polls to format each job's flows.
std::function<void(Worker&)> endless_listing() {
  return [scan = Pipeline::start_scan(), listed = std::vector<FlowInfo>(),
          polls = 0U](Worker& worker) mutable {
    constexpr size_t kBuckets = 80;  // a little over 512 flows
    if (++polls % 32 != 0) return;
    listed.clear();
    const bool more = worker.pipeline().scan(*scan, kBuckets, [&](const FlowInfo& flow) {
      listed.push_back(flow);
      return Pipeline::Visited::keep;
    });
    if (!more) scan = Pipeline::start_scan();
  };
}

// One reload at the start of each sample. Preparing it is the control thread's work, and like the
// daemon it first lets the last one finish.
Case reload_case(std::string name, const Workload& workload) {
  const auto rig = established_rig(workload);
  return {std::move(name), 1, [rig] {
            Pipeline& pipeline = rig->pipeline(0);
            while (pipeline.is_rechecking()) pipeline.process({}, {});
            auto reload = pipeline.prepare(rig->policy());
            auto apply_once = [&, applied = false](Worker& worker) mutable {
              if (!std::exchange(applied, true)) worker.pipeline().apply(*reload);
            };
            return rig->run({.packets = kSamplePackets, .between_polls = apply_once});
          }};
}

// A flow lives for its timeout and, on average, half a tick until its timer ends and half a tick
// until the sweep comes. The table has room for the ups and downs.
Case churn_case(std::string name, Workload workload) {
  workload.timeout = std::chrono::seconds(20);
  const auto rig = std::make_shared<Rig>(workload, Arrival::steered, cpus_for(1));
  const Run lifetime{.pattern = Pattern::churning,
                     .packets = workload.flows * 9 / 10,
                     .span = workload.timeout + Ticks(1)};
  rig->run(lifetime);
  return {std::move(name), 1, [=] { return rig->run(lifetime); }};
}

// The flood first fills the table. Then at a plain forward each SYN evicts an earlier one, and at a
// proxied forward none may leave anything behind.
Case syn_flood_case(std::string name, Workload workload, Service service) {
  workload.service = service;
  const auto rig = std::make_shared<Rig>(workload, Arrival::steered, cpus_for(1));
  rig->run({.pattern = Pattern::syn_flood});
  return {std::move(name), 1, [=] {
            const Counters& counters = rig->pipeline(0).counters();
            const uint64_t before = counters.flows_evicted;
            Timing timing = rig->run({.pattern = Pattern::syn_flood, .packets = kSamplePackets});
            if (service == Service::proxied ? counters.flows_created != 0
                                            : counters.flows_evicted - before != kSamplePackets) {
              throw Error::failed("the flood's SYNs did not open and evict the flows they should");
            }
            return timing;
          }};
}

class Suite {
 public:
  using Maker = std::function<Case(const std::string&)>;

  explicit Suite(const Workload& workload) : workload_(workload) {}

  std::optional<TwoProcesses> two_processes;

  std::vector<std::pair<std::string_view, Maker>> makers() {
    const auto on_main = [this](const Run& run) -> Maker {
      return [this, run](const std::string& name) {
        if (!main_) main_ = established_rig(workload_);
        return traffic_case(name, main_, run);
      };
    };
    const auto on_own = [](const Workload& workload, Pattern pattern,
                           Arrival arrival = {}) -> Maker {
      return [=](const std::string& name) {
        return traffic_case(name, established_rig(workload, arrival), {pattern});
      };
    };
    // UDP, since TCP cannot go one way for long.
    const auto one_way = [this](std::shared_ptr<Rig>& rig, bool nat64, Pattern pattern) -> Maker {
      return [this, &rig, nat64, pattern](const std::string& name) {
        if (!rig)
          rig = established_rig(
              {.flows = workload_.flows, .protocols = Protocols::udp, .nat64 = nat64});
        return traffic_case(name, rig, {pattern});
      };
    };
    const auto new_flows = [](const Workload& workload) -> Maker {
      return [=](const std::string& name) { return new_flow_case(name, workload); };
    };
    const uint64_t flows = workload_.flows;
    return {
        {"established", on_main({Pattern::established})},
        {"established-routed", on_own({.flows = flows, .routes = 1'000'000}, Pattern::established)},
        {"rte_hash-lookup", [&](const auto&) { return rte_hash_lookup_case(workload_); }},
        {"outbound-udp", one_way(udp_, false, Pattern::outbound)},
        {"inbound-udp", one_way(udp_, false, Pattern::inbound)},
        {"established-nat64", on_own({.flows = flows, .nat64 = true}, Pattern::established)},
        {"outbound-udp-nat64", one_way(udp_nat64_, true, Pattern::outbound)},
        {"inbound-udp-nat64", one_way(udp_nat64_, true, Pattern::inbound)},
        {"established-ipv6",
         on_own({.flows = flows, .family = Family::ipv6}, Pattern::established)},
        {"established-imix", on_main({Pattern::imix})},
        {"unsolicited", on_main({Pattern::unsolicited})},
        {"established-and-flood", on_main({Pattern::mixed})},
        {"syn-flood-forward",
         [&](const auto& name) { return syn_flood_case(name, workload_, Service::forwarded); }},
        {"syn-flood-proxied",
         [&](const auto& name) { return syn_flood_case(name, workload_, Service::proxied); }},
        {"new-flow", new_flows(workload_)},
        {"new-flow-port-limit", new_flows({.flows = flows, .ports = HostPorts::limited})},
        {"new-flow-port-blocks", new_flows({.flows = flows, .ports = HostPorts::in_blocks})},
        {"new-flow-10000-rules", new_flows({.flows = flows, .rules = 10'000})},
        {"rte_hash-insert", [&](const auto&) { return rte_hash_insert_case(workload_); }},
        {"churn", [&](const auto& name) { return churn_case(name, workload_); }},
        {"connection",
         [&](const auto& name) { return connection_case(name, connection_rig(workload_)); }},
        {"while-listing", on_main({.between_polls = endless_listing()})},
        {"while-reloading", [&](const auto& name) { return reload_case(name, workload_); }},
        {"empty-pipeline",
         [&](const auto& name) {
           return traffic_case(name, established_rig({kLeastFlows}),
                               {.instead_of_pipeline = &empty_});
         }},
        {"two-workers-steered", on_own({flows, 2}, Pattern::established)},
        {"two-workers-handing-off", on_own({flows, 2}, Pattern::established, Arrival::unsteered)},
        {kTwoProcesses, [&](const auto& name) {
           return Case{name, 2, [&] { return two_processes->measure(); }};
         }}};
  }

 private:
  Workload workload_;
  std::shared_ptr<Rig> main_;
  std::shared_ptr<Rig> udp_;
  std::shared_ptr<Rig> udp_nat64_;
  EmptyPipeline empty_;
};

}  // namespace

std::vector<Row> run_suite(const Workload& workload, const std::vector<std::string>& names,
                           size_t samples) {
  Suite suite(workload);
  auto makers = suite.makers();
  std::vector<std::string_view> known;
  known.reserve(makers.size());
  for (const auto& maker : makers) known.push_back(maker.first);
  for (const std::string& name : names) {
    if (std::ranges::count(known, name) == 0) {
      throw Error::bad_input(
          fmt::format("there is no case {}. There are: {}", name, fmt::join(known, ", ")));
    }
  }
  const bool one_cpu = allowed_cpus().size() < 2;
  std::erase_if(makers, [&](const auto& maker) {
    if (names.empty()) return one_cpu && maker.first.starts_with("two-");
    return std::ranges::count(names, maker.first) == 0;
  });
  if (makers.back().first == kTwoProcesses) suite.two_processes.emplace(workload);

  start_eal();
  constexpr size_t kBytesPerFlow = 160;
  const size_t wanted = makers.size() * kBytesPerFlow * workload.flows;
  const size_t room = available_memory().value_or(0) * 3 / 4;
  shuffle_free_pages(std::min(wanted, room));

  // If they do not all fit, they run in three heats, each with its baseline.
  std::vector<Row> rows;
  std::vector<Case> heat;
  const auto run_heat = [&] {
    std::ranges::move(interleave(std::exchange(heat, {}), samples), std::back_inserter(rows));
  };
  for (const auto& [name, make] : makers) {
    if (wanted > room && (name == "new-flow" || name == "while-listing")) run_heat();
    heat.push_back(make(std::string(name)));
  }
  run_heat();
  return rows;
}

}  // namespace cuckoowall::bench
