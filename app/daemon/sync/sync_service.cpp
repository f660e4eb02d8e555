#include "app/daemon/sync/sync_service.h"

#include <fmt/format.h>
#include <pthread.h>

#include <random>

#include "app/daemon/sync/announcer.h"
#include "app/daemon/sync/replicator.h"
#include "app/daemon/sync/transport.h"
#include "app/support/socket.h"
#include "config/sync_key.h"
#include "config/text.h"

namespace cuckoowall {
namespace {

constexpr std::chrono::milliseconds kPollInterval{1};
constexpr std::chrono::milliseconds kStatusInterval{10};
constexpr std::chrono::seconds kTimeToLeave{1};

TlsKey key_of(const SyncConfig& config) {
  try {
    return TlsKey(read_sync_key(config.key_file));
  } catch (const FileError& error) {
    throw Error::bad_input(fmt::format("[sync] key_file: {}", error.what()));
  }
}

uint64_t draw_incarnation() {
  std::random_device random;
  return std::uniform_int_distribution<uint64_t>(1)(random);
}

}  // namespace

struct SyncService::Running final : SessionProtocol {
  Running(Workers& its_workers, const SyncConfig& config, const TlsKey& key)
      : workers(its_workers),
        replicator(workers, workers.now()),
        transport(config, key, draw_incarnation(), *this) {}

  void connect(Node peer, uint64_t incarnation, Time now) override {
    replicator.connect(peer, incarnation, now);
  }
  void disconnect(Node peer, Time now) override { replicator.disconnect(peer, now); }
  size_t receive(Node peer, ConstBytes bytes, Time now) override {
    return replicator.receive(peer, bytes, now);
  }
  ConstBytes unsent(Node peer) const override { return replicator.unsent(peer); }
  void mark_sent(Node peer, size_t bytes) override { replicator.mark_sent(peer, bytes); }
  const std::string& complaint(Node peer) const override { return replicator.complaint(peer); }

  SyncStatus status() const { return transport.completed(replicator.status(workers.now())); }

  Workers& workers;
  Replicator replicator;
  SyncTransport transport;
};

SyncService::SyncService(const SyncConfig& config) : config_(config), key_(key_of(config)) {
  listen_on(config.listen, LocalAddress::may_come_later);
}

SyncService::~SyncService() = default;

void SyncService::start(Workers& workers) {
  running_ = std::make_unique<Running>(workers, config_, key_);
  status_ = running_->status();
  thread_ = std::jthread([this](const std::stop_token& stop) {
    pthread_setname_np(pthread_self(), "sync");
    try {
      run(stop);
    } catch (const std::exception& error) {  // which is no reason to stop the traffic
      const std::string reason = fmt::format("state sync has failed ({}); restart", error.what());
      warn(reason);
      running_.reset();
      const std::scoped_lock lock(mutex_);
      status_.not_ready = reason;
      for (PeerStatus& peer : status_.peers) peer.state = PeerState::down;
    }
  });
}

void SyncService::run(const std::stop_token& stop) {
  SyncAnnouncer announcer(print_message);
  for (Time next_status; !stop.stop_requested();) {
    take_reload();
    // What has arrived comes first, so that a stall of this thread is not taken for a silent peer.
    const Time now = running_->workers.now();
    bool has_more = running_->transport.poll(now);
    has_more |= running_->replicator.poll(now);
    running_->transport.send_all();
    if (now >= next_status) {
      next_status = now + kStatusInterval;
      SyncStatus status = running_->status();
      announcer.announce(status, now);
      const std::scoped_lock lock(mutex_);
      status_ = std::move(status);
    }
    if (!has_more) std::this_thread::sleep_for(kPollInterval);
  }
}

void SyncService::take_reload() {
  const std::scoped_lock lock(mutex_);
  if (std::exchange(was_reloaded_, false)) running_->transport.follow(config_.peers, key_);
}

void SyncService::stop() {
  thread_ = {};
  if (!running_) return;
  running_->replicator.leave(running_->workers.now());
  const Deadline deadline = deadline_in(kTimeToLeave);
  while (!running_->transport.drain() && !has_passed(deadline))
    std::this_thread::sleep_for(kPollInterval);
  running_.reset();
}

SyncStatus SyncService::status() const {
  const std::scoped_lock lock(mutex_);
  return status_;
}

void SyncService::follow(const SyncConfig& config) {
  {
    const std::scoped_lock lock(mutex_);
    config_ = config;
    was_reloaded_ = true;
  }
  TlsKey key = key_of(config);
  const std::scoped_lock lock(mutex_);
  key_ = std::move(key);
  was_reloaded_ = true;
}

}  // namespace cuckoowall
