#pragma once

#include <sys/socket.h>

#include <filesystem>

#include "app/support/file.h"
#include "core/net/address.h"

namespace cuckoowall {

class SocketAddress {
 public:
  explicit SocketAddress(const Endpoint& endpoint);
  // A Unix socket's. Throws an Error if the path is too long for one.
  explicit SocketAddress(const std::filesystem::path& path);

  // A socket of this family that never blocks. Throws an Error.
  File open(int type) const;

  // These set errno when they return false.
  bool bind(const File& socket) const;
  bool connect(const File& socket) const;

 private:
  template <class Native>
  void assign(const Native& native);
  const sockaddr* get() const { return reinterpret_cast<const sockaddr*>(&storage_); }

  sockaddr_storage storage_{};
  socklen_t size_ = 0;
};

// Throws an Error.
File listen_on(const Endpoint& endpoint);

}  // namespace cuckoowall
