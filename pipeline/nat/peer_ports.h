#pragma once

// How boxes that share a pool never give one port to two hosts, even while they cannot hear each
// other. On an address with port blocks, read "block" for "port".
//
// Each port belongs to one box (`AddressUse::is_ours`), and only that box gives it out. Its peers
// use it only for the mapping that they were told of. They may go on doing so after it has ended
// here, so a port's entry notes which peers know of it. Until each of those has answered that it
// has let go, the port is *withheld*:
//
//   free -> mapped -> mapped, known to peers --- its last flow ends ---> withheld
//     ^       ^                 |                                           |
//     |       +-- its flow has closed, and the peers have let go            |
//     +------------------------ the peers have let go ----------------------+
//
// The short way back keeps the ports of closed flows ready for reuse, also after a peer has died.

#include <functional>

#include "pipeline/nat/pool.h"
#include "pipeline/sync/channel.h"

namespace cuckoowall {

// The peer whose order is being carried out, if any.
inline Node speaker_of(const Context& context) {
  return context.sharing != nullptr ? context.sharing->speaker : kNoNode;
}

// The port itself if it is this box's to give out, and else a near one of the same parity that is.
inline uint16_t our_port_near(const AddressUse& use, uint16_t port) {
  return use.turns == 1 ? port : port + 2 * (use.own_turn - port / 2 % use.turns);
}

// A worker's side. It needs the context's `sharing`, and passes over ports that are in no pool.
class PeerPorts {
 public:
  explicit PeerPorts(Context& context) : context_(context), sharing_(*context.sharing) {}

  // These two are for a port that one of this worker's mappings has.
  void note_told(PublicPort port, NodeSet peers) const;
  void ask_if_let_go(PublicPort port) const;

  // In a full copy, for the port of a flow that this box does not send.
  void copy_unshared(PublicPort port, Node peer) const;

  // For a port or block that has just come out of use. Returns false if it can be freed as usual.
  bool withhold_port(uint32_t pool_index, PublicPort port) const;
  bool withhold_block(uint32_t pool_index, uint32_t nth, uint64_t digest) const;

  // For a block that has been taken from this state.
  void note_taken(uint32_t pool_index, Block& block, BlockState before) const;

  // Takes a port for a peer's flow or a saved one, unless a mapping has it.
  bool take(uint32_t pool_index, PublicPort port, PortEntry entry) const;

  void obey(const sync_order::Withhold& order) const;
  void obey(const sync_order::Release& order) const;
  void obey(const sync_order::RestBlock& order) const;
  void obey(const sync_order::Redivide& order) const;

  uint64_t withheld() const;

 private:
  NodeSet peers_of(uint32_t pool_index) const;
  uint64_t next_ticket() const;
  uint64_t& withheld_on(uint32_t pool_index) const;
  void ask(PublicPort port, uint64_t word, NodeSet peers) const;
  void release_port(uint32_t pool_index, const PortTicket& ticket, NodeSet peers) const;
  void release_block(uint32_t pool_index, uint32_t nth, BlockState asked, NodeSet peers) const;

  Context& context_;
  Sharing& sharing_;
};

// The sync thread's side. It only reads, while the workers run.
class PortLedger {
 public:
  PortLedger(std::shared_ptr<const Policy> policy, std::shared_ptr<const Pool> pool)
      : policy_(std::move(policy)), pool_(std::move(pool)) {}

  const std::shared_ptr<const Policy>& policy() const { return policy_; }
  uint32_t addresses() const { return pool_->size(); }

  bool is_in_use(PublicPort port) const;

  // Nothing unless the port is withheld for that peer.
  std::optional<PortTicket> ticket_for(PublicPort port, Node peer) const;

  void for_each_withheld(uint32_t pool_index, Node peer,
                         const std::function<void(PublicPort)>& visit) const;
  void for_each_resting(uint32_t pool_index, Time now,
                        const std::function<void(PublicPort, Time until)>& visit) const;

 private:
  std::shared_ptr<const Policy> policy_;
  std::shared_ptr<const Pool> pool_;
};

}  // namespace cuckoowall
