#pragma once

#include <chrono>

#include "app/tools/replay/inputs.h"

namespace cuckoowall {

// A line on standard error that says how far a long replay has come, if that is a terminal.
class Progress {
 public:
  Progress();
  ~Progress();  // wipes the line
  Progress(const Progress&) = delete;
  Progress& operator=(const Progress&) = delete;

  // Cheap enough to call after every batch.
  void update(const Inputs& inputs);

 private:
  using Clock = std::chrono::steady_clock;

  Clock::time_point due_;
  size_t width_ = 0;  // of what is on the screen
};

}  // namespace cuckoowall
