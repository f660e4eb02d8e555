// Events as JSON lines, to a file, a FIFO or syslog.

#include <fcntl.h>
#include <fmt/format.h>
#include <poll.h>
#include <sys/stat.h>
#include <syslog.h>
#include <unistd.h>

#include <algorithm>
#include <climits>

#include "app/daemon/log/json.h"
#include "app/daemon/log/outputs.h"
#include "app/support/socket.h"

namespace cuckoowall {
namespace {

constexpr size_t kMaxBacklog = 4 << 20;
constexpr std::chrono::milliseconds kWaitForReader{5};

// A full disk may take half a line. That line stays in the backlog, and is either finished when
// there is room, or cut off again when the file is given up.
class FileLog final : public LineLog {
 public:
  using LineLog::LineLog;
  ~FileLog() override { FileLog::abandon_partial_line(); }

 private:
  bool prepare() override {
    // Someone may have made room by emptying this very file.
    if (partial_ != 0 && size() != size_with_partial_) {
      partial_ = 0;
      is_end_checked_ = false;
    }
    is_end_checked_ = is_end_checked_ || mend_end();
    return is_end_checked_;
  }

  // A pipe takes up to PIPE_BUF bytes whole or not at all, so its reader never gets half a line.
  ssize_t send(std::string_view lines) override {
    const size_t end = lines.rfind('\n', PIPE_BUF - 1) + 1;
    const ssize_t count = write(output().descriptor(), lines.data() + partial_, end - partial_);
    if (count < 0) return -1;
    const std::string_view written = lines.substr(0, partial_ + count);
    const size_t whole = written.rfind('\n') + 1;  // 0 if there is no newline
    partial_ = written.size() - whole;
    if (partial_ != 0) size_with_partial_ = size();
    return static_cast<ssize_t>(whole);
  }

  void abandon_partial_line() override {
    if (partial_ != 0 && size() == size_with_partial_) cut(partial_);
    partial_ = 0;
  }

  std::pair<dev_t, ino_t> identity() const override {
    const struct stat file = status();
    return {file.st_dev, file.st_ino};
  }

  bool is_empty_file() const override {
    const struct stat file = status();
    return S_ISREG(file.st_mode) && file.st_size == 0;
  }

  // Deals with a last line that has no newline. Half an event, as a crash leaves it, is cut off.
  // Anything else gets its newline. Returns false, with errno set, if that cannot be written.
  bool mend_end() const {
    const std::string line = unfinished_line();
    if (line.empty()) return true;
    // After a power cut, a file may end in zeros in place of its last data.
    const std::string text = line.substr(0, line.find_last_not_of('\0') + 1);
    if (!is_torn_event(text) || !cut(line.size())) return output().write_all("\n");
    warn(fmt::format("removed a torn line from the end of {}: {}", name(), json_string(text)));
    return true;
  }

  // What follows the last newline, or the end of that if it is very long.
  std::string unfinished_line() const {
    const off_t length = size();
    std::string end(std::min<off_t>(length, 64 << 10), '\0');
    const ssize_t wanted = std::ssize(end);
    if (pread(output().descriptor(), end.data(), wanted, length - wanted) != wanted) return "";
    return end.substr(end.rfind('\n') + 1);
  }

  bool cut(size_t bytes) const {
    return ftruncate(output().descriptor(), size() - static_cast<off_t>(bytes)) == 0;
  }

  // 0 for a FIFO or a device.
  off_t size() const {
    const struct stat file = status();
    return S_ISREG(file.st_mode) ? file.st_size : 0;
  }

  // All zeros if it cannot be had.
  struct stat status() const {
    struct stat file{};
    fstat(output().descriptor(), &file);
    return file;
  }

  bool is_end_checked_ = false;
  size_t partial_ = 0;  // how much of the backlog's first line is in the file already
  off_t size_with_partial_ = 0;
};

// syslog(3) would block while the daemon does not read, and hides what it loses.
class Syslog final : public LineLog {
 public:
  Syslog(const SocketAddress& address, LossCounter& lost)
      : LineLog(address.open(SOCK_DGRAM), "syslog", lost),
        address_(address),
        prefix_(fmt::format("<{}>cuckoowall[{}]: ", LOG_DAEMON | LOG_INFO, getpid())) {}

 private:
  ssize_t send(std::string_view lines) override {
    const std::string_view line = lines.substr(0, lines.find('\n'));
    const std::string message = prefix_ + std::string(line);
    const auto attempt = [&] {
      return ::send(output().descriptor(), message.data(), message.size(), MSG_NOSIGNAL) >= 0;
    };
    // The daemon may have started or restarted since the last message.
    const bool sent = attempt() || (errno != EAGAIN && address_.connect(output()) && attempt());
    return sent ? std::ssize(line) + 1 : -1;
  }

  SocketAddress address_;
  std::string prefix_;
};

}  // namespace

LineLog::~LineLog() {
  for (std::string_view rest = backlog_; !rest.empty();) {
    const std::string_view line = rest.substr(0, rest.find('\n') + 1);
    lost_ += !is_box_event(line);
    rest.remove_prefix(line.size());
  }
}

void LineLog::add(const Event& event) {
  if (backlog_.size() < kMaxBacklog) {
    backlog_ += to_json_line(event, *names_, node());
  } else {
    ++lost_;
    loss_.add({1, event.time, event.time});
  }
}

Loss LineLog::take_loss() {
  return backlog_.size() < kMaxBacklog ? std::exchange(loss_, {}) : Loss();
}

bool LineLog::needs_opening() const {
  return !last_time_written_.empty() && !is_opening_queued_ && (has_moved_ || is_empty_file());
}

void LineLog::open_with(std::string_view line) {
  abandon_partial_line();
  backlog_.insert(0, line);
  is_opening_queued_ = true;
}

bool LineLog::flush() {
  if (!prepare()) {
    warn_once();
    return backlog_.empty();
  }
  // Waiting for a reader that is stuck already would slow the other outputs down.
  const bool is_stuck = backlog_.size() >= kMaxBacklog;
  const Deadline deadline = deadline_in(is_stuck ? std::chrono::milliseconds(0) : kWaitForReader);
  std::string_view rest = backlog_;
  while (!rest.empty()) {
    if (const ssize_t count = send(rest); count >= 0) {
      rest.remove_prefix(count);
    } else if (errno != EAGAIN) {
      warn_once();
      break;
    } else if (has_passed(deadline) || !poll_until(output_, POLLOUT, deadline)) {
      break;
    }
  }
  if (const size_t sent = backlog_.size() - rest.size(); sent != 0) {
    const size_t last_line = backlog_.rfind('\n', sent - 2) + 1;
    last_time_written_ = time_text_of(std::string_view(backlog_).substr(last_line));
    has_moved_ = is_opening_queued_ = false;
    backlog_.erase(0, sent);
  }
  return backlog_.empty();
}

void LineLog::take_over(LineLog& old) {
  old.abandon_partial_line();
  backlog_ = std::exchange(old.backlog_, {});
  loss_ = old.loss_;
  last_time_written_ = old.last_time_written_;
  has_moved_ = old.has_moved_ || identity() != old.identity();
  is_opening_queued_ = old.is_opening_queued_;
}

void LineLog::warn_once() {
  if (std::exchange(has_warned_, true)) return;
  warn(fmt::format("cannot write to {}: {}; events may be lost", name_, error_text()));
}

std::unique_ptr<LineLog> open_log_file(const std::filesystem::path& path, LossCounter& lost) {
  create_folder_of(path);
  // Reading is for a file's last line. It also lets a FIFO open without a reader, and outlast each
  // one (fifo(7)).
  constexpr int kFlags = O_APPEND | O_CREAT | O_NONBLOCK | O_NOCTTY | O_CLOEXEC;
  File file(open(path.c_str(), O_RDWR | kFlags, 0640));
  if (!file.is_open() && errno == EACCES) file = File(open(path.c_str(), O_WRONLY | kFlags, 0640));
  if (!file.is_open()) fail_to("open the log", path.native());
  return std::make_unique<FileLog>(std::move(file), path.native(), lost);
}

std::unique_ptr<LineLog> open_syslog(const std::filesystem::path& socket, LossCounter& lost) {
  return std::make_unique<Syslog>(SocketAddress(socket), lost);
}

}  // namespace cuckoowall
