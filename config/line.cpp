#include "config/line.h"

#include <algorithm>

#include "config/text.h"
#include "config/values.h"

namespace cuckoowall {
namespace {

struct Quotes {
  std::string_view open;
  std::string_view close;
};

constexpr Quotes kQuotes[] = {{"\"", "\""}, {"'", "'"}, {"\u201c", "\u201d"}, {"\u2018", "\u2019"}};

// Most characters are these, and a set file has millions.
bool is_plain(char c) { return is_digit(c) || is_letter(c) || c == '.' || c == ':' || c == '/'; }

const Quotes* opening_quotes(std::string_view text) {
  for (const Quotes& quotes : kQuotes) {
    if (text.starts_with(quotes.open)) return &quotes;
  }
  return nullptr;
}

size_t separator_length(std::string_view text) {
  if (text.empty() || is_plain(text.front())) return 0;
  if (text.front() == ',') return 1;
  for (const Quotes& quotes : kQuotes) {
    if (text.starts_with(quotes.open) || text.starts_with(quotes.close)) return quotes.open.size();
  }
  return blank_length(text);
}

size_t word_end(std::string_view text, size_t at) {
  while (at < text.size() && separator_length(text.substr(at)) == 0) ++at;
  return at;
}

size_t blanks_end(std::string_view text, size_t at) {
  while (const size_t length = blank_length(text.substr(at))) at += length;
  return at;
}

bool are_joined(std::string_view left, std::string_view right) {
  constexpr std::string_view kJoiners[] = {"-", "/", "\u2013"};
  return std::ranges::any_of(kJoiners, [&](std::string_view joiner) {
    return left.ends_with(joiner) || right.starts_with(joiner);
  });
}

bool resembles_item(std::string_view text) {
  const std::string_view first = text.substr(0, text.find_first_of("-/;"));
  return first.starts_with('@') || Address::parse(first) || parse_protocol(lower_case(first)) ||
         (!first.empty() && std::ranges::all_of(first, is_digit));
}

}  // namespace

CommentedText split_comment(std::string_view line) {
  bool starts_word = true;
  for (size_t at = 0; at < line.size();) {
    const char c = line[at];
    if (is_plain(c)) {
      starts_word = false;
      ++at;
    } else if (c == '#' || c == ';') {
      const std::string_view text = trimmed(line.substr(0, at));
      return {text, line.substr(at), !text.empty() && text.end() == line.begin() + at};
    } else if (const Quotes* quotes = starts_word ? opening_quotes(line.substr(at)) : nullptr) {
      const size_t close = line.find(quotes->close, at + quotes->open.size());
      if (close == std::string_view::npos)
        throw ValueError(line.substr(at), "has no closing quote");
      at = close + quotes->close.size();
    } else {
      const size_t blank = blank_length(line.substr(at));
      starts_word = blank != 0 || c == ',';
      at += std::max<size_t>(blank, 1);
    }
  }
  return {trimmed(line)};
}

void require_printable(std::string_view text) {
  if (is_printable(text)) return;
  throw ValueError(text, "is not printable UTF-8; retype it, or save the file as UTF-8");
}

void require_no_hidden_items(const CommentedText& list) {
  if (!list.touching || !list.comment.starts_with(';')) return;
  std::string_view rest = list.comment.substr(1);
  if (!resembles_item(take_item(rest))) return;
  throw ValueError(list.comment,
                   "could be a comment or more of the list; separate items with commas, and "
                   "start a comment with #");
}

bool comment_resembles_items(const CommentedText& list) {
  if (!list.comment.starts_with(';')) return false;
  const std::string_view rest = list.comment.substr(1);
  const std::string_view first = trimmed(rest.substr(0, rest.find_first_of(",;")));
  return first.find(' ') == std::string_view::npos && resembles_item(first);
}

std::string_view unquoted(std::string_view text) {
  if (text.ends_with(',')) text = trimmed(text.substr(0, text.size() - 1));
  const Quotes* quotes = opening_quotes(text);
  if (quotes == nullptr) return text;
  const std::string_view rest = text.substr(quotes->open.size());
  const std::string_view value = rest.substr(0, rest.find(quotes->close));
  if (rest.substr(value.size()) != quotes->close) {
    throw ValueError(text, "is only partly in quotes; quote all of it");
  }
  return trimmed(value);
}

std::string quoted_if_needed(std::string_view value) {
  const auto is_safe = [](char c) { return is_plain(c) || c == '-' || c == '_'; };
  if (std::ranges::all_of(value, is_safe)) return std::string(value);
  for (const Quotes& quotes : kQuotes) {
    if (value.find(quotes.close) != std::string_view::npos) continue;
    return std::string(quotes.open).append(value).append(quotes.close);
  }
  return std::string(value);
}

std::string_view take_item(std::string_view& list) {
  while (const size_t length = separator_length(list)) list.remove_prefix(length);
  size_t end = word_end(list, 0);
  for (;;) {
    const size_t next = blanks_end(list, end);
    const std::string_view word = list.substr(next, word_end(list, next) - next);
    if (word.empty()) break;
    if (!are_joined(list.substr(0, end), word)) {
      if (!word.starts_with("255.") && !word.starts_with("0.0.")) break;
      list = {};
      throw ValueError(word, "looks like a netmask; write a prefix such as 10.0.0.0/8");
    }
    end = next + word.size();
  }
  const std::string_view item = list.substr(0, end);
  list.remove_prefix(end);
  return item;
}

}  // namespace cuckoowall
