#pragma once

#include <filesystem>
#include <memory>

#include "app/daemon/control/controller.h"
#include "app/daemon/live_workers.h"
#include "app/daemon/signals.h"
#include "app/support/private_socket.h"

namespace cuckoowall {

// A Dataplane with its control socket, log, metrics and state file.
class Daemon {
 public:
  // Takes everything that it needs, or throws an Error. No packet moves yet.
  Daemon(const std::filesystem::path& rules, const std::shared_ptr<const Policy>& policy,
         DataplaneSetup setup);

  // Carries traffic until a signal says stop, and prints the totals.
  void run();

 private:
  void restore();
  void serve();
  bool stop();
  bool save();

  // In the order of making: what is quick to refuse comes before DPDK.
  Signals signals_;
  std::filesystem::path state_file_;
  PrivateSocket control_socket_;  // its lock keeps the next instance out until the flows are saved
  File metrics_listener_;
  EventLog log_;
  Dataplane dataplane_;
  LiveWorkers workers_{dataplane_};
  ServiceManager manager_;
  Controller controller_;
};

}  // namespace cuckoowall
