#pragma once

// What the logs cover, box by box: where they have gaps, and when a box forgot all its mappings.

#include <vector>

#include "app/tools/who/evidence.h"

namespace cuckoowall {

struct Timeline {
  std::vector<Gap> gaps;     // by their start
  std::vector<Time> resets;  // in order. Nothing that was held by then is held any later
  bool mentions_address = false;
  Node node = kNoNode;
  Time last_line = kLongAgo;

  bool is_synced() const { return node != kNoNode; }

  std::vector<Gap> gaps_in(const TimeSpan& span) const;      // where events may be missing
  std::vector<Gap> absences_in(const TimeSpan& span) const;  // those, and downtime
  Time reset_from(Time time) const;                          // kForever if there is none
  Time reset_before(Time time) const;                        // kLongAgo if there is none
};

// Files are of one box if they have the same node, and name the same box or are rotations of one
// log.
class Timelines {
 public:
  explicit Timelines(const Evidence& evidence);

  const Timeline& of(FileId file) const { return boxes_.at(box_of_[file]); }

  // Those of the boxes that have used the public address, or else all.
  std::vector<const Timeline*> concerned() const;

 private:
  std::vector<FileId> box_of_;  // a box goes by one of its files
  std::map<FileId, Timeline> boxes_;
};

}  // namespace cuckoowall
