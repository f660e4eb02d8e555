#include "bench/support/cores.h"

#include <fmt/core.h>
#include <sched.h>

#include <atomic>
#include <future>
#include <stdexcept>
#include <thread>

namespace cuckoowall::bench {

std::vector<int> cpus_last_first() {
  cpu_set_t set{};
  sched_getaffinity(0, sizeof set, &set);
  std::vector<int> cpus;
  for (int cpu = CPU_SETSIZE - 1; cpu >= 0; --cpu) {
    if (CPU_ISSET(cpu, &set)) cpus.push_back(cpu);
  }
  return cpus;
}

void run_on(const std::vector<int>& cpus) {
  cpu_set_t set{};
  for (const int cpu : cpus) CPU_SET(cpu, &set);
  sched_setaffinity(0, sizeof set, &set);
}

void on_cores(size_t cores, const std::function<void(size_t)>& work) {
  const std::vector<int> cpus = cpus_last_first();
  if (cores > cpus.size()) {
    throw std::invalid_argument(
        fmt::format("{} cores were asked for, but only {} may be used", cores, cpus.size()));
  }
  std::atomic<size_t> ready = 0;
  std::vector<std::future<void>> threads;
  threads.reserve(cores);
  for (size_t core = 0; core < cores; ++core) {
    threads.push_back(std::async(std::launch::async, [&, core] {
      run_on({cpus[core]});
      ++ready;
      while (ready < cores) std::this_thread::yield();
      work(core);
    }));
  }
  for (auto& thread : threads) thread.get();
}

}  // namespace cuckoowall::bench
