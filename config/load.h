#pragma once

#include <filesystem>
#include <functional>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "config/config.h"

namespace cuckoowall {

// What the rules are wanted for. Running live needs settings that replay does without.
enum class Purpose : uint8_t { check, replay, run, who };

struct Loaded {
  std::shared_ptr<const Config> config;      // null if there are errors
  std::shared_ptr<const Config> whole;       // the same with the pools that only other boxes hold
  std::vector<std::string> errors;           // "FILE:LINE: what is wrong"
  std::vector<std::string> warnings;         // "FILE:LINE: warning: ..."
  std::vector<std::string> notes;            // "FILE:LINE: note: ...", for `check` to show
  std::vector<std::filesystem::path> files;  // the rule file and the set files that were read
};

// For a reload, `running` is the Config in force, whose interfaces keep their numbers. Only this
// function looks at `[sync] key_file`, and only for `check` and `run`.
Loaded load_config(const std::filesystem::path& file, Purpose purpose,
                   const Config* running = nullptr);

// The same for bytes already read. `file` names them in messages and locates set files.
Loaded parse_config(std::string_view bytes, const std::filesystem::path& file, Purpose purpose,
                    const Config* running = nullptr);

// Gives a set file's bytes, or throws FileError.
using SetFileReader = std::function<std::string(const std::filesystem::path&)>;

// The same again, with set files that come from somewhere other than the file system.
Loaded parse_config(std::string_view bytes, const std::filesystem::path& file, Purpose purpose,
                    const SetFileReader& read_set_file, const Config* running = nullptr);

}  // namespace cuckoowall
