#pragma once

#include <gmock/gmock.h>

#include <functional>
#include <string>
#include <thread>

#include "app/support/error.h"
#include "app/support/file.h"

namespace cuckoowall {

// So long that only a hang reaches it.
inline Deadline patience() { return deadline_in(std::chrono::seconds(60)); }

inline bool eventually(const std::function<bool()>& condition) {
  for (const Deadline deadline = patience(); !has_passed(deadline);) {
    if (condition()) return true;
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }
  return false;
}

inline auto fails_saying(const std::string& text) {
  return ::testing::ThrowsMessage<Error>(::testing::HasSubstr(text));
}

}  // namespace cuckoowall
