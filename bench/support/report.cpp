#include "bench/support/report.h"

#include <fmt/format.h>

#include <algorithm>
#include <cstdio>
#include <stdexcept>

namespace cuckoowall::bench {
namespace {

std::string cell_text(const Row& row, const std::string& name) {
  if (!row.contains(name)) return "-";
  const Row& value = row[name];
  if (value.is_string()) return value.get<std::string>();
  return value.is_number_float() ? fmt::format("{:.4g}", value.get<double>()) : value.dump();
}

std::vector<std::string> column_names(const std::vector<Row>& rows) {
  std::vector<std::string> names;
  for (const Row& row : rows) {
    for (const auto& item : row.items()) {
      if (std::ranges::find(names, item.key()) == names.end()) names.push_back(item.key());
    }
  }
  return names;
}

void flush_output() {
  if (std::fflush(stdout) != 0) throw std::runtime_error("cannot write the results");
}

}  // namespace

void Report::show(const std::string& title, const std::vector<Row>& rows) const {
  if (format_ != Format::text) return;
  std::vector<std::string> lines(rows.size() + 1);
  for (const std::string& name : column_names(rows)) {
    std::vector<std::string> cells{name};
    for (const Row& row : rows) cells.push_back(cell_text(row, name));
    const size_t width = std::ranges::max(cells, {}, &std::string::size).size();
    for (size_t i = 0; i < lines.size(); ++i) {
      lines[i] += lines[i].empty() ? fmt::format("  {:<{}}", cells[i], width)
                                   : fmt::format("  {:>{}}", cells[i], width);
    }
  }
  fmt::print("{}\n", title);
  for (const std::string& line : lines) fmt::print("{}\n", line);
  fmt::print("\n");
  flush_output();
}

void Report::record_and_show(const std::string& section, const std::string& title,
                             const std::vector<Row>& rows) {
  for (const Row& row : rows) record(section, row);
  show(title, rows);
}

void Report::finish() const {
  if (format_ == Format::json) fmt::print("{}\n", json_.dump(1));
  flush_output();
}

double rounded(double value) { return std::stod(fmt::format("{:.4g}", value)); }

}  // namespace cuckoowall::bench
