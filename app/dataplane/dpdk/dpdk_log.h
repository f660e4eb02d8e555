#pragma once

#include <sys/types.h>

#include <cstdio>
#include <deque>
#include <mutex>
#include <string>

namespace cuckoowall {

// Takes over DPDK's log, and keeps its latest warnings and errors to explain a failure.
class DpdkLog {
 public:
  DpdkLog();
  ~DpdkLog();
  DpdkLog(const DpdkLog&) = delete;
  DpdkLog& operator=(const DpdkLog&) = delete;

  // The lines kept since the last call, each after a newline and indented.
  std::string take();

 private:
  static constexpr size_t kMaxMessages = 12;

  static ssize_t receive(void* self, const char* text, size_t size);

  std::mutex mutex_;  // any thread may log
  std::deque<std::string> messages_;
  std::FILE* stream_;
};

}  // namespace cuckoowall
