#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <sstream>

#include "app/support/command_line.h"
#include "app/tools/bench/cases.h"
#include "bench/pipeline/suite.h"

namespace cuckoowall::bench {
namespace {

// One case's time over another's.
struct Ratio {
  std::string_view meaning;
  std::string_view time;
  std::string_view over;
};

constexpr std::array kRatios{
    Ratio{"An established packet, in rte_hash lookups", "established", "rte_hash-lookup"},
    Ratio{"A new flow, in rte_hash inserts", "new-flow", "rte_hash-insert"},
    Ratio{"A new flow at 10,000 rules, over one at 10", "new-flow-10000-rules", "new-flow"},
    Ratio{"A new flow with port blocks, over one without", "new-flow-port-blocks", "new-flow"},
    Ratio{"An unsolicited packet, over an established one", "unsolicited", "established"},
    Ratio{"A packet with a million routes, over one without", "established-routed", "established"},
    Ratio{"A NAT64 packet, over a NAT44 one", "established-nat64", "established"},
    Ratio{"Two workers' rate with RSS, over two processes'", "two-processes",
          "two-workers-steered"},
    Ratio{"Two workers' rate without RSS, over one's", "established", "two-workers-handing-off"}};

// Those whose two cases were both run.
std::string ratios_text(const std::vector<Row>& rows) {
  std::string text;
  for (const Ratio& ratio : kRatios) {
    const auto time = std::ranges::find(rows, ratio.time, &Row::name);
    const auto over = std::ranges::find(rows, ratio.over, &Row::name);
    if (time == rows.end() || over == rows.end()) continue;
    text += fmt::format("{:<52}{:>6.2f}\n", ratio.meaning, time->nanoseconds / over->nanoseconds);
  }
  return text.empty() ? text : '\n' + text;
}

class PipelineBenchmark : public Command {
 public:
  const char* name() const override { return "pipeline"; }
  const char* summary() const override { return "Time the packet path beside rte_hash"; }

  void declare(Arguments& arguments) override {
    arguments.number("--flows", {kLeastFlows, kMostFlows}, flows_,
                     "Flows in the table (default: 1M)");
    arguments.text("--cases", "A,B", cases_, "Only these cases");
    arguments.number("--samples", {1, 99}, samples_, "Samples of each case (default: 5)");
    arguments.flag("--json", json_, "Print JSON");
  }

  void run(Verbosity /*verbosity*/) override {
    Workload workload;
    workload.flows = flows_.value_or(workload.flows);
    std::vector<std::string> names;
    std::istringstream list(cases_.value_or(""));
    for (std::string word; std::getline(list, word, ',');) names.push_back(word);
    const Results results{workload.flows, bytes_per_flow(workload),
                          run_suite(workload, names, samples_.value_or(5))};
    fmt::print("{}", json_ ? to_json(results) : to_text(results) + ratios_text(results.rows));
  }

 private:
  std::optional<uint64_t> flows_;
  std::optional<uint64_t> samples_;
  std::optional<std::string> cases_;
  bool json_ = false;
};

}  // namespace
}  // namespace cuckoowall::bench

int main(int argc, char** argv) {
  cuckoowall::bench::PipelineBenchmark benchmark;
  return cuckoowall::run_alone(benchmark, "scripts/bench", {argv + 1, argv + argc});
}
