#include "app/support/connection.h"

#include <poll.h>
#include <sys/socket.h>

#include <array>

namespace cuckoowall {

std::optional<std::string> Connection::read_line(size_t limit, Deadline deadline) {
  size_t end = 0;
  while ((end = received_.find('\n', consumed_)) == std::string::npos) {
    received_.erase(0, std::exchange(consumed_, 0));
    if (received_.size() > limit || !wait_for_peer(POLLIN, deadline)) return std::nullopt;
    std::array<char, 16 << 10> chunk;
    const ssize_t count = recv(socket_.descriptor(), chunk.data(), chunk.size(), MSG_DONTWAIT);
    if (count == 0 || (count < 0 && errno != EAGAIN)) return std::nullopt;
    if (count > 0) received_.append(chunk.data(), count);
  }
  const size_t start = std::exchange(consumed_, end + 1);
  if (end - start > limit) return std::nullopt;
  return received_.substr(start, end - start);
}

void Connection::write(std::string_view text) {
  while (!text.empty()) {
    const ssize_t count =
        send(socket_.descriptor(), text.data(), text.size(), MSG_DONTWAIT | MSG_NOSIGNAL);
    if (count >= 0) {
      text.remove_prefix(count);
    } else if (errno == EAGAIN) {
      wait_for_peer(POLLOUT, kNever);
    } else {
      throw Disconnected();
    }
  }
}

void Connection::stay_until(Deadline deadline) const {
  if (poll_until(socket_, POLLHUP, deadline)) throw Disconnected();
}

void Connection::hang_up() const { shutdown(socket_.descriptor(), SHUT_RDWR); }

bool Connection::wait_for_peer(int events, Deadline deadline) {
  waiting_since_ = Deadline::clock::now();
  const bool ready = poll_until(socket_, events, deadline);
  waiting_since_ = kNever;
  return ready;
}

}  // namespace cuckoowall
