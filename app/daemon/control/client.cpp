#include "app/daemon/control/client.h"

#include <fmt/core.h>

#include <thread>

#include "app/support/connection.h"
#include "app/support/socket.h"

namespace cuckoowall {
namespace {

// `stats` is at once or never, and scripts poll it. The other commands take as long as they take.
constexpr std::chrono::seconds kTimeToAnswer{30};

std::string_view likely_cause(int error) {
  if (error == EACCES) return "; only the user who runs the daemon may use it";
  if (error != ENOENT && error != ECONNREFUSED) return "";
  return "; is 'cuckoowall run' running? --socket names another control socket";
}

File connect_to_daemon(const std::filesystem::path& path) {
  const SocketAddress address(path);
  File socket = address.open(SOCK_STREAM);
  const Deadline deadline = deadline_in(kTimeToAnswer);
  while (!address.connect(socket)) {
    const int error = errno;
    if (error != EAGAIN || has_passed(deadline)) {  // EAGAIN: its backlog is full
      throw Error::failed(fmt::format("cannot connect to {}: {}{}", path.native(),
                                      error_text(error), likely_cause(error)));
    }
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
  }
  return socket;
}

}  // namespace

Outcome ask_daemon(const std::filesystem::path& socket, const Request& request,
                   const std::function<void(const std::string& row)>& take) {
  Connection daemon(connect_to_daemon(socket));
  daemon.write(to_line(request));
  const Deadline deadline = request.command == "stats" ? deadline_in(kTimeToAnswer) : kNever;
  while (const std::optional<std::string> line = daemon.read_line(SIZE_MAX, deadline)) {
    if (std::optional<Outcome> outcome = parse_outcome(*line)) return *std::move(outcome);
    take(*line);
  }
  throw Error::failed(fmt::format(
      "the daemon at {} {}", socket.native(),
      has_passed(deadline) ? "does not answer" : "hung up before its answer was complete"));
}

}  // namespace cuckoowall
