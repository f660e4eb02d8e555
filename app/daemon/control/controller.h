#pragma once

#include <filesystem>
#include <mutex>

#include "app/daemon/control/reloader.h"
#include "app/daemon/control/tracer.h"
#include "app/support/connection.h"

namespace cuckoowall {

// The daemon's end of the control commands. Many threads may call it at once.
class Controller {
 public:
  // `sync` is null for a box without [sync].
  Controller(std::filesystem::path rules, Workers& workers, EventLog& log, ServiceManager& manager,
             SyncControl* sync = nullptr);

  // Reads one request and answers it.
  void serve(Connection& client);

  Reloaded reload();
  Snapshot snapshot();

 private:
  FlowFilter filter_of(const Request& request) const;
  Outcome execute(const Request& request, Connection& client);
  Outcome readiness() const;
  void send_flows(const FlowFilter& filter, Connection& client);
  void send_hosts(const Request& request, Connection& client);
  Outcome send_routes(const FlowFilter& filter, Connection& client);
  Outcome send_neighbours(const FlowFilter& filter, Connection& client);
  void kill(const Request& request, Connection& client);
  Outcome send_trace(const Request& request, Connection& client);

  Workers& workers_;
  EventLog& log_;
  SyncControl* sync_;
  Time started_;
  std::mutex recheck_mutex_;  // reloads and kills take turns
  Reloader reloader_;
  Tracer tracer_;
};

}  // namespace cuckoowall
