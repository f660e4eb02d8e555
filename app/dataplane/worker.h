#pragma once

#include <array>
#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "app/dataplane/hook.h"
#include "app/dataplane/inbox.h"
#include "app/dataplane/link/fragmenter.h"
#include "app/dataplane/link/router.h"
#include "app/dataplane/stats.h"
#include "app/dataplane/wire.h"
#include "pipeline/pipeline.h"

struct rte_mempool;

namespace cuckoowall {

// What is pointed to must outlive the worker.
struct WorkerSetup {
  PipelineSetup pipeline;  // names the worker
  PerPort<Wire*> wires;
  std::span<Inbox> inboxes;     // every worker's, in order
  rte_mempool* pool = nullptr;  // for the frames that the box makes
};

// Takes packets from its wires and its inbox through its pipeline and out again. It has no thread
// or clock of its own, and one thread at a time uses it.
class alignas(64) Worker final : private LinkOutput {
 public:
  Worker(std::shared_ptr<const Policy> policy, std::shared_ptr<const LinkPlan> plan,
         const WorkerSetup& setup);
  Worker(const Worker&) = delete;
  Worker& operator=(const Worker&) = delete;
  virtual ~Worker();

  // Runs up to two bursts from the wires, and what is in the inbox, to completion. Returns how
  // many packets that was.
  size_t poll(Time now);

  // The same without the wires: it moves the clock, and finishes what other workers began.
  size_t drain(Time now);

  // Drops every packet that waits for a first fragment or a neighbour.
  void drop_held();

  Pipeline& pipeline() { return pipeline_; }
  WorkerStats& stats() { return stats_; }

  // Null takes the hook away.
  void set_hook(BurstHook* hook) { hook_ = hook; }

  // Changes the plan, and leaves the old one in `plan` for the caller to free. A router must stay
  // a router, and a bridge a bridge.
  void swap_plan(std::shared_ptr<const LinkPlan>& plan);

  // These two do nothing in a bridge. Worker 0 announces by itself, at first and for a new plan.
  void announce(PortId port);
  void learn(const Sighting& sighting);  // as of the last poll or drain

 private:
  template <class T>
  struct Batch {
    std::array<T, kBurstSize> items;
    size_t size = 0;

    std::span<T> filled() { return {items.data(), size}; }
  };

  void set_clock(Time now);
  size_t receive(PortId port, size_t& kept);
  size_t keep_admitted(std::span<Packet> packets);
  size_t take_over();
  void process(std::span<Packet> burst);
  size_t dispatch_plainly(std::span<Packet> packets, PortId egress, auto address);
  std::span<Packet> queue_hand_offs(std::span<Packet> packets);
  void dispatch(std::span<Packet> packets);
  void divert(Packet& packet);
  void collect_extras();
  void enqueue(const Packet& packet);
  void forward_oversize(Packet& packet);
  void flush();
  void transmit(PortId port);
  void hand_off(uint8_t owner);
  void discard(const Packet& packet);
  void free_discarded();

  DropReason send(PortId port, ConstBytes frame) override;
  void forward(Packet& packet) override;
  void drop(Packet& packet, DropReason reason) override;
  void share(const Sighting& sighting) override;

  std::array<Packet, kMaxPackets> packets_;
  PerPort<Batch<rte_mbuf*>> outgoing_;
  Batch<rte_mbuf*> discarded_;
  std::vector<Batch<Packet>> hand_offs_;  // by owner
  uint64_t owners_due_ = 0;               // a bit for each of `hand_offs_` that has packets
  PerPort<uint32_t> plain_limit_;         // frames up to this length surely fit the MTU

  Pipeline pipeline_;
  std::shared_ptr<const LinkPlan> plan_;
  std::optional<Router> router_;
  Fragmenter fragmenter_;
  BurstHook* hook_ = nullptr;
  Time now_{};
  WorkerStats stats_;

  uint32_t index_;
  PerPort<Wire*> wires_;
  std::span<Inbox> inboxes_;
  rte_mempool* pool_;
};

}  // namespace cuckoowall
