#pragma once

#include <atomic>
#include <chrono>
#include <exception>
#include <functional>
#include <mutex>
#include <optional>
#include <thread>

#include "app/dataplane/clock.h"
#include "app/dataplane/worker.h"

namespace cuckoowall {

enum class Idling : uint8_t { spin, back_off };

// How long a worker that has had no packet for `idle` sleeps. The nap grows with the pause, so it
// adds little to the gap that it falls in, and never more than a millisecond.
constexpr std::chrono::nanoseconds nap_after(std::chrono::nanoseconds idle) {
  using namespace std::chrono_literals;
  return idle < 100us ? 0ns : std::min<std::chrono::nanoseconds>(idle / 8, 1ms);
}

// Polls a worker on an lcore of its own, and runs other threads' jobs between two polls.
class WorkerThread {
 public:
  using Job = std::function<void(Worker&)>;

  WorkerThread(Worker& worker, const WorkerClock& clock, Idling idling)
      : worker_(worker), clock_(clock), idling_(idling) {}
  ~WorkerThread() { stop(); }

  // Throws an Error if the thread cannot be given the CPU, or an lcore.
  void start(std::optional<uint32_t> cpu);
  void stop();

  // Waits for the job, and passes on what it throws. With no thread, the caller's runs it.
  void call(const Job& job);

 private:
  void run();
  bool serve();
  void post(const Job& job);
  void await(const Job& job);

  Worker& worker_;
  const WorkerClock& clock_;
  Idling idling_;
  bool stopping_ = false;       // the worker's own
  std::exception_ptr failure_;  // the last job's; `job_` orders access to it
  std::atomic<const Job*> job_ = nullptr;
  std::mutex callers_;  // the worker never takes it
  std::thread thread_;
};

}  // namespace cuckoowall
