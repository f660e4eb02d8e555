#pragma once

#include <functional>
#include <map>

#include "app/daemon/control/sync_status.h"
#include "conntrack/clock.h"

namespace cuckoowall {

// Puts the changes in the state sync's status into lines for the operator. Neither a flapping peer
// nor a stranger can flood the log, and a stranger cannot crowd out the lines about peers.
class SyncAnnouncer {
 public:
  explicit SyncAnnouncer(std::function<void(std::string_view)> print) : print_(std::move(print)) {}

  void announce(const SyncStatus& status, Time now);

 private:
  // The lines of one kind in this minute.
  struct Quota {
    size_t most_lines;  // that differ
    unsigned most_repeats;
    std::map<std::string, unsigned> printed;
  };

  void announce(const PeerStatus& before, const PeerStatus& peer);
  void say(Quota& quota, const std::string& text);

  std::function<void(std::string_view)> print_;
  SyncStatus last_;
  Time minute_ends_;
  Quota of_peers_{.most_lines = 64, .most_repeats = 5};
  Quota of_callers_{.most_lines = 5, .most_repeats = 1};
};

}  // namespace cuckoowall
