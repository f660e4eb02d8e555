#pragma once

#include <filesystem>

#include "app/support/file.h"

namespace cuckoowall {

// A listening Unix socket that only its owner can use. While this object lives, a lock on
// PATH.lock keeps other processes from taking the path.
class PrivateSocket {
 public:
  // Replaces a socket that nobody listens on. Throws an Error if anything else is there.
  explicit PrivateSocket(std::filesystem::path path);
  ~PrivateSocket();

  // The lock stays, also after the listener is closed.
  File take_listener() { return std::move(listener_); }

 private:
  std::filesystem::path path_;
  File lock_;
  File listener_;
};

}  // namespace cuckoowall
