#pragma once

// Starts the program under test on one CPU, as the server of two memif links.

#include <sys/types.h>

#include <filesystem>
#include <string>
#include <vector>

#include "bench/wire/generator.h"

namespace cuckoowall::bench {

// testpmd, or a build of cuckoowall.
struct Program {
  std::string name;
  std::filesystem::path path;
  Forwarding forwarding;
};

// It lives in a temporary folder, and is killed with this object or this process.
class RunningProgram {
 public:
  // Returns when the program is ready. Throws an Error, with its output, if it does not start.
  RunningProgram(const Program& program, const Recipe& recipe, uint32_t cpu);
  ~RunningProgram();
  RunningProgram(const RunningProgram&) = delete;
  RunningProgram& operator=(const RunningProgram&) = delete;

  PerSide<std::filesystem::path> sockets() const;

 private:
  RunningProgram();
  void start(std::vector<std::string> words, uint32_t cpu);
  void await(std::string_view sign) const;

  std::filesystem::path folder_;
  File terminal_;  // its input and output
  pid_t process_ = 0;
};

}  // namespace cuckoowall::bench
