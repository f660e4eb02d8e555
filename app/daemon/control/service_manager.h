#pragma once

#include <mutex>

namespace cuckoowall {

// Tells systemd how the daemon stands, if it was started with Type=notify. Any thread may call.
class ServiceManager {
 public:
  void ready();
  void reloading();
  void stopping();  // after this, a reload that is still running reports nothing

 private:
  std::mutex mutex_;
  bool is_stopping_ = false;
};

}  // namespace cuckoowall
