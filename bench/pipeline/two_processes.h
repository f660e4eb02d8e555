#pragma once

#include <sys/types.h>

#include <vector>

#include "app/tools/bench/cases.h"

namespace cuckoowall::bench {

// Two processes that each run one worker with half the flows: what two cores can do when they
// share nothing but the machine. Make it before DPDK starts, which does not survive a fork.
class TwoProcesses {
 public:
  explicit TwoProcesses(Workload workload);
  TwoProcesses(const TwoProcesses&) = delete;
  ~TwoProcesses();

  Timing measure() const;

 private:
  struct Child {
    pid_t id;
    int socket;
  };

  double collect() const;

  std::vector<Child> children_;
};

}  // namespace cuckoowall::bench
