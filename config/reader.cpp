#include <fmt/format.h>

#include <algorithm>
#include <map>
#include <string>
#include <utility>
#include <vector>

#include "config/draft.h"
#include "config/ini.h"
#include "config/limits.h"
#include "config/line.h"
#include "config/settings.h"
#include "config/text.h"
#include "config/values.h"

namespace cuckoowall {
namespace {

// Routes and pools share keys with sections that far more files have, so they come last.
const Section* first_section_with(std::string_view key) {
  const Section* found = nullptr;
  for (const Section& section : all_sections()) {
    if (section.find(key) == nullptr) continue;
    if (section.kind != SectionKind::route && section.kind != SectionKind::pool) return &section;
    if (found == nullptr) found = &section;
  }
  return found;
}

// Its name becomes a file's name, a label and an item of lists.
void check_interface_name(std::string_view name) {
  if (!is_plain_name(name)) {
    throw ValueError(name, "cannot name an interface; keep to letters, digits, '-', '_' and '.'");
  }
  if (const std::string word = lower_case(name);
      word == "any" || word == "auto" || word == "none") {
    throw ValueError(name, "is a word of the rule file; choose another name");
  }
}

std::string header_of(const Section& section, std::string_view name = "NAME") {
  if (section.naming == Section::Naming::single) return fmt::format("[{}]", section.word);
  return fmt::format("[{} {}]", section.word, name.substr(0, kMaxNameLength));
}

// Names end up in CSV files, where a spreadsheet would run one that starts with = + - or @.
void check_name(const Section& section, std::string_view name) {
  if (section.naming == Section::Naming::single) {
    if (name.empty()) return;
    throw ValueError(name, fmt::format("is a name, and {} takes none", header_of(section)));
  }
  if (name.empty()) throw ValueError("this section needs a name: " + header_of(section));
  if (name.size() > kMaxNameLength) {
    throw ValueError(name, fmt::format("is longer than the limit of {} bytes", kMaxNameLength));
  }
  const char first = name.front();
  if ((is_ascii(first) && !is_letter(first) && !is_digit(first) && first != '_') ||
      unquoted(name) != name) {
    throw ValueError(name, "must start with a letter or digit, and not end with a comma");
  }
  if (section.kind == SectionKind::interface) check_interface_name(name);
  std::string_view list = name;
  if (section.kind == SectionKind::set &&
      (take_item(list) != name || name.find_first_of(" #;=\\") != std::string_view::npos)) {
    throw ValueError(name, "could not be used in a list; keep to letters, digits, '-' and '_'");
  }
}

class SectionReader {
 public:
  SectionReader(Draft& draft, Report& report) : draft_(draft), report_(report) {}

  // Returns false if the file is past a limit.
  bool open(const IniEntry& header);
  void assign(const IniEntry& entry);
  void close();

 private:
  using State = Origin::State;

  const Section* identify(const IniEntry& header);
  Origin& add_origin(std::string_view name);
  void report_unknown_key(const IniEntry& entry);
  State read_single(const Setting& setting, const IniEntry& entry);
  State read_list(const Setting& setting, const IniEntry& entry);

  // Runs `read`, and reports what it throws.
  template <class Read>
  bool attempt(std::string_view key, uint32_t line, Read read) {
    try {
      draft_.line = line;
      read();
      return true;
    } catch (const ValueError& error) {
      report_.error(line, fmt::format("{}: {}", key, error.what()));
      return false;
    }
  }

  Draft& draft_;
  Report& report_;
  bool seen_header_ = false;
  const Section* section_ = nullptr;  // null while keys are being skipped
  std::string header_;
  Origin* origin_ = nullptr;
  std::map<SectionKind, std::map<std::string, uint32_t>> header_lines_;
};

// A misspelt section is read as the one that it resembles, so that nothing seems to be missing.
const Section* SectionReader::identify(const IniEntry& header) {
  const auto sections = all_sections();
  const auto known = std::ranges::find(sections, header.word, &Section::word);
  if (known != sections.end()) {
    if (!header.damaged)
      attempt(header.word, header.line, [&] { check_name(*known, header.name); });
    return &*known;
  }
  std::vector<std::string_view> words;
  for (const Section& section : sections) words.push_back(section.word);
  if (!header.damaged) {
    report_.error(header.line, fmt::format("unknown section {}{}", in_quotes(header.word),
                                           suggest(header.word, words)));
  }
  const auto meant = std::ranges::find(sections, closest_word(header.word, words), &Section::word);
  return meant == sections.end() ? nullptr : &*meant;
}

bool SectionReader::open(const IniEntry& header) {
  seen_header_ = true;
  section_ = identify(header);
  if (section_ == nullptr) return true;
  const bool is_named = section_->naming == Section::Naming::named;
  header_ = header_of(*section_, header.name);

  // [inside] is [interface inside].
  const std::string_view name = is_named ? header.name : section_->word;
  auto& lines = header_lines_[section_->is_interface() ? SectionKind::interface : section_->kind];
  const auto [first, is_new] = lines.emplace(lower_case(name), header.line);
  if (!is_new && header.word == section_->word && !(is_named && header.name.empty())) {
    report_.error(header.line, fmt::format("{} is already on line {}; {}", header_, first->second,
                                           is_named ? "rename one" : "merge the two"));
  }
  if (lines.size() > kMaxNamedSections) {
    report_.error(header.line, fmt::format("more than the limit of {} [{}] sections",
                                           kMaxNamedSections, section_->word));
    return false;
  }
  origin_ = &add_origin(name);
  if (!origin_->exists()) *origin_ = Origin(header.line);
  return true;
}

Origin& SectionReader::add_origin(std::string_view name) {
  const auto add = [name](auto& drafts) -> Origin& {
    drafts.emplace_back().name = name;
    return drafts.back().origin;
  };
  switch (section_->kind) {
    case SectionKind::system: return draft_.origins.system;
    case SectionKind::inside:
    case SectionKind::outside:
    case SectionKind::interface: return add(draft_.interfaces);
    case SectionKind::route: return add(draft_.routes);
    case SectionKind::pool: return add(draft_.pools);
    case SectionKind::nat: return draft_.origins.nat;
    case SectionKind::nat64: return draft_.origins.nat64;
    case SectionKind::forward: return add(draft_.forwards);
    case SectionKind::static_nat: return add(draft_.statics);
    case SectionKind::firewall: return draft_.origins.firewall;
    case SectionKind::set: return add(draft_.sets);
    case SectionKind::rule: return add(draft_.rules);
    case SectionKind::timeouts: return draft_.origins.timeouts;
    case SectionKind::log: return draft_.origins.log;
    case SectionKind::sync: return draft_.origins.sync;
    case SectionKind::metrics: break;
  }
  return draft_.origins.metrics;
}

void SectionReader::close() {
  if (section_ == nullptr) return;
  for (const Setting& setting : section_->settings) {
    if (!setting.has(Setting::required) || origin_->find(setting.key) != nullptr) continue;
    report_.error(origin_->line(), fmt::format("{} needs '{} = ...'", header_, setting.key));
    origin_->record({setting.key, origin_->line(), State::faulty});
  }
}

void SectionReader::assign(const IniEntry& entry) {
  if (!std::exchange(seen_header_, true) && !entry.damaged) {
    const Section* home = first_section_with(entry.word);
    report_.error(entry.line,
                  fmt::format("{} comes before any section; put {} above it", in_quotes(entry.word),
                              home != nullptr ? header_of(*home) : "a [section]"));
  }
  if (section_ == nullptr) return;
  const Setting* setting = section_->find(entry.word);
  if (setting == nullptr) return report_unknown_key(entry);

  const bool is_list = setting->shape == Setting::Shape::list;
  const Origin::Key* earlier = origin_->find(setting->key);
  State state = State::faulty;
  if (earlier != nullptr && earlier->state != State::misspelt) {
    report_.error(entry.line,
                  fmt::format("duplicate key: {} is already set on line {}; {}", setting->key,
                              earlier->line, is_list ? "make one list, with commas" : "keep one"));
  } else if (!entry.damaged) {
    state = is_list ? read_list(*setting, entry) : read_single(*setting, entry);
  }
  origin_->record({setting->key, entry.line, state});
}

void SectionReader::report_unknown_key(const IniEntry& entry) {
  std::vector<std::string_view> keys;
  for (const Setting& setting : section_->settings) keys.push_back(setting.key);
  const std::string_view meant = closest_word(entry.word, keys);
  if (!meant.empty() && origin_->find(meant) == nullptr) {
    origin_->record({meant, entry.line, State::misspelt});
  }
  if (entry.damaged) return;
  const Section* home = meant.empty() ? first_section_with(entry.word) : nullptr;
  report_.error(entry.line, fmt::format("unknown key {} in {}{}", in_quotes(entry.word), header_,
                                        home != nullptr ? "; it belongs in " + header_of(*home)
                                                        : suggest(entry.word, keys)));
}

[[noreturn]] void throw_empty_value(const Setting& setting) {
  if (setting.has(Setting::required)) throw ValueError("the value is empty; give one");
  throw ValueError(fmt::format("the value is empty; give one, or {}",
                               setting.unset.empty() ? "remove the line for the default"
                                                     : fmt::format("write {}", setting.unset)));
}

Origin::State SectionReader::read_single(const Setting& setting, const IniEntry& entry) {
  State state = State::faulty;
  attempt(setting.key, entry.value.empty() ? entry.line : entry.value.back().line, [&] {
    if (entry.value.empty()) throw_empty_value(setting);
    if (entry.value.size() > 1) {
      throw ValueError(entry.value.back().text, "is a second value, and this key takes one");
    }
    const IniValueLine& line = entry.value.front();
    const std::string_view value = unquoted(line.text);
    if (setting.shape == Setting::Shape::text && line.touching && value == line.text &&
        line.comment.size() > 1 && blank_length(line.comment.substr(1)) == 0) {
      throw ValueError(line.comment,
                       "could be a comment or part of the value; put a space before it, or quote "
                       "the whole value");
    }
    if (value.empty()) throw_empty_value(setting);
    const bool is_unset = lower_case(value) == setting.unset;
    if (!is_unset) setting.parse(draft_, value);
    state = is_unset ? State::unset : State::set;
  });
  return state;
}

Origin::State SectionReader::read_list(const Setting& setting, const IniEntry& entry) {
  bool sound = true;
  bool is_unset = false;
  size_t items = 0;
  for (const IniValueLine& line : entry.value) {
    sound &= attempt(setting.key, line.line, [&] { require_no_hidden_items(line); });
    if (sound && comment_resembles_items(line)) {
      report_.warning(line.line, in_quotes(line.comment) +
                                     " is a comment, not part of the list; separate items with "
                                     "commas");
    }
    for (std::string_view rest = line.text; !rest.empty() && !report_.is_full();) {
      sound &= attempt(setting.key, line.line, [&] {
        const std::string_view item = take_item(rest);
        if (item.empty()) return;
        ++items;
        if (lower_case(item) != setting.unset) return setting.parse(draft_, item);
        is_unset = true;
      });
    }
  }
  sound = sound && attempt(setting.key, entry.line, [&] {
            if (items == 0) throw_empty_value(setting);
            if (is_unset && items > 1) throw ValueError(setting.unset, "must stand alone");
          });
  if (!sound) return State::faulty;
  return is_unset ? State::unset : State::set;
}

}  // namespace

bool read_sections(std::string_view text, Draft& draft, Report& report) {
  IniReader ini(
      text, [](std::string_view word) { return first_section_with(word) != nullptr; }, report);
  SectionReader reader(draft, report);
  while (const auto entry = ini.next()) {
    if (entry->type == IniEntry::Type::key) {
      reader.assign(*entry);
      continue;
    }
    reader.close();
    if (!reader.open(*entry)) return false;
  }
  reader.close();
  return !report.is_full();
}

}  // namespace cuckoowall
