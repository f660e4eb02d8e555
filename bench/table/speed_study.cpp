#include <cuckoopp/types.h>
#include <fmt/format.h>

#include <algorithm>
#include <map>
#include <stdexcept>

#include "bench/support/memory.h"
#include "bench/support/numbers.h"
#include "bench/table/race.h"
#include "bench/table/studies.h"

namespace cuckoowall::bench {
namespace {

// One system at one load.
struct Result {
  std::string table;
  size_t heat = 0;
  size_t bytes = 0;
  double huge_page_share = 0;
  size_t refused = 0;
  std::vector<double> insert_rates;  // One for each time that it was filled.
  std::vector<double> lookup_rates;  // One for each miss rate.
};

using ResultsByLoad = std::map<double, std::vector<Result>>;

std::vector<std::vector<System>> divide_into_heats(const SpeedPlan& plan) {
  std::vector<std::vector<System>> heats;
  size_t room = 0;
  for (const System& system : plan.systems) {
    if (system.max_load < plan.loads.front()) continue;
    const size_t bytes = system.bytes_for(plan.capacity) * plan.cores;
    if (bytes > plan.memory) {
      throw std::invalid_argument(
          fmt::format("{} needs {} MiB at this capacity, and {} MiB may be used (see --memory)",
                      system.name, bytes >> 20, plan.memory >> 20));
    }
    if (bytes > room) {
      heats.emplace_back();
      room = plan.memory;
    }
    heats.back().push_back(system);
    room -= bytes;
  }
  return heats;
}

Result& result_for(std::vector<Result>& results, const Entrant& entrant, size_t heat) {
  const auto found = std::ranges::find(results, entrant.name, &Result::table);
  if (found != results.end()) return *found;
  return results.emplace_back(
      Result{entrant.name, heat, entrant.bytes, entrant.huge_page_share, entrant.refused.size()});
}

void run_heat(const SpeedPlan& plan, const std::vector<System>& systems, size_t heat,
              ResultsByLoad& results) {
  // A small table fills in milliseconds, so it is filled several times.
  const size_t fills = std::clamp<size_t>((size_t{16} << 20) / plan.capacity, 1, 11);
  size_t bytes = 0;
  for (const System& system : systems) bytes += system.bytes_for(plan.capacity) * plan.cores;
  for (size_t pass = 1; pass <= fills; ++pass) {
    shuffle_free_pages(bytes);
    std::vector<Entrant> entrants;
    entrants.reserve(systems.size());
    for (const System& system : systems) {
      entrants.push_back(enter(system, plan.capacity, plan.cores, KeyShape::random));
    }
    for (const double load : plan.loads) {
      std::erase_if(entrants, [&](auto& each) { return system_named(each.name).max_load < load; });
      fill(entrants, load * plan.capacity);
      for (const Entrant& entrant : entrants) {
        result_for(results[load], entrant, heat).insert_rates.push_back(entrant.insert_rate());
      }
      if (pass < fills) continue;
      for (const double miss_rate : plan.miss_rates) {
        const std::vector<double> rates = race_lookups(entrants, miss_rate);
        for (size_t i = 0; i < entrants.size(); ++i) {
          result_for(results[load], entrants[i], heat).lookup_rates.push_back(rates[i]);
        }
      }
    }
  }
}

double bytes_a_slot(const SpeedPlan& plan, const Result& result) {
  return rounded(static_cast<double>(result.bytes) / plan.capacity);
}

void record_result(const SpeedPlan& plan, double load, const Result& result, Report& report) {
  const auto record = [&](Row row, double rate) {
    row.update({{"mops", rounded(rate)},
                {"capacity", plan.capacity},
                {"load", load},
                {"cores", plan.cores},
                {"heat", result.heat},
                {"refused_keys", result.refused},
                {"bytes_per_slot", bytes_a_slot(plan, result)},
                {"huge_page_share", rounded(result.huge_page_share)}});
    report.record("rows", row);
  };
  for (size_t i = 0; i < plan.miss_rates.size(); ++i) {
    record({{"table", result.table}, {"op", "lookup"}, {"miss_rate", plan.miss_rates[i]}},
           result.lookup_rates[i]);
  }
  record({{"table", result.table}, {"op", "insert"}}, median(result.insert_rates));
}

// A line of the text table: `cell(rate)` is given a function that picks the column's rate.
Row line_of(const SpeedPlan& plan, const std::string& name, auto&& cell) {
  Row line{{"table", name}};
  for (size_t i = 0; i < plan.miss_rates.size(); ++i) {
    line[fmt::format("miss {}", plan.miss_rates[i])] =
        cell([i](const Result& result) { return result.lookup_rates[i]; });
  }
  line["insert"] = cell([](const Result& result) { return median(result.insert_rates); });
  return line;
}

void show_results(const SpeedPlan& plan, double load, const std::vector<Result>& results,
                  const Report& report) {
  std::vector<Row> lines;
  for (const Result& result : results) {
    Row& line = lines.emplace_back(line_of(
        plan, result.table, [&](auto rate) { return fmt::format("{:.1f}", rate(result)); }));
    line["bytes a slot"] = bytes_a_slot(plan, result);
    line["huge pages"] = fmt::format("{:.0f}%", 100 * result.huge_page_share);
    if (result.refused != 0) line["refused keys"] = result.refused;
    if (results.back().heat > 1) line["heat"] = result.heat;
  }
  const auto ours = std::ranges::find(results, kTimedName, &Result::table);
  for (const Result& other : results) {
    if (ours == results.end() || (other.table != kRteHashName && other.table != "cuckoo++"))
      continue;
    lines.push_back(line_of(plan, fmt::format("{} / {}", ours->table, other.table), [&](auto rate) {
      return fmt::format("{:.2f}x", rate(*ours) / rate(other));
    }));
  }
  report.show(
      fmt::format("{} slots at load {} on {} core{}: millions of lookups or inserts a second",
                  format_size(plan.capacity), load, plan.cores, plan.cores > 1 ? "s" : ""),
      lines);
}

// For the lookups that all hit, and those that all miss, if the plan has them.
void report_shares(const SpeedPlan& plan, const ResultsByLoad& results, const Limit& limit,
                   Report& report) {
  std::vector<Row> rows;
  for (const auto& [load, at_load] : results) {
    for (const Result& result : at_load) {
      Row& row = rows.emplace_back(Row{{"table", result.table},
                                       {"capacity", plan.capacity},
                                       {"cores", plan.cores},
                                       {"load", load}});
      for (size_t i = 0; i < plan.miss_rates.size(); ++i) {
        if (plan.miss_rates[i] == 0) row["hits"] = rounded(result.lookup_rates[i] / limit.hits);
        if (plan.miss_rates[i] == 1) row["misses"] = rounded(result.lookup_rates[i] / limit.misses);
      }
    }
  }
  report.record_and_show("shares", "Each table's share of that limit", rows);
}

}  // namespace

void study_speed(const SpeedPlan& plan, Report& report) {
  ResultsByLoad results;
  size_t heat = 0;
  for (const auto& systems : divide_into_heats(plan)) run_heat(plan, systems, ++heat, results);
  for (const auto& [load, at_load] : results) {
    for (const Result& result : at_load) record_result(plan, load, result, report);
    show_results(plan, load, at_load, report);
  }
  const Limit limit = measure_limit(plan.capacity / 8 * cuckoopp::kCacheLine,
                                    plan.capacity * 2 * sizeof(Key), plan.cores);
  report.record_and_show("limits", "The limit: millions of lookups a second, counting only reads",
                         {{{"capacity", plan.capacity},
                           {"cores", plan.cores},
                           {"hits", rounded(limit.hits)},
                           {"misses", rounded(limit.misses)}}});
  report_shares(plan, results, limit, report);
}

}  // namespace cuckoowall::bench
