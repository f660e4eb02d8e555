#include "app/support/socket.h"

#include <fmt/core.h>
#include <netinet/in.h>
#include <sys/un.h>

#include "app/support/error.h"
#include "app/support/system.h"

namespace cuckoowall {

template <class Native>
void SocketAddress::assign(const Native& native) {
  store(&storage_, native);
  size_ = sizeof native;
}

SocketAddress::SocketAddress(const Endpoint& endpoint) {
  const uint16_t port = Be16::of(endpoint.port).raw;
  if (endpoint.address.family() == Family::ipv4) {
    sockaddr_in native{.sin_family = AF_INET, .sin_port = port};
    store(&native.sin_addr, endpoint.address.v4());
    assign(native);
  } else {
    sockaddr_in6 native{.sin6_family = AF_INET6, .sin6_port = port};
    store(&native.sin6_addr, endpoint.address.v6());
    assign(native);
  }
}

SocketAddress::SocketAddress(const std::filesystem::path& path) {
  sockaddr_un native{.sun_family = AF_UNIX};
  constexpr size_t kLongest = sizeof native.sun_path - 1;
  if (path.empty() || path.native().size() > kLongest) {
    throw Error::bad_input(fmt::format("a socket's path has 1 to {} bytes, but '{}' has {}",
                                       kLongest, path.native(), path.native().size()));
  }
  path.native().copy(native.sun_path, kLongest);
  assign(native);
}

File SocketAddress::open(int type) const {
  File opened(socket(storage_.ss_family, type | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  if (!opened.is_open()) fail_to("open", "a socket");
  return opened;
}

bool SocketAddress::bind(const File& socket) const {
  return ::bind(socket.descriptor(), get(), size_) == 0;
}

bool SocketAddress::connect(const File& socket) const {
  return ::connect(socket.descriptor(), get(), size_) == 0;
}

File listen_on(const Endpoint& endpoint) {
  const std::string name = to_string(endpoint);
  const SocketAddress address(endpoint);
  File listener = address.open(SOCK_STREAM);
  const int yes = 1;  // or a restart would have to wait out the last run's TIME-WAIT
  setsockopt(listener.descriptor(), SOL_SOCKET, SO_REUSEADDR, &yes, sizeof yes);
  if (!address.bind(listener) || listen(listener.descriptor(), SOMAXCONN) != 0)
    fail_to("listen on", name);
  return listener;
}

}  // namespace cuckoowall
