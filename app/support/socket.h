#pragma once

// Opening sockets: IP and Unix addresses, and the two kinds of listener.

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

enum class LocalAddress : uint8_t { must_exist, may_come_later };

// Throws an Error.
File listen_on(const Endpoint& endpoint, LocalAddress local = LocalAddress::must_exist);

// The next caller of an IP listener, as a socket that never blocks. It is not open if none waits.
File accept_from(const File& listener, Endpoint& caller);

// A listening Unix socket that only its owner can use. While this object lives, a lock on
// PATH.lock keeps other processes from taking the path.
class PrivateSocket {
 public:
  // Opening NICs may take many seconds, for which clients should wait.
  enum class Owner : uint8_t { ready, starting };

  // Replaces a socket that nobody listens on. Throws an Error if anything else is there.
  explicit PrivateSocket(std::filesystem::path path, Owner owner = Owner::ready);
  ~PrivateSocket();

  // Whether the socket's owner is `starting`, and has not yet taken the listener.
  static bool is_starting(const std::filesystem::path& path);

  // The lock stays, also after the listener is closed.
  File take_listener();

 private:
  std::filesystem::path path_;
  File lock_;
  File listener_;
};

}  // namespace cuckoowall
