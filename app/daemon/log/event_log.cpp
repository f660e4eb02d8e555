#include "app/daemon/log/event_log.h"

#include <fmt/format.h>
#include <syslog.h>
#include <functional>
#include <mutex>

#include "app/daemon/log/outputs.h"
#include "app/support/units.h"

namespace cuckoowall {
namespace {

using namespace std::chrono_literals;

// Workers make no system calls, so they cannot wake the writing thread. It looks this often.
constexpr auto kPollInterval = 10ms;
constexpr auto kStuckAfter = 5s;         // without progress
constexpr auto kFinalFlushTime = 500ms;  // for a slow reader to take its backlog at the end
constexpr size_t kEventsAtOnce = 1024;   // from each worker

struct Outputs {
  std::shared_ptr<LineLog> lines;
  std::shared_ptr<EventOutput> ipfix;
  uint64_t pauses = 0;  // how often `lines` has been left out
};

}  // namespace

class EventLog::Writer {
 public:
  Writer(uint32_t workers, WallClock::Sources clocks) : rings(workers), clock(std::move(clocks)) {}

  Outputs outputs() const {
    const std::scoped_lock lock(mutex_);
    return outputs_;
  }

  std::shared_ptr<const InterfaceNames> names() const {
    const std::scoped_lock lock(mutex_);
    return names_;
  }

  void set_names(std::shared_ptr<const InterfaceNames> names) {
    const std::scoped_lock lock(mutex_);
    names_.swap(names);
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
    if (lines_) lines_->add_lines(box.stop_line(clock.now()));
    const Deadline deadline = deadline_in(kFinalFlushTime);
    while (write_some() != Progress::done && !has_passed(deadline)) {
      std::this_thread::sleep_for(kPollInterval);
    }
    switch_to({});
    lines_.reset();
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
  WallClock clock;
  BoxEvents box;
  std::atomic<Node> node = kNoNode;
  LossCounter lost_in_queue = 0;  // besides what the rings count
  LossCounter lost_by_log = 0;
  LossCounter lost_by_ipfix = 0;

 private:
  enum class Progress : uint8_t { more_to_take, more_to_flush, done };

  Progress write_some() {
    events_.clear();
    for (EventRing& ring : rings) ring.take(events_, kEventsAtOnce);
    clock.observe();
    for (Event& event : events_) {
      event.time = clock.utc_of(event.time);
      if (is_about_block(event.kind)) event.since = clock.utc_of(event.since);
    }
    // Fetch the outputs after the events, so that an event made after a reload goes to the new
    // ones.
    const Outputs current = outputs();
    if (lines_ && current.lines && current.lines != lines_) current.lines->take_over(*lines_);
    lines_ = current.lines;
    if (lines_) lines_->use_names(names());
    if (!events_.empty()) box.start(FlowState::kept);
    if (box.has_started()) add_box_events(current.pauses);
    bool is_flushed = true;
    for (EventOutput* output : std::array<EventOutput*, 2>{current.ipfix.get(), lines_.get()}) {
      if (output == nullptr) continue;
      output->set_node(node);
      for (const Event& event : events_) output->add(event);
      is_flushed &= output->flush();
    }
    ++rounds_;
    if (events_.size() >= kEventsAtOnce) return Progress::more_to_take;
    return is_flushed ? Progress::done : Progress::more_to_flush;
  }

  void add_box_events(uint64_t pauses) {
    const Time now = clock.now();
    Loss in_queue;
    for (EventRing& ring : rings) in_queue.add(ring.take_loss());
    if (!lines_) {
      box.take_lines(now);
      return;
    }
    if (std::exchange(pauses_, pauses) != pauses) {
      lines_->open_with(box.opening_line("", now));
    } else if (lines_->needs_opening()) {
      lines_->open_with(box.opening_line(lines_->last_time_written(), now));
    }
    lines_->add_lines(box.take_lines(now));
    if (in_queue.count != 0) {
      lines_->note_loss(
          {in_queue.count, clock.utc_of(in_queue.first), clock.utc_of(in_queue.last)});
    }
    if (const Loss loss = lines_->take_loss(); loss.count != 0) {
      lines_->add_lines(box.loss_line(loss, now));
    }
  }

  std::vector<Event> events_;
  uint64_t pauses_ = 0;             // those that the log has told of
  std::shared_ptr<LineLog> lines_;  // the one that the thread last wrote to
  std::atomic<uint64_t> rounds_ = 0;
  mutable std::mutex mutex_;
  Outputs outputs_;
  std::shared_ptr<const InterfaceNames> names_ = std::make_shared<InterfaceNames>();
};

EventLog::EventLog(uint32_t workers, const LogConfig& config, WallClock::Sources clocks)
    : writer_(std::make_shared<Writer>(workers, std::move(clocks))) {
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
  outputs.pauses = writer_->outputs().pauses + (outputs.lines ? 0 : 1);
  if (config.ipfix == collector_) {
    outputs.ipfix = writer_->outputs().ipfix;  // its sequence numbers go on
  } else if (config.ipfix) {
    outputs.ipfix = open_ipfix(*config.ipfix, writer_->lost_by_ipfix);
  }
  collector_ = config.ipfix;
  writer_->switch_to(std::move(outputs));
}

void EventLog::name_interfaces(const Config& config) {
  writer_->set_names(std::make_shared<InterfaceNames>(interface_names(config, *writer_->names())));
}

void EventLog::begin_run(std::string_view box, const Config& config) {
  writer_->node = config.sync ? config.sync->node : kNoNode;
  writer_->box.begin(box, range_runs_of(config), wall_clock().now(), writer_->node);
}

void EventLog::log_start(FlowState state) { writer_->box.start(state); }

void EventLog::follow_ranges(const Config& in_force) {
  writer_->box.follow_ranges(range_runs_of(in_force), wall_clock().now());
}

void EventLog::log_stop(FlowState state) { writer_->box.stop(state); }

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

WallClock& EventLog::wall_clock() { return writer_->clock; }

void EventLog::report_trouble() {
  for (const std::string& text : loss_warnings_.due(counts(), Deadline::clock::now())) warn(text);
  wall_clock().observe();
  const Time::duration step = wall_clock().take_step();
  if (std::chrono::abs(step) < 1s) return;
  writer_->box.note_clock_step(step, wall_clock().now());
  warn(fmt::format("the system clock was set {} by {:.1f}s; the times of events follow it",
                   step > 0s ? "forward" : "back",
                   std::chrono::duration<double>(std::chrono::abs(step)).count()));
}

std::vector<std::string> LossWarnings::due(const EventCounts& counts, Deadline now) {
  std::vector<std::string> warnings;
  const auto check = [&](Reported& reported, uint64_t lost, std::string_view what,
                         std::string_view why) {
    if (lost == reported.lost || now < reported.quiet_until) return;
    warnings.push_back(fmt::format("{} lost {} ({} in all): {}", what,
                                   count_of(lost - reported.lost, "event"), with_commas(lost),
                                   why));
    reported = {lost, now + kInterval};
  };
  check(reported_[0], counts.lost_in_queue, "the event queue",
        "they come faster than they can be written, or the log's disk hangs");
  check(reported_[1], counts.lost_by_log, "the log",
        "its disk is full, or its reader is stuck or gone");
  check(reported_[2], counts.lost_by_ipfix, "IPFIX", "the collector is down or unreachable");
  return warnings;
}

}  // namespace cuckoowall
