#include "app/daemon/log/outputs.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <poll.h>
#include <syslog.h>
#include <unistd.h>

#include <algorithm>
#include <climits>

#include "app/daemon/log/json.h"
#include "app/support/error.h"
#include "app/support/file.h"
#include "app/support/socket.h"

namespace cuckoowall {
namespace {

// Keeps the lines that its reader has not taken yet, up to a limit.
class LineLog : public EventOutput {
 public:
  LineLog(File output, std::string name, LossCounter& lost)
      : output_(std::move(output)), name_(std::move(name)), lost_(lost) {}

  ~LineLog() override { lost_ += std::ranges::count(backlog_, '\n'); }

  void add(const Event& event) override {
    if (backlog_.size() < kMaxBacklog) {
      backlog_ += to_json_line(event);
    } else {
      ++lost_;
    }
  }

  bool flush() override {
    // Waiting for a reader that is stuck already would slow the other outputs down.
    const Deadline deadline = deadline_in(backlog_.size() < kMaxBacklog ? kWaitForReader : kNoTime);
    std::string_view rest = backlog_;
    while (!rest.empty()) {
      if (const ssize_t count = send(rest); count > 0) {
        rest.remove_prefix(count);
      } else if (errno != EAGAIN) {
        warn_once();
        break;
      } else if (has_passed(deadline) || !poll_until(output_, POLLOUT, deadline)) {
        break;
      }
    }
    backlog_.erase(0, backlog_.size() - rest.size());
    return backlog_.empty();
  }

 protected:
  const File& output() const { return output_; }

 private:
  static constexpr size_t kMaxBacklog = 4 << 20;
  static constexpr std::chrono::milliseconds kWaitForReader{5};
  static constexpr std::chrono::milliseconds kNoTime{0};

  // Sends the start of `lines`, and answers as write() does.
  virtual ssize_t send(std::string_view lines) = 0;

  void warn_once() {
    if (std::exchange(has_warned_, true)) return;
    warn(fmt::format("cannot write to {}: {}; events may be lost", name_, error_text()));
  }

  File output_;
  std::string name_;
  LossCounter& lost_;
  std::string backlog_;
  bool has_warned_ = false;
};

class FileLog final : public LineLog {
 public:
  using LineLog::LineLog;

 private:
  // A pipe takes up to PIPE_BUF bytes whole or not at all, so its reader never gets half a line.
  ssize_t send(std::string_view lines) override {
    return write(output().descriptor(), lines.data(), lines.rfind('\n', PIPE_BUF - 1) + 1);
  }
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

std::unique_ptr<EventOutput> open_log_file(const std::filesystem::path& path, LossCounter& lost) {
  create_folder_of(path);
  // Opening a FIFO for reading as well succeeds without a reader, and lets readers come and go
  // (fifo(7)).
  std::error_code absent;
  const int access = is_fifo(path, absent) ? O_RDWR : O_WRONLY;
  File file(
      open(path.c_str(), access | O_APPEND | O_CREAT | O_NONBLOCK | O_NOCTTY | O_CLOEXEC, 0640));
  if (!file.is_open()) fail_to("open the log", path.native());
  return std::make_unique<FileLog>(std::move(file), path.native(), lost);
}

std::unique_ptr<EventOutput> open_syslog(const std::filesystem::path& socket, LossCounter& lost) {
  return std::make_unique<Syslog>(SocketAddress(socket), lost);
}

}  // namespace cuckoowall
