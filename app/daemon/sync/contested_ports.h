#pragma once

// Settles which of two boxes keeps a port that both have given out. That can happen only within one
// subscriber's block or range, to a tunnel, or on a box that started while cut off from its peers.
//
// Each box refuses the other's flow. The one with the higher node number then ends its own flows on
// that port, and both ask for a full copy.

#include <map>

#include "app/daemon/control/workers.h"
#include "pipeline/sync/channel.h"

namespace cuckoowall {

class ContestedPorts {
 public:
  ContestedPorts(WorkerJobs& workers, Node self) : workers_(workers), self_(self) {}

  void add(const sync_report::PortContested& claim, const Policy& policy);

  // Returns the peers that are to be asked for a copy now.
  NodeSet poll(Time now, NodeSet connected);

 private:
  // A port, a tunnel by its remote address, or a block by its first port and protocol 0. With
  // blocks it may also be an inside endpoint, which cannot keep two ports there.
  using Place = std::tuple<Endpoint, Protocol, Address>;
  struct Claim {
    Endpoint user;  // an inside endpoint, a block's subscriber, or an inside endpoint's port
    Node peer;
  };
  using Claims = std::map<Place, Claim>;

  static void for_each_place(const Policy& policy, const Tuple& tuple, const Endpoint& external,
                             auto&& visit);
  bool is_any_rechecking() const;

  WorkerJobs& workers_;
  Node self_;
  Claims claims_;
  NodeSet claimants_;
  NodeSet to_ask_;  // once the workers have ended the losers
  Time next_step_;
  Time last_round_;
  std::chrono::seconds pause_{};
};

}  // namespace cuckoowall
