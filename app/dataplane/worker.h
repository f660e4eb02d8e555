#pragma once

#include <array>
#include <chrono>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "app/dataplane/dpdk/ring.h"
#include "app/dataplane/kernel/frame_queue.h"
#include "app/dataplane/link/fragmenter.h"
#include "app/dataplane/link/interface.h"
#include "app/dataplane/link/link_layer.h"
#include "app/dataplane/ports/wire.h"
#include "core/net/side.h"
#include "pipeline/pipeline.h"
#include "pipeline/types/packet.h"

struct rte_mempool;

namespace cuckoowall {

// One worker's totals since it started. Verdicts and drop reasons are in its pipeline's Counters.
struct WorkerStats {
  uint64_t received = 0;
  uint64_t sent = 0;        // forwarded frames, and those that the box made
  uint64_t handed_off = 0;  // packets put in another worker's ring
  uint64_t taken_over = 0;  // packets taken from its own ring
  uint64_t unsent = 0;  // frames that the box made, but found no buffer or no room in the TX queue
  uint64_t from_kernel = 0;  // frames that Linux sent. They get verdicts like those received
  uint64_t buffers_allocated = 0;
  uint64_t buffers_freed = 0;

  std::chrono::nanoseconds busy{};  // in polls that found packets
  std::chrono::nanoseconds idle{};

  // The buffers that the worker still has: fragments and packets that wait for a neighbour.
  uint64_t buffers_held() const {
    return received + taken_over + buffers_allocated - sent - handed_off - buffers_freed;
  }
};

// What has passed an interface that shares its port. A device counts only its totals.
struct InterfaceTraffic {
  uint64_t rx_packets = 0;
  uint64_t rx_bytes = 0;
  uint64_t tx_packets = 0;
  uint64_t tx_bytes = 0;

  void operator+=(const InterfaceTraffic& other) {
    rx_packets += other.rx_packets;
    rx_bytes += other.rx_bytes;
    tx_packets += other.tx_packets;
    tx_bytes += other.tx_bytes;
  }
};

// What other workers send to one worker. Inboxes are how workers talk to each other.
struct Inbox {
  static constexpr uint32_t kDefaultCapacity = 2047;  // an rte_ring keeps one slot empty

  explicit Inbox(uint32_t capacity = kDefaultCapacity, int numa_node = -1)
      : packets(capacity, numa_node), neighbours(kDefaultCapacity, numa_node) {}

  Ring<Packet> packets;              // hand-offs
  Ring<NeighbourUpdate> neighbours;  // a worker that misses one sends a request of its own
};

// Wraps a worker's calls to its pipeline, so that `trace` can see packets before and after. It runs
// on the worker's thread.
class BurstHook {
 public:
  virtual ~BurstHook() = default;

  // Must call `pipeline.process(burst, now)` once. The burst may be empty. A packet that another
  // worker handed off comes with the verdict `hand_off`.
  virtual void process(Pipeline& pipeline, std::span<Packet> burst, Time now) = 0;

  // Reports a packet that was dropped outside the pipeline, by the link layer or at a full queue.
  // After tx_full its real interfaces are no longer known, so `egress` is its port's first, and
  // `ingress` is the first of the other side.
  virtual void dropped(const Packet& packet) = 0;
};

// The wires, inboxes and pool must outlive the worker.
struct WorkerSetup {
  PipelineSetup pipeline;       // `pipeline.worker` is this worker's index
  std::vector<Wire*> wires;     // by port
  std::span<Inbox> inboxes;     // every worker's, in order
  rte_mempool* pool = nullptr;  // for the frames that the box makes
  KernelQueues* kernel = nullptr;
};

// Takes packets from its wires and its inbox through its pipeline and out again. It has no thread
// or clock of its own, and one thread at a time uses it.
class alignas(64) Worker final : private LinkOutput {
 public:
  Worker(const std::shared_ptr<const Policy>& policy, std::shared_ptr<const LinkPlan> plan,
         const WorkerSetup& setup);
  Worker(const Worker&) = delete;
  Worker& operator=(const Worker&) = delete;
  virtual ~Worker();

  // Runs a burst or two from each wire, and what is in the inbox, to completion. Returns how
  // many packets that was, and one more if the state sync had work for it.
  size_t poll(Time now);

  // Like `poll`, but receives nothing from the wires: it only runs timers and empties the inbox.
  size_t drain(Time now);

  // Drops every packet that waits for a first fragment or a neighbour.
  void drop_held();

  Pipeline& pipeline() { return pipeline_; }
  WorkerStats& stats() { return stats_; }

  // Null takes the hook away.
  void set_hook(BurstHook* hook) { hook_ = hook; }

  // Each of these leaves what it replaced in its arguments, for the caller to free. A router must
  // stay a router, and a bridge a bridge.
  void reload(Pipeline::Reload& reload, std::shared_ptr<const LinkPlan>& plan);
  void swap_plan(std::shared_ptr<const LinkPlan>& plan);  // for the policy in force
  void swap_routes(std::shared_ptr<const Routes>& routes);

  // As in LinkLayer. A bridge has no gateways and no neighbours.
  bool check_gateway(const Neighbour& gateway);
  std::vector<KnownNeighbour> list_neighbours();
  uint64_t neighbours_crowded_out() const { return link_ ? link_->neighbours_crowded_out() : 0; }

  // By InterfaceId.
  std::span<const InterfaceTraffic> traffic() const { return traffic_; }

  // Sends gratuitous ARP and unsolicited neighbour advertisements on a port's interfaces. Worker 0
  // does so unasked at the start, and when a new plan changes its addresses. A bridge ignores it.
  void announce(PortId port);

  // Adds to the neighbour cache, at the time of the last poll or drain. A bridge ignores it.
  void learn(const NeighbourUpdate& update);

 private:
  template <class T>
  struct Batch {
    std::array<T, kBurstSize> items;
    size_t size = 0;

    std::span<T> filled() { return {items.data(), size}; }
  };

  // What one port needs on the packet path.
  struct PortQueue {
    Wire* wire = nullptr;
    InterfaceId first{};  // of its interfaces
    bool is_shared = false;
    Batch<rte_mbuf*> outgoing;
  };

  void read_plan();

  // The way in.
  void set_clock(Time now);
  size_t receive(PortId port, size_t& kept);
  size_t keep_accepted(PortId port, std::span<Packet> packets);
  void receive_from_kernel();
  size_t receive_hand_offs();
  void process(std::span<Packet> burst);

  // Acting on verdicts.
  size_t dispatch_fast(std::span<Packet> packets, InterfaceId egress, auto address);
  void dispatch_routed(std::span<Packet> packets);
  void dispatch_one(Packet& packet);
  DropReason deliver_locally(Packet& packet);
  std::span<Packet> queue_hand_offs(std::span<Packet> packets);
  void dispatch(std::span<Packet> packets);
  void dispatch_unforwarded(Packet& packet);
  void send_released_and_replies();
  DropReason copy_to_buffer(ConstBytes frame, Packet& packet);

  // The way out.
  void enqueue(const Packet& packet);
  void forward_oversize(Packet& packet);
  void flush();
  void transmit(PortId port);
  void hand_off(uint8_t owner);
  void discard(const Packet& packet);
  void free_discarded();

  // What the link layer calls.
  DropReason send(InterfaceId interface, ConstBytes frame) override;
  void forward(Packet& packet) override;
  void drop(Packet& packet, DropReason reason) override;
  void share(const NeighbourUpdate& update) override;

  std::array<Packet, kMaxPackets> packets_;
  std::vector<PortQueue> ports_;  // by port
  std::vector<PortId> polling_order_;
  Batch<rte_mbuf*> discarded_;
  std::vector<Batch<Packet>> hand_offs_;  // by owner
  uint64_t owners_due_ = 0;               // bit N: `hand_offs_[N]` has packets
  bool is_routed_ = false;
  bool resizes_packets_ = false;
  bool owes_kernel_wake_ = false;

  Pipeline pipeline_;
  bool has_peers_ = pipeline_.sync_channel() != nullptr;
  std::shared_ptr<const LinkPlan> plan_;
  std::optional<LinkLayer> link_;
  Fragmenter fragmenter_;
  BurstHook* hook_ = nullptr;
  Time now_{};
  WorkerStats stats_;

  uint32_t index_;
  std::span<Inbox> inboxes_;
  rte_mempool* pool_;
  KernelQueues* kernel_;
  std::vector<InterfaceTraffic> traffic_;
};

}  // namespace cuckoowall
