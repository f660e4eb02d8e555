#pragma once

#include <string>
#include <string_view>

#include "pipeline/types/event.h"

namespace cuckoowall {

// One JSON object and its newline.
std::string to_json_line(const Event& event);

// Whether `text` is the start of such a line, cut off before the end of its object.
bool is_torn_event(std::string_view text);

// `text` as a quoted JSON string. Bytes that are not UTF-8 become U+FFFD.
std::string json_string(std::string_view text);

// RFC 3339 in UTC, with milliseconds.
std::string to_utc_text(Time time);

}  // namespace cuckoowall
