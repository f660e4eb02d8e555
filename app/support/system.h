#pragma once

#include <filesystem>
#include <string_view>

namespace cuckoowall {

// Throws an Error that reads "cannot ACTION SUBJECT: " and the meaning of errno.
[[noreturn]] void fail_to(std::string_view action, std::string_view subject);

// Makes the folders that lead to `file`, or throws an Error.
void create_folder_of(const std::filesystem::path& file);

}  // namespace cuckoowall
