#pragma once

#include <sys/types.h>

#include <vector>

#include "app/tools/bench/rows.h"

namespace cuckoowall::bench {

// Two processes that each run one worker with half the flows: what two cores can do when they
// share nothing but the machine. Make it before DPDK starts, which does not survive a fork.
class Twins {
 public:
  explicit Twins(Workload workload);
  Twins(const Twins&) = delete;
  ~Twins();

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
