#include "app/daemon/log/box_events.h"

#include <fmt/format.h>

#include <utility>

#include "app/daemon/log/json.h"

namespace cuckoowall {

void BoxEvents::begin(std::string_view box, std::vector<RangeRun> ranges, Time now, Node node) {
  const std::scoped_lock lock(mutex_);
  box_ = json_string(box);
  node_ = node;
  began_ = ranges_since_ = ranges_checked_ = now;
  ranges_ = std::move(ranges);
}

void BoxEvents::start(FlowState state) {
  const std::scoped_lock lock(mutex_);
  if (!began_ || std::exchange(has_started_, true)) return;
  waiting_.insert(0, line("box_start", *began_,
                          fmt::format(R"("restored":{},"deterministic":{})",
                                      state == FlowState::kept, !ranges_.empty())));
}

void BoxEvents::follow_ranges(std::vector<RangeRun> ranges, Time now) {
  const std::scoped_lock lock(mutex_);
  const Time before = std::exchange(ranges_checked_, now);
  if (!began_ || ranges == ranges_) return;
  if (!ranges_stated_ && !ranges_.empty()) waiting_ += range_lines(before);
  ranges_ = std::move(ranges);
  ranges_since_ = std::min(before + Time::duration(1), now);
  ranges_stated_ = now;
  waiting_ += range_lines(now);
}

void BoxEvents::note_clock_step(Time::duration step, Time now) {
  const std::scoped_lock lock(mutex_);
  if (!began_) return;
  waiting_ += line("clock_step", now, fmt::format(R"("from":"{}")", to_utc_text(now - step)));
}

void BoxEvents::stop(FlowState state) {
  const std::scoped_lock lock(mutex_);
  stopped_ = state;
}

bool BoxEvents::has_started() const {
  const std::scoped_lock lock(mutex_);
  return has_started_;
}

std::string BoxEvents::take_lines(Time now) {
  const std::scoped_lock lock(mutex_);
  if (!has_started_) return "";
  if (!ranges_stated_ || std::chrono::abs(now - *ranges_stated_) >= kRepeatRanges) {
    ranges_stated_ = now;
    if (!ranges_.empty()) waiting_ += range_lines(now);
  }
  return std::exchange(waiting_, {});
}

std::string BoxEvents::stop_line(Time now) const {
  const std::scoped_lock lock(mutex_);
  if (!has_started_ || !stopped_) return "";
  return line("box_stop", now, fmt::format(R"("saved":{})", stopped_ == FlowState::kept));
}

std::string BoxEvents::loss_line(const Loss& loss, Time now) const {
  const std::scoped_lock lock(mutex_);
  return line("events_lost", now,
              fmt::format(R"("count":{},"first":"{}","last":"{}")", loss.count,
                          to_utc_text(loss.first), to_utc_text(loss.last)));
}

std::string BoxEvents::opening_line(std::string_view previous, Time now) {
  const std::scoped_lock lock(mutex_);
  ranges_stated_.reset();
  return line("log_opened", now,
              fmt::format(R"("previous":{})", previous.empty() ? "null" : json_string(previous)));
}

std::string BoxEvents::line(std::string_view event, Time time, std::string_view members) const {
  return fmt::format(R"({{"time":"{}","event":"{}"{},"box":{},{}}})"
                     "\n",
                     to_utc_text(time), event, node_member("node", node_), box_, members);
}

std::string BoxEvents::range_lines(Time now) const {
  const std::string common =
      fmt::format(R"("since":"{}","parts":{})", to_utc_text(ranges_since_), ranges_.size());
  if (ranges_.empty()) return line("deterministic", now, common);
  std::string lines;
  size_t part = 0;
  for (const RangeRun& run : ranges_) {
    lines += line("deterministic", now,
                  fmt::format(R"({},"part":{},"prefix":"{}","first_host":"{}","last_host":"{}",)"
                              R"("external_address":"{}","first_port":{},"ports_per_host":{},)"
                              R"("hosts_per_address":{},"skip":{})",
                              common, ++part, to_string(run.prefix), to_string(run.first_host),
                              to_string(run.last_host), to_string(run.external), run.first_port,
                              run.ports_per_host, run.hosts_per_address, run.skip));
  }
  return lines;
}

bool is_box_event(std::string_view line) { return line.find(R"(,"box":)") != line.npos; }

}  // namespace cuckoowall
