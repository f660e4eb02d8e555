#include "config/text_file.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <bit>
#include <cerrno>
#include <optional>
#include <string_view>
#include <system_error>

namespace cuckoowall {
namespace {

using namespace std::string_view_literals;

[[noreturn]] void throw_unreadable() {
  throw FileError("cannot be read: " + std::generic_category().message(errno));
}

class InputFile {
 public:
  // Without O_NONBLOCK, opening a pipe that nobody writes to would wait for ever.
  explicit InputFile(const std::filesystem::path& file)
      : descriptor_(open(file.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY)) {
    if (descriptor_ < 0) throw_unreadable();
    fcntl(descriptor_, F_SETFL, 0);
  }
  InputFile(const InputFile&) = delete;
  InputFile& operator=(const InputFile&) = delete;
  ~InputFile() { close(descriptor_); }

  // Returns false at the end of the file.
  bool append_to(std::string& bytes) const {
    std::array<char, 65536> block;
    const ssize_t length = TEMP_FAILURE_RETRY(read(descriptor_, block.data(), block.size()));
    if (length < 0) throw_unreadable();
    bytes.append(block.data(), static_cast<size_t>(length));
    return length != 0;
  }

 private:
  int descriptor_;
};

struct WideEncoding {
  std::string_view mark;
  size_t width;
  std::endian order;
};

constexpr WideEncoding kWideEncodings[] = {{"\xff\xfe\0\0"sv, 4, std::endian::little},
                                           {"\0\0\xfe\xff"sv, 4, std::endian::big},
                                           {"\xff\xfe", 2, std::endian::little},
                                           {"\xfe\xff", 2, std::endian::big}};

uint32_t first_unit(std::string_view bytes, const WideEncoding& encoding) {
  uint32_t unit = 0;
  for (size_t i = 0; i < encoding.width; ++i) {
    const size_t at = encoding.order == std::endian::big ? i : encoding.width - 1 - i;
    unit = unit << 8 | static_cast<uint8_t>(bytes[at]);
  }
  return unit;
}

// Without a mark, the first character tells: in these files it is always ASCII.
std::optional<WideEncoding> wide_encoding_of(std::string_view bytes) {
  for (const WideEncoding& encoding : kWideEncodings) {
    if (bytes.starts_with(encoding.mark)) return encoding;
    if (bytes.size() < encoding.width) continue;
    if (const uint32_t unit = first_unit(bytes, encoding); unit > 0 && unit < 0x80) return encoding;
  }
  return {};
}

void append_utf8(std::string& text, uint32_t code) {
  if (code > 0x10ffff) throw FileError("is not a text file");
  const int tail = (code >= 0x80) + (code >= 0x800) + (code >= 0x10000);
  constexpr uint32_t kLeads[] = {0, 0xc0, 0xe0, 0xf0};
  text += static_cast<char>(kLeads[tail] | code >> 6 * tail);
  for (int i = tail - 1; i >= 0; --i) text += static_cast<char>(0x80 | (code >> 6 * i & 0x3f));
}

std::string narrowed(std::string_view bytes, const WideEncoding& encoding) {
  if (bytes.size() % encoding.width != 0) {
    throw FileError(fmt::format(
        "starts as UTF-{} but ends in part of a character; save it as UTF-8", 8 * encoding.width));
  }
  std::string text;
  text.reserve(bytes.size() / encoding.width);
  while (!bytes.empty()) {
    uint32_t code = first_unit(bytes, encoding);
    bytes.remove_prefix(encoding.width);
    if (code >> 10 == 0x36 && !bytes.empty() && first_unit(bytes, encoding) >> 10 == 0x37) {
      code = 0x10000 + ((code & 0x3ff) << 10 | (first_unit(bytes, encoding) & 0x3ff));
      bytes.remove_prefix(encoding.width);
    }
    append_utf8(text, code);
  }
  return text;
}

}  // namespace

std::string read_bytes(const std::filesystem::path& file, size_t limit, Pipes pipes) {
  struct stat status{};
  if (stat(file.c_str(), &status) != 0) throw_unreadable();
  if (S_ISDIR(status.st_mode)) throw FileError("is a directory, not a file");
  if (!S_ISREG(status.st_mode) && !(S_ISFIFO(status.st_mode) && pipes == Pipes::accept)) {
    throw FileError("is not a regular file");
  }
  const auto check_size = [limit](size_t size) {
    if (size > limit)
      throw FileError(fmt::format("is larger than the limit of {} MiB", limit >> 20));
  };
  check_size(static_cast<size_t>(status.st_size));
  std::string bytes;
  bytes.reserve(static_cast<size_t>(status.st_size));
  for (const InputFile input(file); input.append_to(bytes);) check_size(bytes.size());
  return bytes;
}

std::string decode_text(std::string bytes) {
  if (bytes.starts_with("\x1f\x8b")) throw FileError("is compressed; unpack it with gunzip");
  if (const auto encoding = wide_encoding_of(bytes)) bytes = narrowed(bytes, *encoding);
  if (bytes.find('\0') != std::string::npos)
    throw FileError("is not a text file: it has NUL bytes");
  if (constexpr std::string_view kMark = "\ufeff"; bytes.starts_with(kMark)) {
    bytes.erase(0, kMark.size());
  }
  // Editors show these as line ends, so a comment must not reach past one.
  for (const std::string_view separator : {"\u2028"sv, "\u2029"sv}) {
    for (size_t at = 0; (at = bytes.find(separator, at)) != std::string::npos;) {
      bytes.replace(at, separator.size(), "  \n");
    }
  }
  return bytes;
}

}  // namespace cuckoowall
