#pragma once

#include <future>
#include <memory>
#include <thread>

#include "config/config.h"
#include "pipeline/event.h"

namespace cuckoowall {

struct EventCounts {
  uint64_t total = 0;
  uint64_t lost_in_queue = 0;  // these reached neither output
  uint64_t lost_by_log = 0;
  uint64_t lost_by_ipfix = 0;

  uint64_t lost() const { return lost_in_queue + lost_by_log + lost_by_ipfix; }
};

// Takes events from the workers, and writes them on a thread of its own. Nobody waits for that
// thread without a deadline, since a disk may hang.
class EventLog {
 public:
  // Throws an Error.
  EventLog(uint32_t workers, const LogConfig& config);
  ~EventLog();

  // One thread at a time may record events in it.
  EventSink& sink(uint32_t worker);

  // Opens the outputs anew. Throws an Error, and then the old ones stay. One thread at a time.
  void reopen(const LogConfig& config);

  // For those who make events faster than they can be written: waits until that worker's sink is
  // not congested. If the writing thread is stuck, the sink gives up and loses events instead.
  void wait_for_room(uint32_t worker);

  // Writes what is left, once the workers have stopped.
  void close();

  EventCounts counts() const;

 private:
  class Writer;

  std::shared_ptr<Writer> writer_;  // a thread that is stuck keeps it alive
  std::optional<Endpoint> collector_;
  std::future<void> finished_;
  std::jthread thread_;
};

}  // namespace cuckoowall
