#include <fmt/core.h>

#include <memory>
#include <utility>

#include "config/fields.h"
#include "config/finish.h"
#include "config/limits.h"
#include "config/line.h"
#include "config/text.h"
#include "config/text_file.h"
#include "config/values.h"

namespace cuckoowall {
namespace {

// The wrong file altogether would otherwise bury the rule file's own errors.
constexpr size_t kErrorsPerSetFile = 20;

class SetFileLoader {
 public:
  SetFileLoader(Report& report, const SetFileReader& read) : report_(report), read_(read) {}

  bool is_past_limit() const { return bytes_ > kMaxSetFileBytes || entries_ > kMaxSetEntries; }

  void load(const SetDraft& set, AddressList& addresses) {
    const uint32_t named_at = set.origin.line("file");
    try {
      std::string bytes = read_(set.file);
      bytes_ += bytes.size();
      if (!is_past_limit()) add_lines(decode_text(std::move(bytes)), set, addresses);
    } catch (const FileError& error) {
      report_.error(named_at, fmt::format("file: {} {}", set.file.native(), error.what()));
    }
    if (!is_past_limit()) return;
    report_.error(named_at, fmt::format("file: the set files hold more than the limit of {} "
                                        "entries or {} MiB",
                                        format_count(kMaxSetEntries), kMaxSetFileBytes >> 20));
  }

 private:
  void add_lines(std::string_view text, const SetDraft& set, AddressList& addresses) {
    const uint32_t named_at = set.origin.line("file");
    const size_t earlier_entries = entries_;
    size_t errors = 0;
    for (uint32_t line = 1; !text.empty() && !is_past_limit(); ++line) {
      try {
        add_line(take_line(text), addresses);
      } catch (const ValueError& error) {
        const bool gives_up = ++errors > kErrorsPerSetFile;
        report_.error_in(
            set.file, line, named_at,
            gives_up ? "too many errors; the rest of this file is not checked" : error.what());
        if (gives_up) return;
      }
    }
    // It is what a failed download leaves, and a block list would stop blocking unnoticed.
    if (errors == 0 && entries_ == earlier_entries) {
      report_.warning(named_at, fmt::format("file: {} has no addresses", set.file.native()));
    }
  }

  void add_line(std::string_view line, AddressList& addresses) {
    const CommentedText list = split_comment(line);
    require_no_hidden_items(list);
    std::string_view rest = list.text;
    for (auto item = take_item(rest); !item.empty() && !is_past_limit(); item = take_item(rest)) {
      add_addresses(item, addresses);
      ++entries_;
    }
  }

  Report& report_;
  const SetFileReader& read_;
  size_t bytes_ = 0;
  size_t entries_ = 0;
};

}  // namespace

void finish_sets(Draft& draft, Report& report, const SetFileReader& read_set_file,
                 std::vector<std::filesystem::path>& files) {
  SetFileLoader loader(report, read_set_file);
  for (SetDraft& set : draft.sets) {
    AddressList addresses = set.listed;
    if (set.origin.is_set("file") && !loader.is_past_limit() && !report.is_full()) {
      loader.load(set, addresses);
      files.push_back(set.file);
    }
    draft.config.sets.push_back({set.name, std::move(set.listed).to_set(), set.file,
                                 std::make_shared<AddressSet>(std::move(addresses).to_set())});
  }
}

}  // namespace cuckoowall
