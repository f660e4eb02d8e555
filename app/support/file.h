#pragma once

// File descriptors, and waiting for them with a deadline.

#include <unistd.h>

#include <cerrno>
#include <chrono>
#include <filesystem>
#include <string_view>
#include <utility>

#include "app/support/error.h"

namespace cuckoowall {

// Owns a file descriptor, or holds -1.
class File {
 public:
  explicit File(int descriptor = -1) : descriptor_(descriptor) {}
  File(File&& other) noexcept : descriptor_(other.release()) {}
  File& operator=(File&& other) noexcept {
    std::swap(descriptor_, other.descriptor_);
    return *this;
  }
  ~File() {
    if (is_open()) close(descriptor_);
  }

  bool is_open() const { return descriptor_ >= 0; }
  int descriptor() const { return descriptor_; }
  int release() { return std::exchange(descriptor_, -1); }

  // Returns false, with errno set, if not everything could be written.
  bool write_all(std::string_view bytes) const {
    while (!bytes.empty()) {
      const ssize_t count = write(descriptor_, bytes.data(), bytes.size());
      if (count < 0 && errno != EINTR) return false;
      if (count > 0) bytes.remove_prefix(count);
    }
    return true;
  }

 private:
  int descriptor_;
};

// Makes the folders that lead to `file`, or throws an Error.
void create_folder_of(const std::filesystem::path& file);

using Deadline = std::chrono::steady_clock::time_point;

inline constexpr Deadline kNever = Deadline::max();

inline Deadline deadline_in(std::chrono::milliseconds time) {
  return Deadline::clock::now() + time;
}

inline bool has_passed(Deadline deadline) { return Deadline::clock::now() >= deadline; }

// Whether poll() reported one of `events`, a hang-up or an error before the deadline.
bool poll_until(const File& file, int events, Deadline deadline);

}  // namespace cuckoowall
