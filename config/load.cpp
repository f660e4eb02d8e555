#include "config/load.h"

#include <system_error>
#include <utility>

#include "config/draft.h"
#include "config/limits.h"
#include "config/report.h"
#include "config/text.h"

namespace cuckoowall {
namespace {

Loaded refused_file(const std::filesystem::path& file, Purpose purpose, const FileError& error) {
  Report report(file, purpose);
  report.error(0, error.what());
  Loaded loaded;
  report.copy_to(loaded);
  return loaded;
}

// With no "." in it, so that "./rules.ini" and "rules.ini" give equal settings.
std::filesystem::path absolute_path(const std::filesystem::path& file) {
  std::error_code error;
  std::filesystem::path path;
  for (const std::filesystem::path& part : std::filesystem::absolute(file, error)) {
    if (part != ".") path /= part;
  }
  return error ? file : path;
}

// A pipe can be read only once: as a set file, it would be empty after a reload.
std::string read_real_set_file(const std::filesystem::path& file) {
  return read_bytes(file, kMaxSetFileBytes, Pipes::refuse);
}

enum class KeyFile : uint8_t { ignore, check };

Loaded load(std::string_view bytes, const std::filesystem::path& file, Purpose purpose,
            const SetFileReader& read_set_file, KeyFile key_file, const Config* running) {
  std::string text;
  try {
    text = decode_text(std::string(bytes));
  } catch (const FileError& error) {
    return refused_file(file, purpose, error);
  }

  Loaded loaded{.files = {absolute_path(file)}};
  Report report(file, purpose);
  Draft draft{.folder = loaded.files.front().parent_path()};
  if (read_sections(text, draft, report) && finish_interfaces(draft, report, running)) {
    finish_routes(draft, report);
    finish_networks(draft, report);
    finish_sync(draft, report);
    finish_nat(draft, report);
    finish_pool_ports(draft, report, running);
    finish_sets(draft, report, read_set_file, loaded.files);
    finish_rules(draft, report);
    finish_system(draft, report, loaded.files);
    if (key_file == KeyFile::check) check_sync_key(draft, report);
  }
  if (!report.has_errors()) {
    warn_of_dead_rules(draft, report);
    warn_of_idle_pools(draft, report);
    warn_of_unusable_ports(draft, report);
    warn_of_unreachable_limits(draft, report);
    warn_of_poor_sync(draft, report);
    loaded.whole = std::make_shared<Config>(std::move(draft.config));
    loaded.config = without_others_pools(loaded.whole);
  }
  report.copy_to(loaded);
  return loaded;
}

}  // namespace

Loaded load_config(const std::filesystem::path& file, Purpose purpose, const Config* running) {
  try {
    return load(read_bytes(file, kMaxRuleFileBytes, Pipes::accept), file, purpose,
                read_real_set_file, KeyFile::check, running);
  } catch (const FileError& error) {
    return refused_file(file, purpose, error);
  }
}

Loaded parse_config(std::string_view bytes, const std::filesystem::path& file, Purpose purpose,
                    const Config* running) {
  return parse_config(bytes, file, purpose, read_real_set_file, running);
}

Loaded parse_config(std::string_view bytes, const std::filesystem::path& file, Purpose purpose,
                    const SetFileReader& read_set_file, const Config* running) {
  return load(bytes, file, purpose, read_set_file, KeyFile::ignore, running);
}

}  // namespace cuckoowall
