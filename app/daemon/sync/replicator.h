#pragma once

// The protocol of state sync. pipeline/flows/sharing.h says which box tells of a flow and when, and
// pipeline/nat/peer_ports.h how the boxes divide their ports.
//
//   workers --- reports ---> Replicator --- messages ---> the peer's Replicator --- orders ---> its
//                                                                                          workers
//
// Each session carries, in both directions, a full copy and then every change. Nothing is ever sent
// again by itself. Whatever goes missing, through a full ring, a slow peer or a broken connection,
// is a *gap*, and another full copy repairs it:
//
//   CopyBegin   the receiver makes orphans of its copies of the sender's flows
//   FlowUpdate  each one that is named is an orphan no longer
//   CopyEnd     the remaining orphans have ended meanwhile, and are dropped
//
// When a session ends, the peer's flows become orphans too, and their timers run. If that peer
// comes back as a new process, or another box needs them, this box adopts them and sends them on.

#include <memory>

#include "app/daemon/control/sync_status.h"
#include "app/daemon/control/workers.h"

namespace cuckoowall {

// One box's side of the state sync: it turns the workers' changes into a stream of bytes for each
// peer, and the peers' streams into work for the workers. It has no socket, thread or clock, so a
// simulation can drive it. One thread uses it.
class Replicator {
 public:
  // The workers' policy must have a [sync] section.
  Replicator(WorkerJobs& workers, Time now);
  ~Replicator();

  // A session starts once the peer has proved that it has the key. `incarnation` is a random number
  // that a box draws when it starts.
  void connect(Node peer, uint64_t incarnation, Time now);
  void disconnect(Node peer, Time now);

  // Takes the whole messages at the front of `bytes`, for as long as the workers have room, and
  // returns their length. Offer the rest again later.
  size_t receive(Node peer, ConstBytes bytes, Time now);

  // What is waiting to go to a peer, and how much of that has gone. The bytes may move between
  // calls.
  ConstBytes unsent(Node peer) const;
  void mark_sent(Node peer, size_t bytes);

  // Unless this is empty, it says why the session must end: the caller is to `disconnect`.
  const std::string& complaint(Node peer) const;

  // Collects the workers' changes, follows reloads and runs the timers. Call it every millisecond,
  // and again at once if it returns true.
  bool poll(Time now);

  // For a clean stop, once the workers have stopped: queues their last changes, and a Goodbye.
  void leave(Time now);

  // It lists the nodes that have ever connected, and leaves their `address` and `trouble` empty.
  SyncStatus status(Time now) const;

 private:
  class Impl;
  std::unique_ptr<Impl> impl_;
};

}  // namespace cuckoowall
