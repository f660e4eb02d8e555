#pragma once

#include <gmock/gmock.h>

#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <functional>
#include <sstream>
#include <string>
#include <thread>

#include "app/cli/error.h"
#include "app/posix/deadline.h"

namespace cuckoowall {

// A folder that lasts for one test. It is in /tmp because a socket's path must be short.
class Scratch {
 public:
  Scratch() {
    std::string name = "/tmp/cuckoowall-test-XXXXXX";
    if (mkdtemp(name.data()) == nullptr) throw Error::failed(error_text());
    path_ = name;
  }
  Scratch(const Scratch&) = delete;
  ~Scratch() {
    std::error_code ignored;
    std::filesystem::remove_all(path_, ignored);
  }

  std::filesystem::path operator/(std::string_view name) const { return path_ / name; }

 private:
  std::filesystem::path path_;
};

inline std::string contents_of(const std::filesystem::path& file) {
  return (std::ostringstream() << std::ifstream(file).rdbuf()).str();
}

inline void put_file(const std::filesystem::path& file, std::string_view bytes) {
  std::ofstream(file) << bytes;
}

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
