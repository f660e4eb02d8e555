#include "config/report.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "config/limits.h"
#include "config/text.h"

namespace cuckoowall {
namespace {

std::string located(std::string_view file, uint32_t line, std::string_view what) {
  return line == 0 ? fmt::format("{}: {}", file, what) : fmt::format("{}:{}: {}", file, line, what);
}

}  // namespace

Report::Report(const std::filesystem::path& file, Purpose purpose)
    : file_(file.native()), purpose_(purpose) {}

void Report::error(uint32_t line, std::string_view what) {
  add(errors_, line, located(file_, line, what));
}

void Report::warning(uint32_t line, std::string_view what) {
  add(warnings_, line, located(file_, line, fmt::format("warning: {}", what)));
}

void Report::live_error(uint32_t line, std::string_view what) {
  if (purpose_ == Purpose::run) error(line, what);
  if (purpose_ == Purpose::check) warning(line, fmt::format("`run` will refuse this: {}", what));
}

void Report::error_in(const std::filesystem::path& file, uint32_t line, uint32_t named_at,
                      std::string_view what) {
  add(errors_, named_at, located(file.native(), line, what));
}

bool Report::is_full() const { return errors_.size() == kMaxMessages; }

void Report::move_to(Loaded& loaded) {
  loaded.errors = in_order(std::move(errors_), "too many errors; the rest are not shown");
  loaded.warnings = in_order(std::move(warnings_), "warning: further warnings are not shown");
}

void Report::add(std::vector<Message>& messages, uint32_t line, std::string text) {
  if (messages.size() < kMaxMessages) messages.push_back({line, std::move(text)});
}

std::vector<std::string> Report::in_order(std::vector<Message> messages,
                                          std::string_view if_full) const {
  std::ranges::stable_sort(messages, {}, &Message::line);
  if (messages.size() == kMaxMessages) messages.push_back({0, located(file_, 0, if_full)});
  std::vector<std::string> texts;
  texts.reserve(messages.size());
  for (const Message& message : messages) texts.push_back(escaped(message.text));
  return texts;
}

}  // namespace cuckoowall
