#pragma once

// The secret that boxes which share flows have in common. No Config holds it, so nothing that
// prints a Config can show it.

#include <filesystem>
#include <string>

namespace cuckoowall {

// The text of `[sync] key_file`, without what editors add: a byte-order mark, white space at either
// end, and their kind of line end. Throws FileError, whose text names the file and gives the fix,
// if it cannot be read or has fewer than 32 bytes.
std::string read_sync_key(const std::filesystem::path& file);

}  // namespace cuckoowall
