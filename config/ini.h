#pragma once

// The INI syntax: headers, keys, and values that go on over several lines.

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "config/line.h"
#include "config/report.h"

namespace cuckoowall {

struct IniValueLine : CommentedText {
  uint32_t line = 0;
};

// A "[kind name]" header, or a key with its value.
struct IniEntry {
  enum class Type : uint8_t { header, key };

  Type type = Type::key;
  uint32_t line = 0;
  std::string word;                 // the kind of section, or the key, in lower case
  std::string_view name;            // of a section
  std::vector<IniValueLine> value;  // of a key; no line of it is empty
  bool damaged = false;             // already reported: only `word` is of use
};

class IniReader {
 public:
  // Knowing the keys is what tells a forgotten '=' from the next line of a list.
  using IsKey = bool (*)(std::string_view word);

  IniReader(std::string_view text, IsKey is_key, Report& report);

  // Reports the syntax errors that it passes.
  std::optional<IniEntry> next();

 private:
  enum class Shape : uint8_t { blank, comment, disabled_key, header, key, bare };

  void advance();
  Shape shape_of(std::string_view line) const;
  std::string key_assigned_in(std::string_view comment) const;
  void read_header(IniEntry& entry) const;
  void read_key(IniEntry& entry);
  void read_value_line(IniEntry& entry, std::string_view text);
  void read_continuation(IniEntry& entry, size_t key_indent);

  std::string_view rest_;
  IsKey is_key_;
  Report& report_;

  uint32_t number_ = 0;  // this and the next three describe the current line
  std::string_view line_;
  size_t indent_ = 0;
  std::optional<Shape> shape_;  // none past the end
  bool expects_more_ = false;   // the value so far is empty, or ends with a comma or a backslash
};

}  // namespace cuckoowall
