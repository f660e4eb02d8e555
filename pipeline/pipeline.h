#pragma once

#include <cuckoopp/region.h>

#include <functional>
#include <memory>
#include <optional>
#include <span>

#include "pipeline/policy/policy.h"

namespace cuckoowall {

// With `off`, each packet is parsed in full and looked up alone. Tests hold bursts against that.
enum class Batching : uint8_t { on, off };

// What the workers of one box share: the public ports, and one secret.
struct SharedState;

class PortLedger;
struct SyncChannel;

struct PipelineSetup {
  uint32_t worker = 0;
  std::optional<uint64_t> seed;  // for hashes and ports. None: secret and random
  int numa_node = -1;
  cuckoopp::Paging paging = cuckoopp::Paging::lazy;
  EventSink* events = nullptr;
  Batching batching = Batching::on;
  // The same for every worker, from `Pipeline::share`. A lone worker can do without.
  std::shared_ptr<const SharedState> shared;
  // With live traffic and a [sync] section, one is made if none is given.
  std::shared_ptr<SyncChannel> channel;
};

// The memory of all the workers' pipelines together.
struct MemoryNeeds {
  uint64_t flows = 0;        // their tables, which are taken at the start
  uint64_t pool = 0;         // the public ports, if they are taken at the start
  uint64_t pool_later = 0;   // or else, if every address comes into use
  uint64_t hosts_later = 0;  // if every flow has a host of its own

  uint64_t at_start() const { return flows + pool; }
  uint64_t at_most() const { return at_start() + pool_later + hosts_later; }
};

// One worker's NAT and firewall: frames and a time go in, verdicts come out. One thread uses it.
class Pipeline {
 public:
  static constexpr size_t kMaxHeld = 256;  // the most fragments that it keeps at once

  static std::shared_ptr<const SharedState> share(const Policy& policy, const PipelineSetup& setup);
  static MemoryNeeds memory_needs(const Policy& policy);

  Pipeline(const std::shared_ptr<const Policy>& policy, const PipelineSetup& setup);
  Pipeline(Pipeline&&) noexcept;
  Pipeline& operator=(Pipeline&&) noexcept;
  ~Pipeline();

  // ---- Packets (pipeline.cpp)

  // Gives each of up to kMaxPackets packets, from any interfaces, the verdict that it would get if
  // they came one at a time. An empty burst just moves the clock, which must happen often for
  // flows to be reclaimed in small steps. A time earlier than the last counts as the last.
  //
  // In a router, a forwarded packet has its TTL lowered and fits the MTU, unless it is IPv4 that
  // may be fragmented. Its MAC addresses and VLAN tags are the link layer's to change.
  void process(std::span<Packet> burst, Time now);

  // The same, but it stops after the first packet that it hands off, and returns how many it took.
  // One thread that drives every worker can so keep the packets in order.
  size_t process_until_hand_off(std::span<Packet> burst, Time now);

  // The worker that a packet must reach, as things stand. Nothing means that any will do.
  std::optional<uint8_t> owner_of(Packet packet) const;

  // What the last `process` or `drop_held` gave besides: fragments that were held and now have
  // another verdict, to be dealt with after the burst; and frames to send.
  std::span<Packet> released();
  std::span<const Reply> replies() const;

  // ---- Between bursts (control.cpp)

  // Releases every held fragment as dropped, for the end of a run.
  void drop_held();

  // Turns a packet's verdict into a drop, also in the counters, when the caller cannot act on it.
  void overrule(Packet& packet, DropReason reason);

  Counters& counters();
  Usage usage() const;
  const std::shared_ptr<const Policy>& policy() const;
  const std::shared_ptr<const Routes>& routes() const;

  // Changes the routes, and leaves the old ones in `routes` for the caller to free. They must be
  // for the policy in force. No flow is rechecked.
  void swap_routes(std::shared_ptr<const Routes>& routes);

  // A reload has two steps, so that the worker does nothing slow and nothing that can fail.
  // `prepare` allocates. Any thread may call it while the worker runs, but not during `apply`.
  // `apply` leaves what it replaced in the Reload, to be freed by whoever holds that.
  // The workers, flow limits, NAT ports, NAT64 prefix and presence of NAT must be those in force,
  // and each interface that stays must keep its number. Without `routes`, the policy's own are
  // used.
  class Reload;
  std::shared_ptr<Reload> prepare(std::shared_ptr<const Policy> next,
                                  const std::shared_ptr<const Routes>& routes = nullptr) const;
  void apply(Reload& reload);

  // Ends each present flow for which `doomed` is true, missing none, in the course of a recheck.
  void revoke(const std::function<bool(const FlowInfo&)>& doomed, Reach reach = Reach::all_boxes);

  // After `apply` or `revoke`, each flow is checked before its next packet passes, and each
  // `process` checks a few idle ones. This is true until all have been. Another `apply` or
  // `revoke` before then does the rest at once.
  bool is_rechecking() const;

  // Ends the flows that have expired, without waiting for the sweep to reach them.
  void reclaim_expired();

  // Visits the flows in the next `buckets` buckets, and ends those for which `visit` says so.
  // Returns false when there are no more. A flow that inserts move meanwhile may be missed or
  // seen twice.
  enum class Visited : uint8_t { keep, kill };
  class Scan;
  static std::shared_ptr<Scan> start_scan();
  bool scan(Scan& scan, size_t buckets, const std::function<Visited(const FlowInfo&)>& visit);

  std::optional<FlowInfo> find(const Tuple& tuple) const;

  // Visits some of the inside hosts that have flows, from `cursor` on, which starts at 0. Returns
  // false when there are no more.
  bool scan_hosts(uint64_t& cursor, size_t count,
                  const std::function<void(const HostInfo&)>& visit);

  // Visits the blocks that this worker's hosts hold. Worker 0 also visits the resting ones.
  void for_each_block(const std::function<void(const BlockInfo&)>& visit) const;

  // A restored flow takes its block silently. Once all flows are in, call `restore` for each saved
  // block, on `Policy::owner_of` its subscriber: it logs the end of one that has no flows left.
  // Then call `finish_restore` on each worker, which logs the start of blocks that were not saved.
  void restore(const BlockInfo& block);
  void finish_restore();

  // Makes the tables hold at least this many flows of each IP version. Saved flows may fall on the
  // workers less evenly than `max_flows` is divided. Call it only while there are no flows.
  void reserve(const Per<Family, size_t>& flows);

  // Opens a flow as a scan described it, if it is still allowed. `rule` is worked out anew. Call
  // it on the flow's owner, once the clock is set, and for outbound flows before inbound ones.
  // It makes no events.
  Restored restore(const FlowInfo& flow);

  // The public endpoint to which the remote host would send this flow's packets, if there is one.
  std::optional<Endpoint> external_of(const Tuple& tuple) const;

  // The public IPv4 address that an inside host has, if any.
  std::optional<Ipv4> external_of(const Address& host) const;

  // ---- State sync (peers.cpp)

  // Null without state sync, and then the other two must not be called.
  const std::shared_ptr<SyncChannel>& sync_channel() const;

  // For the policy in force.
  PortLedger port_ledger() const;

  // Carries out some of the sync thread's orders, about as many as `budget` packets would cost.
  // Returns whether there were any. Call it between bursts, once the clock is set.
  bool serve_peers(size_t budget);

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace cuckoowall
