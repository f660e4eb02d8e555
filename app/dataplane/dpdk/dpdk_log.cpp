#include "app/dataplane/dpdk/dpdk_log.h"

#include <rte_log.h>

#include <new>
#include <sstream>

namespace cuckoowall {

DpdkLog::DpdkLog() : stream_(fopencookie(this, "w", {.write = receive})) {
  if (stream_ == nullptr) throw std::bad_alloc();
  rte_openlog_stream(stream_);
}

DpdkLog::~DpdkLog() {
  rte_openlog_stream(nullptr);
  std::fclose(stream_);
}

std::string DpdkLog::take() {
  const std::lock_guard lock(mutex_);
  std::string text;
  for (const std::string& message : messages_) {
    std::istringstream lines(message);
    for (std::string line; std::getline(lines, line);) {
      if (!line.empty()) text += "\n  " + line;
    }
  }
  messages_.clear();
  return text;
}

// DPDK flushes after each message, so this runs while that message's level is current.
ssize_t DpdkLog::receive(void* self, const char* text, size_t size) {
  if (rte_log_cur_msg_loglevel() <= static_cast<int>(RTE_LOG_WARNING)) {
    DpdkLog& log = *static_cast<DpdkLog*>(self);
    const std::lock_guard lock(log.mutex_);
    if (log.messages_.size() == kMaxMessages) log.messages_.pop_front();
    log.messages_.emplace_back(text, size);
  }
  return static_cast<ssize_t>(size);
}

}  // namespace cuckoowall
