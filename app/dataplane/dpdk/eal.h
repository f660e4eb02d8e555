#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "app/dataplane/dpdk/dpdk_log.h"
#include "app/support/command.h"

namespace cuckoowall {

// DPDK's environment. A process can start it only once, and it must outlive whatever uses DPDK.
// It pins the calling thread to the CPUs of the main lcore.
class Eal {
 public:
  // `arguments` leave out the program's name. Throws an Error if DPDK does not start.
  Eal(std::vector<std::string> arguments, Verbosity verbosity);
  ~Eal();
  Eal(const Eal&) = delete;
  Eal& operator=(const Eal&) = delete;

  // Arguments that need no root, huge pages, devices or run-time files, so that any number of
  // processes can use them at once. They leave the choice of lcores open.
  static std::vector<std::string> unprivileged(uint32_t megabytes);

  // The argument for a single lcore that may run wherever this thread may.
  static std::string one_floating_lcore();

  // An error that says `what`, why (an errno value of either sign, or 0), and what DPDK has
  // complained of lately.
  Error failure(const std::string& what, int error_number = 0);

 private:
  std::vector<std::string> arguments_;  // DPDK keeps pointers into these
  std::optional<DpdkLog> log_;          // none: the log goes to standard error
};

}  // namespace cuckoowall
