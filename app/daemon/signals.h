#pragma once

#include <csignal>
#include <cstdint>

namespace cuckoowall {

// Holds back the daemon's signals until it asks for them. Make it before any thread starts, so
// that all inherit the mask.
class Signals {
 public:
  enum class Wish : uint8_t { reload, stop };

  Signals();

  Wish wait() const;

 private:
  sigset_t awaited_{};
};

}  // namespace cuckoowall
