#pragma once

// Lines of text over a stream socket, and a server for them. The control socket and the metrics
// endpoint both use it.

#include <atomic>
#include <functional>
#include <list>
#include <optional>
#include <string>
#include <string_view>
#include <thread>

#include "app/support/error.h"
#include "app/support/file.h"

namespace cuckoowall {

class Disconnected : public Error {
 public:
  Disconnected() : Error(ExitStatus::failed, "the other end closed the connection") {}
};

// One end of a stream socket that carries lines of text. One thread reads and writes.
class Connection {
 public:
  explicit Connection(File socket) : socket_(std::move(socket)) {}

  // The next line, without its newline. Nothing if the stream ends or the deadline passes first,
  // or if the line is longer than `limit`.
  std::optional<std::string> read_line(size_t limit, Deadline deadline);

  // Whether `read_line` has met the end of the stream.
  bool has_ended() const { return has_ended_; }

  // Waits for as long as the other end takes. Throws Disconnected.
  void write(std::string_view text);

  // Throws Disconnected if the connection is closed now, or closes before the deadline.
  void wait_while_open(Deadline deadline) const;
  void require_open() const { wait_while_open(Deadline::clock::now()); }

  // Any thread may call these two.
  void hang_up() const;
  // When the current wait for the other end began, or kNever.
  Deadline waiting_since() const { return waiting_since_; }

 private:
  bool wait_for_peer(int events, Deadline deadline);

  File socket_;
  std::string received_;
  size_t consumed_ = 0;
  bool has_ended_ = false;
  std::atomic<Deadline> waiting_since_{kNever};
};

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
  bool accept_one();
  void serve_client(Client& client) const;

  File listener_;
  std::function<void(Connection&)> serve_;
  std::list<Client> clients_;  // the accepting thread's
  std::jthread thread_;
};

}  // namespace cuckoowall
