#pragma once

#include <filesystem>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "config/config.h"

namespace cuckoowall {

// What the rules are wanted for. Running live needs settings that replay does without.
enum class Purpose : uint8_t { check, replay, run };

struct Loaded {
  std::shared_ptr<const Config> config;      // null if there are errors
  std::vector<std::string> errors;           // "FILE:LINE: what is wrong"
  std::vector<std::string> warnings;         // "FILE:LINE: warning: ..."
  std::vector<std::filesystem::path> files;  // the rule file and the set files that were read
};

Loaded load_config(const std::filesystem::path& file, Purpose purpose);

// The same for bytes already read. `file` names them in messages and locates set files.
Loaded parse_config(std::string_view bytes, const std::filesystem::path& file, Purpose purpose);

}  // namespace cuckoowall
