#include "app/daemon/log/event_log.h"

#include <syslog.h>
#include <functional>
#include <mutex>

#include "app/daemon/log/outputs.h"
#include "app/support/file.h"

namespace cuckoowall {
namespace {

using namespace std::chrono_literals;

// Workers make no system calls, so they cannot wake the writing thread. It looks this often.
constexpr auto kPollInterval = 10ms;
constexpr auto kStuckAfter = 5s;         // without progress
constexpr auto kFinalFlushTime = 500ms;  // for a slow reader to take its backlog at the end
constexpr size_t kEventsAtOnce = 1024;   // from each worker

struct Outputs {
  std::shared_ptr<EventOutput> lines;
  std::shared_ptr<EventOutput> ipfix;
};

}  // namespace

class EventLog::Writer {
 public:
  explicit Writer(uint32_t workers) : rings(workers) {}

  Outputs outputs() const {
    const std::scoped_lock lock(mutex_);
    return outputs_;
  }

  void switch_to(Outputs outputs) {
    using Intake = EventRing::Intake;
    const Intake intake = outputs.lines || outputs.ipfix ? Intake::queue : Intake::ignore;
    for (EventRing& ring : rings) ring.set_intake(intake);
    const std::scoped_lock lock(mutex_);
    std::swap(outputs_, outputs);
  }

  void run(const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      if (write_some() != Progress::more_to_take) std::this_thread::sleep_for(kPollInterval);
    }
    while (write_some() == Progress::more_to_take) continue;
    const Deadline deadline = deadline_in(kFinalFlushTime);
    while (write_some() != Progress::done && !has_passed(deadline)) {
      std::this_thread::sleep_for(kPollInterval);
    }
    switch_to({});
  }

  // Waits for `is_done`. False if the thread is stuck.
  bool wait_for(const std::function<bool()>& is_done) const {
    uint64_t round = rounds_;
    for (Deadline deadline = deadline_in(kStuckAfter); !is_done();) {
      if (const uint64_t latest = rounds_; latest != std::exchange(round, latest)) {
        deadline = deadline_in(kStuckAfter);
      }
      if (has_passed(deadline)) return false;
      std::this_thread::sleep_for(1ms);
    }
    return true;
  }

  std::vector<EventRing> rings;
  LossCounter lost_in_queue = 0;  // besides what the rings count
  LossCounter lost_by_log = 0;
  LossCounter lost_by_ipfix = 0;

 private:
  enum class Progress : uint8_t { more_to_take, more_to_flush, done };

  Progress write_some() {
    events_.clear();
    for (EventRing& ring : rings) ring.take(events_, kEventsAtOnce);
    // Fetch the outputs after the events, so that an event made after a reload goes to the new
    // ones.
    const Outputs current = outputs();
    bool is_flushed = true;
    for (EventOutput* output : {current.ipfix.get(), current.lines.get()}) {
      if (output == nullptr) continue;
      for (const Event& event : events_) output->add(event);
      is_flushed &= output->flush();
    }
    ++rounds_;
    if (events_.size() >= kEventsAtOnce) return Progress::more_to_take;
    return is_flushed ? Progress::done : Progress::more_to_flush;
  }

  std::vector<Event> events_;
  std::atomic<uint64_t> rounds_ = 0;
  mutable std::mutex mutex_;
  Outputs outputs_;
};

EventLog::EventLog(uint32_t workers, const LogConfig& config)
    : writer_(std::make_shared<Writer>(workers)) {
  reopen(config);
  std::packaged_task<void(std::stop_token)> task(
      [writer = writer_](const std::stop_token& stop) { writer->run(stop); });
  finished_ = task.get_future();
  thread_ = std::jthread(std::move(task));
}

EventLog::~EventLog() { close(); }

EventSink& EventLog::sink(uint32_t worker) { return writer_->rings[worker]; }

void EventLog::reopen(const LogConfig& config) {
  Outputs outputs;
  if (config.syslog) {
    outputs.lines = open_syslog(_PATH_LOG, writer_->lost_by_log);
  } else if (!config.file.empty()) {
    outputs.lines = open_log_file(config.file, writer_->lost_by_log);
  }
  if (config.ipfix == collector_) {
    outputs.ipfix = writer_->outputs().ipfix;  // its sequence numbers go on
  } else if (config.ipfix) {
    outputs.ipfix = open_ipfix(*config.ipfix, writer_->lost_by_ipfix);
  }
  collector_ = config.ipfix;
  writer_->switch_to(std::move(outputs));
}

void EventLog::wait_for_room(uint32_t worker) {
  EventRing& ring = writer_->rings[worker];
  if (!writer_->wait_for([&] { return !ring.is_congested(); })) ring.give_up_waiting();
}

void EventLog::close() {
  if (!thread_.joinable()) return;
  thread_.request_stop();
  const auto has_finished = [this] { return finished_.wait_for(0s) == std::future_status::ready; };
  if (writer_->wait_for(has_finished)) return thread_.join();
  thread_.detach();
  for (const EventRing& ring : writer_->rings)
    writer_->lost_in_queue += ring.added() - ring.taken();
}

EventCounts EventLog::counts() const {
  EventCounts counts{.lost_in_queue = writer_->lost_in_queue,
                     .lost_by_log = writer_->lost_by_log,
                     .lost_by_ipfix = writer_->lost_by_ipfix};
  for (const EventRing& ring : writer_->rings) {
    counts.total += ring.added() + ring.lost();
    counts.lost_in_queue += ring.lost();
  }
  return counts;
}

}  // namespace cuckoowall
