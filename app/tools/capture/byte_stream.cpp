#include "app/tools/capture/byte_stream.h"

#include <zlib.h>

#include <algorithm>
#include <cstring>
#include <new>

#include "app/support/error.h"

namespace cuckoowall {
namespace {

constexpr unsigned kReadSize = 64 << 10;

int zlib_status(gzFile file) {
  int status = Z_OK;
  gzerror(file, &status);
  return status;
}

}  // namespace

ByteStream::ByteStream(File file) : file_(gzdopen(file.descriptor(), "rb"), gzclose) {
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
  while (size != 0) size -= take(std::min<uint64_t>(size, kReadSize)).size();
}

bool ByteStream::at_end() {
  if (!peek(1).empty()) return false;
  if (zlib_status(file_.get()) == Z_BUF_ERROR) throw CaptureCutOff();
  return true;
}

uint64_t ByteStream::file_offset() const { return std::max<int64_t>(gzoffset(file_.get()), 0); }

void ByteStream::refill(size_t size) {
  if (!unread_.empty()) std::memmove(buffer_.data(), unread_.data(), unread_.size());
  if (buffer_.size() < size + kReadSize) buffer_.resize(size + kReadSize);
  unread_ = {buffer_.data(), unread_.size()};
  while (unread_.size() < size) {
    const int count = gzread(file_.get(), buffer_.data() + unread_.size(), kReadSize);
    if (count == 0) return;
    if (count < 0) {
      throw BadCapture(zlib_status(file_.get()) == Z_ERRNO ? error_text()
                                                           : "the gzip data is damaged");
    }
    unread_ = {buffer_.data(), unread_.size() + count};
  }
}

}  // namespace cuckoowall
