#pragma once

#include <cstdint>
#include <filesystem>
#include <optional>

namespace cuckoowall {

// The bytes that this process can still take: the least of what the kernel calls available and
// what each control group above the process has left. `root` is where /proc and /sys are found.
std::optional<uint64_t> available_memory(const std::filesystem::path& root = "/");

// The same if nothing else were running.
std::optional<uint64_t> total_memory(const std::filesystem::path& root = "/");

// The bytes in reserved huge pages of the default size that nobody uses.
uint64_t free_hugepage_memory(const std::filesystem::path& root = "/");

// What flow tables may take now: available memory and those huge pages.
std::optional<uint64_t> room_for_tables();

}  // namespace cuckoowall
