#pragma once

// Numbers as people read them.

#include <cstdint>
#include <string>
#include <string_view>

namespace cuckoowall {

std::string with_commas(uint64_t count);   // 1,234,567
std::string format_bytes(uint64_t bytes);  // 1.2 GiB

// "1 frame", "1,200 frames".
std::string count_of(uint64_t count, std::string_view noun);

}  // namespace cuckoowall
