#pragma once

// All that a worker sees of state sync is two rings. It puts *reports* on one, and the sync thread
// gives it *orders* on the other. app/daemon/sync/replicator.h describes the protocol as a whole.

#include "pipeline/sync/record_ring.h"
#include "pipeline/types/flow_info.h"
#include "pipeline/types/public_port.h"

namespace cuckoowall {

// A flow that has no extras, as it lies in the table. It is far quicker to write than a FlowInfo.
template <class Ip>
struct FlowImage {
  FlowKey<Ip> key;
  Flow flow;
  LatestSyn syn;
  bool midstream;
  bool in_block;
  std::chrono::duration<int32_t> time_left;

  // It leaves out the rule, the interfaces and the peer.
  FlowInfo info() const {
    FlowInfo result{.tuple = tuple_of(key),
                    .mapped = flow.holds_mapping,
                    .direction = flow.direction,
                    .answered = flow.answered,
                    .standing = flow.standing,
                    .known_peer = flow.known_peer && flow.direction == Direction::inbound,
                    .in_block = in_block,
                    .time_left = time_left};
    result.external = Ip::kFamily == Family::ipv4 ? flow.external.unpacked() : result.tuple.inside;
    if (key.protocol != Protocol::tcp || result.tuple.is_pinhole()) return result;
    result.tcp = flow.tcp;
    result.syn = syn;
    result.midstream = midstream;
    result.simultaneous = flow.two_openers && !midstream;
    return result;
  }
};

// What a port's or block's word was when a peer was asked about it. The answer holds only if that
// has not changed.
struct PortTicket {
  PublicPort port;
  uint64_t word;
};

// Those that have a `to` are for those peers, as far as they hold the pool in question.
namespace sync_report {

// This box is in charge of a flow. `Described` is a FlowImage or a FlowInfo.
template <class Described>
struct Update {
  Described flow;
  uint32_t term;
  NodeSet to;
  bool copied;
};

struct End {
  Tuple tuple;
  Ipv4 external;
  NodeSet to;
  Ending why;
};

struct PortInUse {
  PublicPort port;
  NodeSet to;
};

struct PortQuestion {
  PortTicket ticket;
  NodeSet to;
};

// A peer's flow was refused, since its public port is another's here.
struct PortContested {
  Tuple tuple;
  Endpoint external;
  Node peer;
};

// A copy has ended here, but a peer whose claim to it had lost may still have the flow.
struct CopiesNeeded {};

// Everything after the first of these belongs to that copy, or is newer.
struct CopyProgress {
  uint32_t serial;
  Node peer;
  bool is_complete;
};

}  // namespace sync_report

namespace sync_order {

struct Learn {
  FlowInfo flow;  // its `peer` is the sender
  uint32_t term;
  bool copied;
};

struct Forget {
  Tuple tuple;
  Node peer;
  Ending why;
};

// A peer has this port in use.
struct Withhold {
  PublicPort port;
  Node peer;
};

// A peer has said that it no longer has it.
struct Release {
  PortTicket ticket;
  Node peer;
};

struct RestBlock {
  PublicPort port;
  Time until;
};

// A reload has changed the `nodes` of this address's pool.
struct Redivide {
  Ipv4 address;
};

struct SetPeers {
  NodeSet connected;
  bool may_lack_flows;  // a peer is down, or not yet in sync
  bool awaits_copy;
};

struct StartCopy {
  uint32_t serial;
  Node peer;
  bool with_restored;  // also the flows from the state file that no peer has spoken for
};

// Each of these goes over all the flows, and later orders wait for it.
struct Pass {
  enum class Step : uint8_t {
    orphan,  // these peers' flows get their timers back
    adopt,   // this box takes charge of their orphans
    sweep,   // their orphans end
  };

  Step step;
  NodeSet peers;
  bool with_restored;  // for `sweep`
};

}  // namespace sync_order

struct SyncChannel {
  using Reports =
      RecordRing<sync_report::Update<FlowImage<Ipv4>>, sync_report::End, sync_report::PortQuestion,
                 sync_report::Update<FlowImage<Ipv6>>, sync_report::Update<FlowInfo>,
                 sync_report::PortInUse, sync_report::PortContested, sync_report::CopiesNeeded,
                 sync_report::CopyProgress>;
  using Orders = RecordRing<sync_order::Learn, sync_order::Forget, sync_order::Release,
                            sync_order::Withhold, sync_order::RestBlock, sync_order::Redivide,
                            sync_order::SetPeers, sync_order::StartCopy, sync_order::Pass>;

  // The reports of about 25,000 connections, which is 25 ms at a million a second.
  static constexpr size_t kReportBytes = 8 << 20;
  static constexpr size_t kOrderBytes = 2 << 20;

  explicit SyncChannel(const TableSetup& setup, size_t report_bytes = kReportBytes)
      : reports(report_bytes, setup), orders(kOrderBytes, setup) {}

  Reports reports;
  Orders orders;
  alignas(64) std::atomic<uint64_t> lost_reports = 0;  // for which there was no room
  alignas(64) std::atomic<NodeSet> paused_copies{};    // to peers that cannot take more just now
  std::atomic<bool> is_abandoned = false;              // nobody reads the reports any more
};

// One worker's part in the state sync.
struct Sharing {
  SyncChannel& channel;
  Node self;
  sync_order::SetPeers peers{.may_lack_flows = true};
  Node speaker = kNoNode;  // the peer whose order is being carried out
  uint64_t tickets = 0;    // that it has given out

  // A report that is lost is counted, and the sync thread then has a full copy made. Some room
  // is kept for CopyProgress, which must not be lost.
  void report(auto&& make) {
    if (channel.reports.emplace(make, 1024)) [[likely]]
      return;
    channel.lost_reports.store(channel.lost_reports.load(std::memory_order_relaxed) + 1,
                               std::memory_order_release);
  }

  // Work that can wait, such as a copy, leaves most of the ring to packets.
  bool is_congested() const {
    return !channel.reports.has_room(channel.reports.capacity() / 4 * 3) &&
           !channel.is_abandoned.load(std::memory_order_relaxed);
  }
};

}  // namespace cuckoowall
