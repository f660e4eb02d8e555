#include "app/support/system.h"

#include <fmt/core.h>

#include "app/support/error.h"

namespace cuckoowall {

void fail_to(std::string_view action, std::string_view subject) {
  throw Error::failed(fmt::format("cannot {} {}: {}", action, subject, error_text()));
}

void create_folder_of(const std::filesystem::path& file) {
  std::error_code error;
  if (file.has_parent_path()) std::filesystem::create_directories(file.parent_path(), error);
  if (!error) return;
  throw Error::failed(
      fmt::format("cannot create the folder of {}: {}", file.native(), error.message()));
}

}  // namespace cuckoowall
