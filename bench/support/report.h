#pragma once

#include <nlohmann/json.hpp>
#include <string>
#include <vector>

namespace cuckoowall::bench {

using Row = nlohmann::ordered_json;

/// Collects results: as text tables, printed as they come, or as one JSON object at the end.
class Report {
 public:
  enum class Format { text, json };

  explicit Report(Format format) : format_(format) {}

  /// Adds a flat object to the JSON array `section`.
  void record(const std::string& section, const Row& row) { json_[section].push_back(row); }

  /// Prints flat objects as a table, with a column for each name, unless the format is JSON.
  void show(const std::string& title, const std::vector<Row>& rows) const;

  void record_and_show(const std::string& section, const std::string& title,
                       const std::vector<Row>& rows);

  void finish() const;

 private:
  Format format_;
  Row json_ = {{"rows", Row::array()}};
};

/// Four significant digits, which is more than any of these measurements has.
double rounded(double value);

}  // namespace cuckoowall::bench
