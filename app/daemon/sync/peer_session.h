#pragma once

// What a Replicator remembers of one session with a peer. A new session starts from a blank one.

#include <deque>
#include <optional>
#include <vector>

#include "app/daemon/sync/messages.h"
#include "app/daemon/sync/worker_channels.h"

namespace cuckoowall {

// The bytes that wait for the connection.
class Outbox {
 public:
  ConstBytes unsent() const { return ConstBytes(bytes_).subspan(sent_); }
  size_t size() const { return bytes_.size() - sent_; }

  void add(const sync_format::Message& message) { sync_format::encode(bytes_, message); }

  void mark_sent(size_t bytes) {
    sent_ += bytes;
    if (sent_ < size()) return;
    bytes_.erase(bytes_.begin(), bytes_.begin() + std::exchange(sent_, 0));
  }

 private:
  std::vector<uint8_t> bytes_;
  size_t sent_ = 0;
};

struct PeerSession {
  // A full copy on its way to the peer.
  struct Copy {
    uint32_t serial;
    uint32_t started = 0;  // workers
    uint32_t finished = 0;
    uint32_t audited = 0;  // pool addresses, for their withheld ports and resting blocks
  };

  struct Question {
    PortTicket ticket;
    uint8_t worker;
  };

  struct Retry {
    PublicPort port;
    Time due;
  };

  // Changes that a heartbeat follows, and when the first of them was sent.
  struct Unapplied {
    uint64_t heartbeat;
    Time since;
  };

  // What can be answered only when the workers have carried out the orders that came before it.
  struct Replies {
    WorkerChannels::Mark mark;  // empty until those orders are all in the rings
    std::vector<PublicPort> questions;
    std::optional<uint64_t> heartbeat;
    bool completes_copy = false;
  };

  Outbox outbox;
  std::string complaint;
  Time last_heard;
  bool was_welcomed = false;
  std::optional<std::vector<Fingerprint>> fingerprints;

  // A worker's reports count from its first copy on. Earlier ones were made for an older session.
  uint64_t listening_to = 0;
  bool needs_copy = true;
  Time last_copy;
  std::optional<Copy> copy;
  std::optional<uint64_t> heartbeat_after_copy;  // until it has been applied

  uint64_t heartbeats = 0;
  Time last_heartbeat;
  std::deque<Unapplied> unapplied;

  std::deque<Question> questions;
  std::deque<Retry> retries;

  bool is_receiving_copy = false;
  bool has_sent_copy = false;  // and the workers have it all
  std::deque<Replies> replies;
};

}  // namespace cuckoowall
