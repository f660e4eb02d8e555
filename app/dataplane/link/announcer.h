#pragma once

#include <chrono>

#include "app/dataplane/link/output.h"
#include "app/dataplane/link/plan.h"
#include "conntrack/clock.h"

namespace cuckoowall {

// Tells a link of every address that the box claims there, so that neighbours forget an earlier
// holder's MAC address. It goes round twice (RFC 5227 section 2.3), a few addresses a tick.
class Announcer {
 public:
  static constexpr uint32_t kRounds = 2;
  static constexpr std::chrono::seconds kPause{2};
  static constexpr size_t kPerTick = 4;

  void restart() {
    *this = {};
    rounds_left_ = kRounds;
  }

  void tick(Time now, PortId port, const Interface& interface, LinkOutput& output);

 private:
  uint32_t rounds_left_ = 0;
  size_t next_ = 0;  // in Interface::claimed
  Time resume_{};
};

}  // namespace cuckoowall
