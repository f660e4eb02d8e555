#pragma once

// How the state sync stands, for `stats`, `ready` and the metrics.

#include <chrono>
#include <string>
#include <vector>

#include "config/nodes.h"

namespace cuckoowall {

enum class PeerState : uint8_t {
  down,
  copying,  // a full copy is on its way, in either direction
  behind,   // some changes could not be sent, and a full copy will repair that
  in_sync,
};

inline constexpr std::string_view kPeerStateNames[] = {"down", "copying", "behind", "in_sync"};

constexpr std::string_view name(PeerState state) {
  return kPeerStateNames[static_cast<size_t>(state)];
}

struct PeerStatus {
  Node node = kNoNode;  // not known until it has answered
  std::string address;  // as `peers` lists it. Empty for one that is known only by its own call
  PeerState state = PeerState::down;
  std::string trouble;  // why its last session ended, or could not start

  // The age of the oldest change that it is not known to have applied. It grows while it is down.
  std::chrono::milliseconds lag{};
  std::vector<std::string> differences;  // the subjects on which its rule file differs

  // Totals since this box started.
  uint64_t sessions = 0;
  uint64_t faults = 0;  // sessions that were refused or broken off for a key or a malformed message
  uint64_t gaps = 0;
  uint64_t copies_sent = 0;
  uint64_t copies_received = 0;
  uint64_t records_sent = 0;  // flows and ends of flows
  uint64_t records_received = 0;
  uint64_t bytes_sent = 0;  // before TLS
  uint64_t bytes_received = 0;
};

struct SyncStatus {
  Node node = kNoNode;
  std::string not_ready;  // the reason, or empty once the box can carry its peers' flows
  std::vector<PeerStatus> peers;
  uint64_t calls_refused = 0;  // connections to `listen` that failed before they were sessions
  std::string last_refusal;    // the caller's address, and the reason
};

struct SyncConfig;

// The state sync as the control commands see it. Any thread may call these, and neither waits for
// a worker or a peer.
class SyncControl {
 public:
  virtual ~SyncControl() = default;

  virtual SyncStatus status() const = 0;

  // After a reload. Throws an Error if the key cannot be read, and then keeps the old one.
  virtual void follow(const SyncConfig& config) = 0;
};

}  // namespace cuckoowall
