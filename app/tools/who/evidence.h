#pragma once

// A question about one public port, and the little of the logs that bears on it.
//
// log_reader.h gathers the Evidence, timeline.h works out where the logs have gaps, tenure.h
// pairs the starts and ends, and answer.h weighs them all.

#include <map>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "app/tools/who/time_span.h"
#include "config/nodes.h"

namespace cuckoowall {

// Another holder this close to the time is a doubt. It is more than a block's rest of two minutes,
// so that a block which changed hands as soon as it could is always mentioned.
inline constexpr std::chrono::minutes kClockError{3};

struct Question {
  Endpoint external;  // IPv4
  TimeSpan time;
  bool is_about_now = false;
  std::optional<Protocol> protocol;  // ICMP stands for ICMPv6 too
  std::optional<Address> remote;     // only the mappings of portless protocols have one
};

enum class Basis : uint8_t { mapping, block, deterministic, forward, static_nat };

// Who has the port, and by what right.
struct Holder {
  std::string subscriber;  // an inside address or prefix
  Basis basis{};
  std::optional<Protocol> protocol;  // none: all
  PortRange ports;                   // public
  std::optional<uint16_t> inside_port;
  std::optional<Address> remote;

  bool operator==(const Holder&) const = default;
};

// Keeps the items that are nearest to a time, a fixed number on each side. Logs may come in any
// order and be of any size, and what is far from the time changes no answer.
template <class Item>
class Nearest {
 public:
  static constexpr size_t kEachSide = 512;

  explicit Nearest(Time centre) : centre_(centre) {}

  void add(Time time, Item item) {
    const bool is_before = time < centre_;
    auto& side = is_before ? before_ : after_;
    side.emplace(time, std::move(item));
    if (side.size() <= kEachSide) return;
    const auto farthest = is_before ? side.begin() : std::prev(side.end());
    if (is_before) {
      complete_.first = std::max(complete_.first, farthest->first + kMoment);
    } else {
      complete_.last = std::min(complete_.last, farthest->first - kMoment);
    }
    side.erase(farthest);
  }

  // By time, and then as they were added.
  std::vector<Item> items() const {
    std::vector<Item> all;
    for (const auto* side : {&before_, &after_}) {
      for (const auto& entry : *side) all.push_back(entry.second);
    }
    return all;
  }

  // No item in this span has been left out.
  const TimeSpan& complete() const { return complete_; }

 private:
  Time centre_;
  std::multimap<Time, Item> before_;
  std::multimap<Time, Item> after_;
  TimeSpan complete_{kLongAgo, kForever};
};

using FileId = uint32_t;  // an index into Evidence::files

// The lines of one file that have one `node`. A syslog server puts those of several in a file.
struct LogFile {
  std::string name;
  Node node = kNoNode;
  std::set<std::string> boxes;  // the names in its lines
  Time first_time;
  bool mentions_address = false;
};

// The name of a log before it was rotated: events.jsonl, for events.jsonl.2.gz or
// events.jsonl-20261220.
struct RotatedName {
  explicit RotatedName(std::string_view name);

  std::string stem;
  std::optional<uint32_t> number;  // 0 for the stem itself, and none for a date
};

enum class Step : uint8_t { start, held, end };

// An event of a mapping or a block that has the port.
struct PortEvent {
  FileId file = 0;
  Time time;
  Step step{};
  Holder holder;
  std::optional<Time> since;
  Node peer = kNoNode;
};

// What the log says of the deterministic ranges.
struct RangeStatement {
  FileId file = 0;
  Time time;
  Time since;
  std::optional<Holder> holder;  // none: the port is in no range
};

enum class Opening : uint8_t { none, cold_start, warm_start, new_file, after_pause };

// The lines of a file from one box_start or log_opened up to the next.
struct Stretch {
  struct Stop {
    Time time;
    bool saved = false;
  };

  FileId file = 0;
  TimeSpan span;
  Opening opening = Opening::none;
  Time previous;  // for a new file, the last line before it
  std::optional<Stop> stop;
  bool is_cut_off = false;  // the rest of its file cannot be read
};

// A time of which the logs may not tell everything.
struct Gap {
  enum class Kind : uint8_t {
    remark,    // no event is missing
    downtime,  // nor here: the box had stopped cleanly
    silence,   // events may be missing, but nothing says that any are
    loss,      // events are missing, enough for the port to have changed hands unseen
  };

  FileId file = 0;
  TimeSpan span;
  Kind kind{};
  std::string text;  // a sentence
};

// "The box", or "Node 2", to start a sentence.
std::string as_subject(Node node);

struct Evidence {
  explicit Evidence(const Question& asked)
      : question(asked),
        statements(asked.time.first),
        stretches(asked.time.first),
        losses(asked.time.first),
        lesser_gaps(asked.time.first) {}

  Question question;
  std::vector<LogFile> files;
  std::map<std::optional<Protocol>, Nearest<PortEvent>> events;  // blocks have no protocol
  Nearest<RangeStatement> statements;
  Nearest<Stretch> stretches;
  Nearest<Gap> losses;  // apart from the rest, so that torn lines cannot crowd them out
  Nearest<Gap> lesser_gaps;
  std::vector<std::string> complaints;  // sentences about files that could not be read in full
};

}  // namespace cuckoowall
