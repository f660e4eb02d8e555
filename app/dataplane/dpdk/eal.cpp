#include "app/dataplane/dpdk/eal.h"

#include <fmt/core.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_log.h>
#include <sched.h>

#include <cstdlib>

namespace cuckoowall {

Eal::Eal(std::vector<std::string> arguments, Verbosity verbosity)
    : arguments_(std::move(arguments)) {
  if (verbosity == Verbosity::verbose) {
    rte_openlog_stream(stderr);  // by default it would go to syslog too
  } else {
    log_.emplace();
  }
  arguments_.insert(arguments_.begin(), "cuckoowall");
  std::vector<char*> pointers;
  pointers.reserve(arguments_.size() + 1);
  for (std::string& argument : arguments_) pointers.push_back(argument.data());
  pointers.push_back(nullptr);
  if (rte_eal_init(static_cast<int>(arguments_.size()), pointers.data()) < 0) {
    throw failure("DPDK did not start", rte_errno);
  }
}

Eal::~Eal() { rte_eal_cleanup(); }

std::vector<std::string> Eal::unprivileged(uint32_t megabytes) {
  return {"--no-huge", "-m",          std::to_string(megabytes),
          "--no-pci",  "--no-shconf", "--no-telemetry"};
}

std::string Eal::one_floating_lcore() {
  cpu_set_t allowed;
  if (sched_getaffinity(0, sizeof allowed, &allowed) != 0) {
    throw Error::failed("cannot tell which CPUs may be used: " + error_text());
  }
  // DPDK refuses CPU numbers from RTE_MAX_LCORE up.
  std::string cpus;
  for (int cpu = 0; cpu < RTE_MAX_LCORE; ++cpu) {
    if (CPU_ISSET(cpu, &allowed)) cpus += fmt::format("{}{}", cpus.empty() ? "" : ",", cpu);
  }
  return fmt::format("--lcores=0@({})", cpus.empty() ? "0" : cpus);
}

Error Eal::failure(const std::string& what, int error_number) {
  std::string message = what;
  if (error_number != 0) message += fmt::format(": {}", rte_strerror(std::abs(error_number)));
  if (log_) message += log_->take();
  return Error::failed(message);
}

}  // namespace cuckoowall
