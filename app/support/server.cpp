#include "app/support/server.h"

#include <poll.h>
#include <sys/socket.h>

#include <algorithm>

namespace cuckoowall {
namespace {

// A client that has kept its thread waiting for this long has stalled.
constexpr std::chrono::milliseconds kStall{250};
constexpr std::chrono::milliseconds kRetryAdmission{10};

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
    if (!make_room() || !admit()) std::this_thread::sleep_for(kRetryAdmission);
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
bool Server::admit() {
  File socket(accept4(listener_.descriptor(), nullptr, nullptr, SOCK_CLOEXEC));
  if (!socket.is_open()) return false;
  try {
    std::list<Client> newcomer;
    Client& client = newcomer.emplace_back(std::move(socket));
    client.thread = std::jthread([this, &client] { attend(client); });
    clients_.splice(clients_.end(), newcomer);
    return true;
  } catch (const std::exception&) {
    return false;
  }
}

void Server::attend(Client& client) const {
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
