#include "app/support/connection.h"

#include <poll.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>

namespace cuckoowall {

std::optional<std::string> Connection::read_line(size_t limit, Deadline deadline) {
  size_t end = 0;
  while ((end = received_.find('\n', consumed_)) == std::string::npos) {
    received_.erase(0, std::exchange(consumed_, 0));
    if (received_.size() > limit || !wait_for_peer(POLLIN, deadline)) return std::nullopt;
    std::array<char, 16 << 10> chunk;
    const ssize_t count = recv(socket_.descriptor(), chunk.data(), chunk.size(), MSG_DONTWAIT);
    has_ended_ = count == 0 || (count < 0 && errno != EAGAIN);
    if (has_ended_) return std::nullopt;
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

void Connection::wait_while_open(Deadline deadline) const {
  if (poll_until(socket_, POLLHUP, deadline)) throw Disconnected();
}

void Connection::hang_up() const { shutdown(socket_.descriptor(), SHUT_RDWR); }

bool Connection::wait_for_peer(int events, Deadline deadline) {
  waiting_since_ = Deadline::clock::now();
  const bool ready = poll_until(socket_, events, deadline);
  waiting_since_ = kNever;
  return ready;
}

namespace {

// A client that has kept its thread waiting for this long has stalled.
constexpr std::chrono::milliseconds kStall{250};
constexpr std::chrono::milliseconds kRetryAccept{10};

}  // namespace

Server::Server(File listener, std::function<void(Connection&)> serve)
    : listener_(std::move(listener)),
      serve_(std::move(serve)),
      thread_([this](const std::stop_token& stop) { accept_clients(stop); }) {}

Server::~Server() {
  thread_.request_stop();
  shutdown(listener_.descriptor(), SHUT_RDWR);  // wakes the thread
}

void Server::accept_clients(const std::stop_token& stop) {
  while (poll_until(listener_, POLLIN, kNever) && !stop.stop_requested()) {
    if (!make_room() || !accept_one()) std::this_thread::sleep_for(kRetryAccept);
  }
  for (const Client& client : clients_) client.connection.hang_up();
  clients_.clear();
}

bool Server::make_room() {
  clients_.remove_if([](const Client& client) { return client.finished.load(); });
  if (clients_.size() < kMaxClients) return true;

  const auto waiting_since = [](const Client& client) { return client.connection.waiting_since(); };
  const auto slowest = std::ranges::min_element(clients_, {}, waiting_since);
  if (waiting_since(*slowest) > deadline_in(-kStall)) return false;
  clients_.erase(slowest);
  return true;
}

// False if the system is out of descriptors, memory or threads.
bool Server::accept_one() {
  File socket(accept4(listener_.descriptor(), nullptr, nullptr, SOCK_CLOEXEC));
  if (!socket.is_open()) return false;
  try {
    std::list<Client> newcomer;
    Client& client = newcomer.emplace_back(std::move(socket));
    client.thread = std::jthread([this, &client] { serve_client(client); });
    clients_.splice(clients_.end(), newcomer);
    return true;
  } catch (const std::exception&) {
    return false;
  }
}

void Server::serve_client(Client& client) const {
  try {
    serve_(client.connection);
  } catch (const Disconnected&) {  // NOLINT(bugprone-empty-catch): a client may leave at any time
  } catch (const std::exception& error) {
    warn(std::string("dropped a client: ") + error.what());
  }
  client.connection.hang_up();
  client.finished = true;
}

}  // namespace cuckoowall
