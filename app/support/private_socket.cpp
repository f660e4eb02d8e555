#include "app/support/private_socket.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "app/support/error.h"
#include "app/support/socket.h"
#include "app/support/system.h"

namespace cuckoowall {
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

PrivateSocket::PrivateSocket(std::filesystem::path path) : path_(std::move(path)) {
  const SocketAddress address(path_);
  create_folder_of(path_);
  lock_ = lock_beside(path_);
  remove_stale_socket(path_, address);

  // Linux gives the file the mode of the socket, so there is no moment when it is open to others.
  listener_ = address.open(SOCK_STREAM);
  if (fchmod(listener_.descriptor(), kOwnerOnly) != 0 || !address.bind(listener_) ||
      listen(listener_.descriptor(), SOMAXCONN) != 0) {
    fail_to("listen on", path_.native());
  }
}

PrivateSocket::~PrivateSocket() { unlink(path_.c_str()); }

}  // namespace cuckoowall
