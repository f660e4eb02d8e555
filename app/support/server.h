#pragma once

#include <atomic>
#include <functional>
#include <list>
#include <thread>

#include "app/support/connection.h"

namespace cuckoowall {

// Serves each client of a listening socket on a thread of its own, so that none waits for another.
// When there are kMaxClients, a new one takes the place of the one that has stalled the longest.
class Server {
 public:
  static constexpr size_t kMaxClients = 64;

  // An exception from `serve` ends that connection alone.
  Server(File listener, std::function<void(Connection&)> serve);

  // Hangs up on every client, and waits for their threads.
  ~Server();

 private:
  struct Client {
    explicit Client(File socket) : connection(std::move(socket)) {}
    ~Client() { connection.hang_up(); }

    Connection connection;
    std::atomic<bool> finished = false;
    std::jthread thread;
  };

  void accept_clients(const std::stop_token& stop);
  bool make_room();
  bool admit();
  void attend(Client& client) const;

  File listener_;
  std::function<void(Connection&)> serve_;
  std::list<Client> clients_;  // the accepting thread's
  std::jthread thread_;
};

}  // namespace cuckoowall
