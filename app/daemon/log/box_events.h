#pragma once

// The lines that a running box writes about itself and its log. They tell a reader which mappings
// are over, which ranges were in force, and where events are missing. Each one has a "box" member.

#include <mutex>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "app/daemon/log/range_run.h"
#include "conntrack/clock.h"

namespace cuckoowall {

// What became of the flows at a stop or a start.
enum class FlowState : uint8_t { dropped, kept };

// Some events that were lost, and the times of the earliest and the latest.
struct Loss {
  uint64_t count = 0;
  Time first = Time::max();
  Time last = Time::min();

  void add(const Loss& other) {
    *this = {count + other.count, std::min(first, other.first), std::max(last, other.last)};
  }
};

// Any thread may call it. It makes no line until `begin`. All times are UTC.
class BoxEvents {
 public:
  static constexpr std::chrono::hours kRepeatRanges{24};

  void begin(std::string_view box, std::vector<RangeRun> ranges, Time now, Node node = kNoNode);

  // Makes `box_start`, dated to `begin`. Only the first call counts.
  void start(FlowState state);

  // Call it often: a change is dated to the call before.
  void follow_ranges(std::vector<RangeRun> ranges, Time now);

  void note_clock_step(Time::duration step, Time now);
  void stop(FlowState state);

  // The rest is for the thread that writes the lines.
  bool has_started() const;
  std::string take_lines(Time now);
  std::string stop_line(Time now) const;  // empty before `stop`
  std::string loss_line(const Loss& loss, Time now) const;

  // The first line of a new file. `previous` is the time of the last line that was written, or
  // empty if the log was off. The ranges are then stated again, so that the file stands alone.
  std::string opening_line(std::string_view previous, Time now);

 private:
  std::string line(std::string_view event, Time time, std::string_view members) const;
  std::string range_lines(Time now) const;

  mutable std::mutex mutex_;
  std::string box_;  // as JSON
  Node node_ = kNoNode;
  std::optional<Time> began_;
  bool has_started_ = false;
  std::optional<FlowState> stopped_;
  std::string waiting_;

  std::vector<RangeRun> ranges_;
  Time ranges_since_;
  Time ranges_checked_;
  std::optional<Time> ranges_stated_;  // none: they are due
};

bool is_box_event(std::string_view line);

}  // namespace cuckoowall
