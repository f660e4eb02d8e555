#pragma once

#include <cstddef>

namespace cuckoowall::bench {

/// The bytes of this process that are on huge pages, transparent or reserved. The difference across
/// a table's construction shows what that table got.
size_t huge_page_bytes();

/// The bytes that can be taken without swapping or passing the control group's limit.
size_t available_bytes();

}  // namespace cuckoowall::bench
