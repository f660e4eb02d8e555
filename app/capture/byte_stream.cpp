#include "app/capture/byte_stream.h"

#include <zlib.h>

#include <algorithm>
#include <cstring>
#include <new>

#include "app/cli/error.h"

namespace cuckoowall {
namespace {

constexpr unsigned kReadSize = 128 << 10;

int zlib_status(gzFile file) {
  int status = Z_OK;
  gzerror(file, &status);
  return status;
}

}  // namespace

ByteStream::ByteStream(File file)
    : file_(gzdopen(file.descriptor(), "rb"), gzclose),
      buffer_(std::make_unique_for_overwrite<uint8_t[]>(kMaxPiece + kReadSize)),
      unread_(buffer_.get(), 0) {
  if (!file_) throw std::bad_alloc();
  file.release();
  gzbuffer(file_.get(), kReadSize / 2);  // zlib copies nothing for reads of twice its buffer
}

ConstBytes ByteStream::take(size_t size) {
  const ConstBytes bytes = peek(size);
  if (bytes.size() < size) throw CaptureCutOff();
  unread_ = unread_.subspan(size);
  return bytes;
}

void ByteStream::skip(uint64_t size) {
  while (size != 0) size -= take(std::min<uint64_t>(size, kMaxPiece)).size();
}

bool ByteStream::at_end() {
  if (!peek(1).empty()) return false;
  if (zlib_status(file_.get()) == Z_BUF_ERROR) throw CaptureCutOff();
  return true;
}

uint64_t ByteStream::file_offset() const { return std::max<int64_t>(gzoffset(file_.get()), 0); }

void ByteStream::refill(size_t size) {
  std::memmove(buffer_.get(), unread_.data(), unread_.size());
  unread_ = {buffer_.get(), unread_.size()};
  while (unread_.size() < std::min(size, kMaxPiece)) {
    const int count = gzread(file_.get(), buffer_.get() + unread_.size(), kReadSize);
    if (count == 0) return;
    if (count < 0) {
      throw BadCapture(zlib_status(file_.get()) == Z_ERRNO ? error_text()
                                                           : "the gzip data is damaged");
    }
    unread_ = {buffer_.get(), unread_.size() + count};
  }
}

}  // namespace cuckoowall
