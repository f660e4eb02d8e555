#include "app/tools/who/evidence.h"

#include <charconv>

#include "config/text.h"

namespace cuckoowall {

RotatedName::RotatedName(std::string_view name) : number(0) {
  for (const std::string_view ending : {".gz", ".xz", ".bz2", ".zst"}) {
    if (name.ends_with(ending)) name.remove_suffix(ending.size());
  }
  // The suffix is digits and separators, and starts with one of each.
  size_t start = name.find_last_not_of("0123456789.-_") + 1;
  while (start + 1 < name.size() && (is_digit(name[start]) || !is_digit(name[start + 1]))) ++start;
  if (start + 1 >= name.size()) start = name.size();
  stem = name.substr(0, start);

  const std::string_view suffix = name.substr(start);
  if (suffix.empty()) return;
  const bool is_count =
      suffix.front() == '.' && suffix.size() <= 5 &&
      std::from_chars(suffix.begin() + 1, suffix.end(), *number).ptr == suffix.end();
  if (!is_count) number.reset();
}

std::string as_subject(Node node) {
  return node == kNoNode ? "The box" : "Node " + std::to_string(node);
}

}  // namespace cuckoowall
