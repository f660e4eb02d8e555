#pragma once

// Reading a text file however it was saved. Both functions throw FileError.

#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <stdexcept>
#include <string>

namespace cuckoowall {

// Its text follows the file's name: "is a directory".
class FileError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

enum class Pipes : uint8_t { refuse, accept };

// The file's bytes. Directories, devices and files of more than `limit` bytes are refused unread.
std::string read_bytes(const std::filesystem::path& file, size_t limit, Pipes pipes);

// Turns UTF-16 and UTF-32 into UTF-8 and drops the byte-order mark. Other text is left as it is,
// so a comment may be in any code page.
std::string decode_text(std::string bytes);

}  // namespace cuckoowall
