#include "app/support/socket.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <netinet/in.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "app/support/error.h"
#include "app/support/file.h"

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

File listen_on(const Endpoint& endpoint, LocalAddress local) {
  const std::string name = to_string(endpoint);
  const SocketAddress address(endpoint);
  File listener = address.open(SOCK_STREAM);
  const int yes = 1;  // or a restart would have to wait out the last run's TIME-WAIT
  setsockopt(listener.descriptor(), SOL_SOCKET, SO_REUSEADDR, &yes, sizeof yes);
  if (local == LocalAddress::may_come_later)  // it holds for IPv6 too
    setsockopt(listener.descriptor(), IPPROTO_IP, IP_FREEBIND, &yes, sizeof yes);
  if (!address.bind(listener) || listen(listener.descriptor(), SOMAXCONN) != 0)
    fail_to("listen on", name);
  return listener;
}

File accept_from(const File& listener, Endpoint& caller) {
  sockaddr_in6 native{};
  socklen_t size = sizeof native;
  File socket(accept4(listener.descriptor(), reinterpret_cast<sockaddr*>(&native), &size,
                      SOCK_NONBLOCK | SOCK_CLOEXEC));
  caller = {load<Ipv6>(&native.sin6_addr), Be16{native.sin6_port}.value()};
  if (IN6_IS_ADDR_V4MAPPED(&native.sin6_addr)) caller.address = caller.address.v4();
  if (native.sin6_family == AF_INET) {
    const auto ipv4 = load<sockaddr_in>(&native);
    caller.address = load<Ipv4>(&ipv4.sin_addr);
  }
  return socket;
}

namespace {

constexpr mode_t kOwnerOnly = S_IRUSR | S_IWUSR;

Error socket_in_use(const std::filesystem::path& path) {
  return Error::failed(fmt::format(
      "{} belongs to a running instance; stop it, or set another [system] control_socket",
      path.native()));
}

// The file is never removed: two processes could then lock two files of one name.
File lock_beside(const std::filesystem::path& path) {
  const std::string name = path.native() + ".lock";
  File lock(open(name.c_str(), O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, kOwnerOnly));
  if (!lock.is_open()) fail_to("create", name);
  if (flock(lock.descriptor(), LOCK_EX | LOCK_NB) == 0) return lock;
  if (errno == EWOULDBLOCK) throw socket_in_use(path);
  fail_to("lock", name);
}

void remove_stale_socket(const std::filesystem::path& path, const SocketAddress& address) {
  struct stat status{};
  if (lstat(path.c_str(), &status) != 0) return;
  if (!S_ISSOCK(status.st_mode)) {
    throw Error::failed(fmt::format("{} is there already, and is not a socket", path.native()));
  }
  if (address.connect(address.open(SOCK_STREAM)) || errno == EAGAIN) throw socket_in_use(path);
  if (errno != ECONNREFUSED || unlink(path.c_str()) != 0) fail_to("replace", path.native());
}

}  // namespace

PrivateSocket::PrivateSocket(std::filesystem::path path, Owner owner) : path_(std::move(path)) {
  const SocketAddress address(path_);
  create_folder_of(path_);
  lock_ = lock_beside(path_);
  remove_stale_socket(path_, address);
  if (owner == Owner::starting) lock_.write_all("starting\n");

  // Linux gives the file the mode of the socket, so there is no moment when it is open to others.
  listener_ = address.open(SOCK_STREAM);
  if (fchmod(listener_.descriptor(), kOwnerOnly) != 0 || !address.bind(listener_) ||
      listen(listener_.descriptor(), SOMAXCONN) != 0) {
    fail_to("listen on", path_.native());
  }
}

PrivateSocket::~PrivateSocket() { unlink(path_.c_str()); }

// The mark is a lock file that is not empty.
bool PrivateSocket::is_starting(const std::filesystem::path& path) {
  struct stat status{};
  return stat((path.native() + ".lock").c_str(), &status) == 0 && status.st_size != 0;
}

File PrivateSocket::take_listener() {
  if (ftruncate(lock_.descriptor(), 0) != 0) fail_to("empty the lock of", path_.native());
  return std::move(listener_);
}

}  // namespace cuckoowall
