#pragma once

// Numbers as people type and read them.

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace cuckoowall {

// Decimal digits, and then perhaps K, M or G, which are powers of two.
std::optional<uint64_t> parse_count(std::string_view text);

std::string format_count(uint64_t count);  // 1,234,567
std::string format_bytes(uint64_t bytes);  // 1.2 GiB

// "1 frame", "1,200 frames".
std::string count_of(uint64_t count, std::string_view noun);

}  // namespace cuckoowall
