#pragma once

#include <cstdint>
#include <filesystem>
#include <mutex>

#include "app/daemon/control/protocol.h"
#include "app/daemon/control/service_manager.h"
#include "app/daemon/control/stats.h"
#include "pipeline/policy/policy.h"

namespace cuckoowall {

struct Reloaded {
  Outcome outcome;
  uint64_t flows_ended = 0;
};

// Carries out reloads, for one thread at a time.
class Reloader {
 public:
  Reloader(std::filesystem::path rules, Workers& workers, EventLog& log, ServiceManager& manager)
      : rules_(std::move(rules)), workers_(workers), log_(log), manager_(manager) {}

  // Returns once every flow has been checked against the new rules. If it refuses them, nothing
  // has changed, except that the log has been reopened. The result also goes to standard error.
  Reloaded reload();

  ReloadCounts counts() const;  // for any thread

 private:
  std::shared_ptr<const Policy> read_policy(std::vector<std::string>& messages) const;
  void reopen_old_log(std::vector<std::string>& messages);

  std::filesystem::path rules_;
  Workers& workers_;
  EventLog& log_;
  ServiceManager& manager_;
  mutable std::mutex counts_mutex_;  // so that `counts` need not wait for a reload
  ReloadCounts counts_;
};

// Warns of the forwards, statics and pool addresses that stay on an outside address, an outside
// subnet or a pool address which `next` gives up. Such a file is valid, since the ISP may route
// that address to the box, but more often the operator has missed a line.
std::vector<std::string> renumbering_warnings(const Config& running, const Config& next);

// Throws an Error if the workers would need more than `available` new bytes to go from one policy
// to the next. The kernel grants memory that it does not have, and kills whoever then touches it.
void require_room_to_reload(const Policy& running, const Policy& next, uint64_t available);

}  // namespace cuckoowall
