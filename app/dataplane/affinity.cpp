#include "app/dataplane/affinity.h"

#include <fmt/core.h>
#include <numa.h>
#include <sched.h>

#include "app/support/error.h"

namespace cuckoowall {

std::vector<uint32_t> allowed_cpus() {
  cpu_set_t set;
  if (sched_getaffinity(0, sizeof set, &set) != 0) {
    throw Error::failed("cannot tell which CPUs may be used: " + error_text());
  }
  std::vector<uint32_t> cpus;
  for (uint32_t cpu = 0; cpu < CPU_SETSIZE; ++cpu) {
    if (CPU_ISSET(cpu, &set)) cpus.push_back(cpu);
  }
  return cpus;
}

bool confine_this_thread(std::span<const uint32_t> cpus) {
  cpu_set_t set;
  CPU_ZERO(&set);
  for (const uint32_t cpu : cpus) CPU_SET(cpu, &set);
  return sched_setaffinity(0, sizeof set, &set) == 0;
}

void pin_this_thread(uint32_t cpu) {
  if (!confine_this_thread({&cpu, 1})) {
    throw Error::failed(fmt::format("cannot run on CPU {}: {}", cpu, error_text()));
  }
}

int numa_node_of(uint32_t cpu) {
  return numa_available() < 0 ? -1 : numa_node_of_cpu(static_cast<int>(cpu));
}

}  // namespace cuckoowall
