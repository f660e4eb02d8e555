#pragma once

#include <cstdint>
#include <filesystem>
#include <map>
#include <string>
#include <string_view>
#include <vector>

#include "config/load.h"

namespace cuckoowall {

// Collects a rule file's errors and warnings, to give them all at once and in file order.
class Report {
 public:
  Report(const std::filesystem::path& file, Purpose purpose);

  // Lines count from 1. Line 0 stands for the whole file.
  void error(uint32_t line, std::string_view what);
  void warning(uint32_t line, std::string_view what);

  // For a fault that matters only live: `run` refuses it, `check` warns and the others ignore it.
  void live_error(uint32_t line, std::string_view what);

  // For a fault in another file, which the rule file names at `named_at`.
  void error_in(const std::filesystem::path& file, uint32_t line, uint32_t named_at,
                std::string_view what);
  void warning_in(const std::filesystem::path& file, uint32_t line, uint32_t named_at,
                  std::string_view what);

  // Advice on a file that may well be right. Only `check` shows it.
  void note(uint32_t line, std::string_view what);

  Purpose purpose() const { return purpose_; }
  bool has_errors() const { return !errors_.empty(); }

  // Whether there are so many errors that looking for more helps nobody.
  bool is_full() const;

  // Fills in the errors, warnings and notes.
  void copy_to(Loaded& loaded) const;

 private:
  using Messages = std::multimap<uint32_t, std::string>;  // by line

  static void add(Messages& messages, uint32_t line, std::string_view text);
  std::vector<std::string> in_order(const Messages& messages, std::string_view if_full) const;

  std::string file_;
  Purpose purpose_;
  Messages errors_;
  Messages warnings_;
  Messages notes_;
};

}  // namespace cuckoowall
