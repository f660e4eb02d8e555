#pragma once

#include <cuckoopp/region.h>

#include <functional>
#include <memory>
#include <optional>
#include <span>

#include "conntrack/clock.h"
#include "pipeline/counters.h"
#include "pipeline/event.h"
#include "pipeline/flow_info.h"
#include "pipeline/packet.h"
#include "pipeline/policy.h"
#include "pipeline/reply.h"

namespace cuckoowall {

// `off` takes every packet through the general path, which tests hold the batched one against.
enum class Batching : uint8_t { on, off };

struct PipelineSetup {
  uint32_t worker = 0;
  std::optional<uint64_t> seed;  // for hashes and ports. None: secret and random
  int numa_node = -1;
  cuckoopp::Paging paging = cuckoopp::Paging::lazy;
  EventSink* events = nullptr;
  Batching batching = Batching::on;
};

// One worker's NAT and firewall: frames and a time go in, verdicts come out. One thread uses it.
class Pipeline {
 public:
  static constexpr size_t kMaxHeld = 256;  // the most fragments that it keeps at once

  Pipeline(std::shared_ptr<const Policy> policy, const PipelineSetup& setup);
  Pipeline(Pipeline&&) noexcept;
  Pipeline& operator=(Pipeline&&) noexcept;
  ~Pipeline();

  // The memory that the pipelines of all workers take together, when full.
  static uint64_t bytes_needed(const Policy& policy);

  // Gives each of up to kMaxPackets packets, from either side, the verdict that it would get if
  // they came one at a time. An empty burst just moves the clock, which must happen often for
  // flows to be reclaimed in small steps. A time earlier than the last counts as the last.
  //
  // In a router, a forwarded packet has its TTL lowered and fits the MTU, unless it is IPv4 that
  // may be fragmented. Its MAC addresses and VLAN tags are the link layer's to change.
  void process(std::span<Packet> burst, Time now);

  // What the last `process` or `drop_held` gave besides: fragments that were held and now have
  // another verdict, to be dealt with after the burst; and frames to send.
  std::span<Packet> released();
  std::span<const Reply> replies() const;

  // Releases every held fragment as dropped, for the end of a run.
  void drop_held();

  // Turns a packet's verdict into a drop, also in the counters, when the caller cannot act on it.
  void overrule(Packet& packet, DropReason reason);

  Counters& counters();
  Usage usage() const;
  const std::shared_ptr<const Policy>& policy() const;

  // A reload has two steps, so that the worker does nothing slow and nothing that can fail.
  // `prepare` allocates. Any thread may call it while the worker runs, but not during `apply`.
  // `apply` leaves what it replaced in the Reload, to be freed by whoever holds that.
  // The workers, flow limits, NAT ports and presence of NAT must be those in force.
  class Reload;
  std::shared_ptr<Reload> prepare(std::shared_ptr<const Policy> next) const;
  void apply(Reload& reload);

  // Ends each present flow for which `doomed` is true, missing none, in the course of a recheck.
  void revoke(const std::function<bool(const FlowInfo&)>& doomed);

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

  // Opens a flow as a scan described it, if it is still allowed. `rule` is worked out anew. Call
  // it on the flow's owner, once the clock is set, and for outbound flows before inbound ones.
  // It makes no events.
  Restored restore(const FlowInfo& flow);

  // The public endpoint to which the remote host would send this flow's packets, if there is one.
  std::optional<Endpoint> external_of(const Tuple& tuple) const;

  // The public address that an inside host has, if any.
  std::optional<Ipv4> external_of(Ipv4 host) const;

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

// The two endpoints of a parsed packet from `from`, taking its addresses as they stand. An ICMP
// error or a later fragment gives ports 0.
struct View;
Tuple tuple_of(const View& view, Direction direction);

}  // namespace cuckoowall
