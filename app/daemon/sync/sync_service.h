#pragma once

#include <memory>
#include <mutex>
#include <optional>
#include <thread>

#include "app/daemon/control/sync_status.h"
#include "app/daemon/control/workers.h"
#include "app/daemon/sync/tls.h"

namespace cuckoowall {

// The daemon's state sync: a thread that runs the Replicator over the SyncTransport, and says on
// standard error what becomes of the peers. The thread has the CPUs of the one that starts it.
class SyncService final : public SyncControl {
 public:
  // Reads the key and tries the port, so that a mistake shows before the devices are opened.
  // Throws an Error.
  explicit SyncService(const SyncConfig& config);
  ~SyncService() override;

  // Call it once the workers run. Throws an Error.
  void start(Workers& workers);

  // Call it once the workers have stopped. It sends their last changes, for at most a second. The
  // peers hear of nothing that happens to the flows afterwards.
  void stop();

  SyncStatus status() const override;
  void follow(const SyncConfig& config) override;

 private:
  struct Running;

  void run(const std::stop_token& stop);
  void take_reload();

  mutable std::mutex mutex_;  // for these four. Nobody waits for anything while holding it
  SyncConfig config_;
  TlsKey key_;
  bool was_reloaded_ = false;
  SyncStatus status_;

  std::unique_ptr<Running> running_;  // the thread's, while there is one
  std::jthread thread_;
};

}  // namespace cuckoowall
