#include "app/tools/who/timeline.h"

#include <fmt/format.h>

#include <algorithm>
#include <numeric>

#include "app/daemon/log/json.h"

namespace cuckoowall {
namespace {

// Sorts files into boxes. A box goes by one of its files.
class BoxSorter {
 public:
  explicit BoxSorter(const std::vector<LogFile>& files) : files_(files), box_of_(files.size()) {
    std::iota(box_of_.begin(), box_of_.end(), 0);
    std::map<Node, std::vector<FileId>> by_node;
    for (FileId id = 0; id < files.size(); ++id) by_node[files[id].node].push_back(id);
    for (const auto& [node, ids] : by_node) join_within_node(ids);
    for (const FileId id : by_node[kNoNode]) join_to_its_node(id);
  }

  const std::vector<FileId>& box_of() const { return box_of_; }

 private:
  void join(FileId one, FileId other) {
    std::ranges::replace(box_of_, FileId{box_of_[one]}, FileId{box_of_[other]});
  }

  std::string stem_of(FileId id) const { return RotatedName(files_[id].name).stem; }

  void join_within_node(const std::vector<FileId>& ids) {
    std::map<std::string, FileId> by_stem;
    std::map<std::string, FileId> by_name;
    for (const FileId id : ids) {
      join(id, by_stem.emplace(stem_of(id), id).first->second);
      for (const std::string& name : files_[id].boxes)
        join(id, by_name.emplace(name, id).first->second);
    }
    // Files that name no box are taken to be of the only one that is named, or else of one more.
    std::set<FileId> named;
    for (const auto& entry : by_name) named.insert(box_of_[entry.second]);
    std::optional<FileId> rest;
    if (named.size() == 1) rest = *named.begin();
    for (const FileId id : ids) {
      if (named.contains(box_of_[id])) continue;
      if (!rest) rest = id;
      join(id, *rest);
    }
  }

  // A box may have run without [sync] before it had a node, and have kept its flows. The name of
  // its log counts for more than its host name, which boxes may share.
  void join_to_its_node(FileId id) {
    if (files_[box_of_[id]].node != kNoNode) return;
    const std::set<std::string>& names = files_[id].boxes;
    std::map<int, std::set<FileId>> by_likeness;
    for (FileId other = 0; other < files_.size(); ++other) {
      if (files_[other].node == kNoNode) continue;
      const bool has_name = std::ranges::any_of(
          files_[other].boxes, [&](const std::string& name) { return names.contains(name); });
      const bool has_stem = stem_of(other) == stem_of(id);
      if (has_name || (has_stem && (names.empty() || files_[other].boxes.empty())))
        by_likeness[(has_stem ? 2 : 0) + (has_name ? 1 : 0)].insert(box_of_[other]);
    }
    if (by_likeness.empty()) return;
    const std::set<FileId>& likeliest = by_likeness.rbegin()->second;
    if (likeliest.size() == 1) join(id, *likeliest.begin());
  }

  const std::vector<LogFile>& files_;
  std::vector<FileId> box_of_;
};

// Goes through one box's stretches in order, and notes what lies between them.
class StretchWalk {
 public:
  StretchWalk(const std::vector<LogFile>& files, Timeline& timeline)
      : files_(files),
        timeline_(timeline),
        logs_(timeline.is_synced() ? fmt::format("The logs of node {}", timeline.node)
                                   : "The logs") {}

  void add(const Stretch& next) {
    if (!last_) {
      note({kLongAgo, next.span.first - kMoment}, Gap::Kind::silence,
           fmt::format("{} go back only to {}.", logs_, to_utc_text(next.span.first)));
    } else if (next.span.first >= last_->span.last) {
      bridge(*last_, next);
    }
    if (next.opening == Opening::cold_start) timeline_.resets.push_back(next.span.first - kMoment);
    if (next.stop && !next.stop->saved) timeline_.resets.push_back(next.stop->time);
    if (!last_ || next.span.last >= last_->span.last) last_ = next;
  }

  void finish() {
    if (!last_) return;
    timeline_.last_line = last_->span.last;
    const std::string time = to_utc_text(last_->span.last);
    note({last_->span.last + kMoment, kForever},
         last_->is_cut_off ? Gap::Kind::loss : Gap::Kind::silence,
         fmt::format("{} end at {}{}.", logs_, time, last_->stop ? ", when the box stopped" : ""));
  }

 private:
  void bridge(const Stretch& last, const Stretch& next) {
    const TimeSpan hole{last.span.last + kMoment, next.span.first - kMoment};
    const auto note_hole = [&](Gap::Kind kind, std::string_view cause) {
      // What is missing may be of the very millisecond in which the logs break off or go on.
      note(kind == Gap::Kind::loss ? TimeSpan{last.span.last, next.span.first} : hole, kind,
           fmt::format("{} have a gap from {} to {}: {}.", logs_, to_utc_text(last.span.last),
                       to_utc_text(next.span.first), cause));
    };
    const std::string& name = files_[next.file].name;
    if (next.opening == Opening::after_pause) {
      note_hole(Gap::Kind::loss, "the log was turned off");
    } else if (next.opening == Opening::new_file) {
      if (next.previous <= last.span.last) return;
      note_hole(Gap::Kind::loss, fmt::format("a file before {} is missing or incomplete", name));
    } else if (last.is_cut_off) {
      note_hole(Gap::Kind::loss, fmt::format("{} is damaged", files_[last.file].name));
    } else if (next.opening != Opening::none && !last.stop) {
      note_hole(Gap::Kind::silence, "the box crashed, or the end of its log is missing");
    } else if (!follows(last.file, next.file)) {
      note_hole(Gap::Kind::silence, fmt::format("a file before {} may be missing", name));
    } else if (next.opening != Opening::none) {
      note(hole, Gap::Kind::downtime,
           fmt::format("{} was not running from {} to {}.", as_subject(timeline_.node),
                       to_utc_text(last.span.last), to_utc_text(next.span.first)));
      if (next.opening == Opening::cold_start) timeline_.resets.push_back(last.stop->time);
    }
  }

  // Whether the names show that no file lies between the two.
  bool follows(FileId older, FileId newer) const {
    const RotatedName one(files_[older].name);
    const RotatedName other(files_[newer].name);
    return files_[older].name == files_[newer].name ||
           (one.stem == other.stem && one.number && other.number &&
            *one.number - *other.number <= 1);
  }

  void note(const TimeSpan& span, Gap::Kind kind, std::string text) {
    timeline_.gaps.push_back({.span = span, .kind = kind, .text = std::move(text)});
  }

  const std::vector<LogFile>& files_;
  Timeline& timeline_;
  std::string logs_;             // how a sentence names them
  std::optional<Stretch> last_;  // the one that reaches furthest
};

}  // namespace

std::vector<Gap> Timeline::gaps_in(const TimeSpan& span) const {
  std::vector<Gap> found = absences_in(span);
  std::erase_if(found, [](const Gap& gap) { return gap.kind == Gap::Kind::downtime; });
  return found;
}

std::vector<Gap> Timeline::absences_in(const TimeSpan& span) const {
  std::vector<Gap> found;
  std::ranges::copy_if(gaps, std::back_inserter(found), [&](const Gap& gap) {
    return gap.kind != Gap::Kind::remark && overlap(gap.span, span);
  });
  return found;
}

Time Timeline::reset_from(Time time) const {
  const auto reset = std::ranges::lower_bound(resets, time);
  return reset == resets.end() ? kForever : *reset;
}

Time Timeline::reset_before(Time time) const {
  const auto reset = std::ranges::lower_bound(resets, time);
  return reset == resets.begin() ? kLongAgo : *std::prev(reset);
}

Timelines::Timelines(const Evidence& evidence) : box_of_(BoxSorter(evidence.files).box_of()) {
  for (FileId id = 0; id < box_of_.size(); ++id) {
    Timeline& timeline = boxes_[box_of_[id]];
    timeline.mentions_address |= evidence.files[id].mentions_address;
    timeline.node = std::max(timeline.node, evidence.files[id].node);
  }
  for (const auto* gaps : {&evidence.losses, &evidence.lesser_gaps}) {
    for (const Gap& gap : gaps->items()) boxes_[box_of_[gap.file]].gaps.push_back(gap);
  }
  const std::vector<Stretch> stretches = evidence.stretches.items();
  for (auto& [box, timeline] : boxes_) {
    StretchWalk walk(evidence.files, timeline);
    for (const Stretch& stretch : stretches) {
      if (box_of_[stretch.file] == box) walk.add(stretch);
    }
    walk.finish();
    std::ranges::sort(timeline.gaps, {}, &Gap::span);
    std::ranges::sort(timeline.resets);
  }
}

std::vector<const Timeline*> Timelines::concerned() const {
  const bool is_mentioned =
      std::ranges::any_of(boxes_, [](const auto& box) { return box.second.mentions_address; });
  std::vector<const Timeline*> found;
  for (const auto& box : boxes_) {
    if (box.second.mentions_address || !is_mentioned) found.push_back(&box.second);
  }
  return found;
}

}  // namespace cuckoowall
