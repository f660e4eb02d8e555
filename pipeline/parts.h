#pragma once

// What one worker's Pipeline is made of. Only the files that define its members include this.

#include <random>

#include "pipeline/flows/fragments.h"
#include "pipeline/flows/leases.h"
#include "pipeline/flows/nat64.h"
#include "pipeline/pipeline.h"
#include "pipeline/services/port_control.h"

namespace cuckoowall {

struct SharedState {
  std::shared_ptr<const Pool> pool;
  cuckoopp::Secret secret;
  std::shared_ptr<const AliasDirectory> aliases;  // only with NAT64
};

// Everything that exists once for each IP version.
template <class Ip>
struct Version {
  Version(Context& context, Mappings& mappings, Replier& replier, SynProxy& proxy, Policer& policer,
          size_t limit, const TableSetup& setup)
      : flows(context, mappings, limit, setup),
        path(context, flows, mappings, replier, proxy, policer) {}

  Flows<Ip> flows;
  FlowPath<Ip> path;

  // The batched lookup of the burst in hand. Masks and arrays go by position in the burst.
  Mask packets = 0;      // those that have a key here
  uint32_t version = 0;  // of the table, at the lookup
  alignas(64) std::array<FlowKey<Ip>, kMaxPackets> keys{};
  std::array<Hash, kMaxPackets> hashes{};
  std::array<Slot, kMaxPackets> slots{};
  std::array<typename PrefixMap<Ip>::Walk, kMaxPackets> walks{};  // the route lookups, if routed
};

constexpr Mask bit(size_t position) { return Mask{1} << position; }

// The bits of `mask` below the lowest bit of `stops`.
constexpr Mask before_first(Mask mask, Mask stops) { return mask & ((stops & -stops) - 1); }

// What the steps have found out about the packets of a burst, a bit for each.
struct Burst {
  Packet* packets = nullptr;
  Mask inbound = 0;
  Mask udp = 0;
  Mask uncommon = 0;  // they were parsed in full, and have their descriptors
  Mask barriers = 0;  // uncommon ones that may change a flow, so that nothing may overtake them
  Mask unmapped = 0;  // inbound, for a public endpoint that no host is behind
  Mask foreign = 0;   // for another worker
  Mask hits = 0;      // the table has a flow that is almost surely theirs

  // The hits that the quick case of `follow` has left, for their flow or for what they hold.
  Mask passed_over = 0;
  Mask interrupted = 0;
};

// How far a walk over the flows of both IP versions has come.
using FlowCursor = Per<Family, FlowId>;

// The sync thread's orders that take more than one step.
struct SyncWork {
  std::array<sync_order::StartCopy, kMostNodes> copies{};  // by node, from 1
  std::array<FlowCursor, kMostNodes> copied{};
  NodeSet copying_to;
  FlowCursor passed{};
  Time log_was_clear;
};

enum class Adding : uint8_t { no, yes };

struct Pipeline::Parts {
  Parts(const std::shared_ptr<const Policy>& policy, const PipelineSetup& given,
        const SharedState& shared, const Per<Family, size_t>& limits);

  template <class Ip>
  Version<Ip>& version() {
    if constexpr (Ip::kFamily == Family::ipv4) {
      return v4;
    } else {
      return v6;
    }
  }

  void for_both_versions(auto&& action) {
    action(v4);
    action(v6);
  }

  PipelineSetup setup;
  cuckoopp::Secret shared_secret;
  std::shared_ptr<const AliasDirectory> shared_aliases;
  Context context;
  TableSetup tables;
  std::mt19937_64 random;
  Mappings mappings;
  Replier replier{context};
  SynProxy proxy;
  Policer policer{tables.secret};
  HeldFragments held{context, kMaxHeld};
  Fragments fragments;
  Version<Ipv4> v4;
  Version<Ipv6> v6;
  std::optional<Nat64> nat64;
  std::optional<Sharing> sharing;
  SyncWork sync_work;
  LeaseKeeper leases{context, v4.flows, mappings};
  PortControl port_control{context, replier, leases};
  // The daily reminder of held blocks: the day for which it is being made, and how far it has come.
  std::chrono::sys_days reminding_on{};
  HostId reminded = kNoHost;

  // By position in the burst. Routine and ordinary packets never get a descriptor.
  std::array<uint8_t*, kMaxPackets> networks{};     // its IP header
  std::array<Bound, kMaxPackets> bounds;            // for inbound IPv4
  std::array<Descriptor, kMaxPackets> descriptors;  // for the uncommon ones
  Descriptor common_descriptor;                     // for one common packet after another
  Mask common_inbound = 0;                          // the IPv4 ones, under NAT64

  // The steps of the packet path, in order.
  void begin(Time now);
  void advance_clock(Time now);
  void remind_of_blocks();
  Burst look_up(std::span<Packet> packets);
  Burst parse(std::span<Packet> packets);
  template <class Ip>
  void parse_common(Burst& burst, auto positions);
  Mask enter_nat64(Burst& burst);
  void parse_uncommon(Burst& burst, size_t position);
  template <class Ip>
  void check_sources(Burst& burst, Version<Ip>& version);
  template <class Ip>
  void steer(Burst& burst, Version<Ip>& version);
  void locate_hosts(Burst& burst, Mask inbound);
  void locate_aliases(Burst& burst);
  template <class Ip>
  void look_up(Burst& burst, Version<Ip>& version);
  template <class Ip>
  void start_routes(const Burst& burst, Version<Ip>& version, Mask which);
  template <class Ip>
  void advance_routes(Version<Ip>& version, Mask outbound);
  template <class Ip>
  Mask follow_routine_flows(Burst& burst, Mask which);
  template <bool kRouted, class Ip>
  void follow_runs(Burst& burst, Mask which);
  template <bool kRouted, Protocol kProtocol, Direction kDirection, class Ip>
  void follow_run(Burst& burst, Mask run);
  void settle(const Burst& burst, Mask which);
  template <Direction kDirection, class Ip>
  Mask settle_run(const Burst& burst, Mask which, Mask alike);
  template <Direction kDirection, class Ip>
  void settle_all(const Burst& burst, Mask run);
  template <Direction kDirection, class Ip>
  bool pass_ordinary(Packet& packet, size_t position);
  template <Direction kDirection, class Ip>
  Decision describe_and_settle(const Burst& burst, size_t position);
  Decision settle_alone(Descriptor& descriptor);
  Decision parse_and_settle(Packet& packet);
  Decision find_way_out(Packet& packet, Decision decision);
  Decision answer_port_control(Packet& packet);
  void conclude(Packet& packet, Decision decision);
  void settle_woken_fragments();
  void leave_nat64(std::span<Packet> packets);
  void end(std::span<Packet> packets);

  std::optional<Tuple> as_keyed(Tuple tuple, Adding adding) const;

  void start_recheck(const Timeouts& earlier, const Flows<Ipv4>::Doomed& doomed, Reach reach);
  void finish_recheck();

  // Each returns false if the order is not finished.
  bool obey(const sync_order::Learn& order, size_t& budget);
  bool obey(const sync_order::Forget& order, size_t& budget);
  bool obey(const sync_order::SetPeers& order, size_t& budget);
  bool obey(const sync_order::StartCopy& order, size_t& budget);
  bool obey(const sync_order::Pass& order, size_t& budget);
  bool obey(const sync_order::Redivide& order, size_t& budget);
  bool obey(const auto& port_order, size_t& budget);
  void go_on_copying(Node peer, size_t& budget);
};

}  // namespace cuckoowall
