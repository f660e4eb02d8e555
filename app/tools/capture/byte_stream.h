#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>
#include <stdexcept>
#include <vector>

#include "app/support/file.h"
#include "core/net/bytes.h"

struct gzFile_s;

namespace cuckoowall {

// What is wrong with a capture, in words that can follow its name.
struct BadCapture : std::runtime_error {
  using std::runtime_error::runtime_error;
};

// The capture ends in the middle of something.
struct CaptureCutOff : std::exception {};

// The bytes of a file or pipe, decompressed if they are gzipped. It never seeks.
class ByteStream {
 public:
  explicit ByteStream(File file);

  // The next `size` bytes, or fewer at the end. They are valid until the next call.
  ConstBytes peek(size_t size) {
    if (unread_.size() < size) refill(size);
    return unread_.first(std::min(size, unread_.size()));
  }

  // These throw CaptureCutOff where the stream ends too early.
  ConstBytes take(size_t size);
  void skip(uint64_t size);
  bool at_end();

  // How many bytes of the file itself, before decompression, have been read.
  uint64_t file_offset() const;

 private:
  void refill(size_t size);

  std::unique_ptr<gzFile_s, int (*)(gzFile_s*)> file_;
  std::vector<uint8_t> buffer_;  // grows to fit the largest piece that is asked for
  ConstBytes unread_;
};

}  // namespace cuckoowall
