#pragma once

#include <atomic>
#include <optional>
#include <string>
#include <string_view>

#include "app/support/deadline.h"
#include "app/support/error.h"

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

  // Waits for as long as the other end takes. Throws Disconnected.
  void write(std::string_view text);

  // Throws Disconnected if the connection is closed now, or closes before the deadline.
  void stay_until(Deadline deadline) const;
  void require_open() const { stay_until(Deadline::clock::now()); }

  // Any thread may call these two.
  void hang_up() const;
  Deadline waiting_since() const { return waiting_since_; }  // for the other end, or else kNever

 private:
  bool wait_for_peer(int events, Deadline deadline);

  File socket_;
  std::string received_;
  size_t consumed_ = 0;
  std::atomic<Deadline> waiting_since_{kNever};
};

}  // namespace cuckoowall
