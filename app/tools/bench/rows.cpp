#include "app/tools/bench/rows.h"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>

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
  return static_cast<double>(Pipeline::bytes_needed(policy)) /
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

}  // namespace cuckoowall::bench
