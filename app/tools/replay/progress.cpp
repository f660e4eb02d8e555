#include "app/tools/replay/progress.h"

#include <fmt/core.h>
#include <unistd.h>

#include <cstdio>

#include "app/support/units.h"

namespace cuckoowall {
namespace {

constexpr std::chrono::milliseconds kProgressInterval{250};

}  // namespace

Progress::Progress()
    : due_(isatty(STDERR_FILENO) != 0 ? Clock::now() + kProgressInterval
                                      : Clock::time_point::max()) {}

Progress::~Progress() {
  if (width_ != 0) std::fprintf(stderr, "\r%*s\r", static_cast<int>(width_), "");
}

void Progress::update(const Inputs& inputs) {
  const Clock::time_point now = Clock::now();
  if (now < due_) return;
  due_ = now + kProgressInterval;
  std::string line = "Replaying: " + count_of(inputs.frames_read(), "frame");
  if (const auto share = inputs.share_read()) line += fmt::format(", {:.0f}%", *share * 100);
  width_ = line.size();
  std::fprintf(stderr, "\r%s", line.c_str());
}

}  // namespace cuckoowall
