#include "app/daemon/control/stats.h"

#include <map>

#include "app/support/rules.h"

namespace cuckoowall {
namespace {

constexpr StatKind kCounter = StatKind::counter;
constexpr StatKind kGauge = StatKind::gauge;

#define CUCKOOWALL_VALUE(expression) [](const auto& of) -> uint64_t { return of.expression; }

constexpr Stat<BoxSnapshot> kBoxStats[] = {
    {"events", kCounter, CUCKOOWALL_VALUE(events.total),
     "Events for the log or IPFIX. High: many short mappings, or a busy rule with log."},
    {"events_lost_in_queue", kCounter, CUCKOOWALL_VALUE(events.lost_in_queue),
     "Events that reached neither the log nor IPFIX. Above 0: they came faster than one thread "
     "writes them, or the disk hangs."},
    {"events_lost_by_log", kCounter, CUCKOOWALL_VALUE(events.lost_by_log),
     "Events missing from the log. Above 0: the disk is full, or the reader is stuck."},
    {"events_lost_by_ipfix", kCounter, CUCKOOWALL_VALUE(events.lost_by_ipfix),
     "Events known not to have reached the collector. Above 0: it is down or unreachable."},
    {"reloads", kCounter, CUCKOOWALL_VALUE(reloads.done),
     "Reloads done. High: something reloads in a loop, and each one rechecks every flow."},
    {"reloads_refused", kCounter, CUCKOOWALL_VALUE(reloads.refused),
     "Reloads refused. High: something keeps writing a rule file with errors."},
    {"last_reload_refused", kGauge, CUCKOOWALL_VALUE(reloads.last_was_refused),
     "1 if the last reload was refused: the rules in force are not those in the file."},
    {"max_blocks", kGauge, CUCKOOWALL_VALUE(max_blocks),
     "Port blocks in all the pools, without deterministic ranges. Higher with a wider pool."},
    {"ready", kGauge, CUCKOOWALL_VALUE(is_ready()),
     "1 once the box can carry its peers' flows. At 0 a takeover would lose connections."},
    {"ports_withheld", kGauge, CUCKOOWALL_VALUE(ports_withheld),
     "Unused ports and blocks that a peer may still hold. High: a peer is down or slow."},
};

constexpr Stat<SyncStatus> kSyncStats[] = {
    {"calls_refused", kCounter, CUCKOOWALL_VALUE(calls_refused),
     "Connections to the sync port that failed. High: a wrong key or node number, or a stranger."},
};

constexpr Stat<PeerStatus> kPeerStats[] = {
    {"sessions", kCounter, CUCKOOWALL_VALUE(sessions),
     "Sessions with this peer. High: the sync link flaps, or the peer keeps restarting."},
    {"faults", kCounter, CUCKOOWALL_VALUE(faults),
     "Sessions refused or broken off. Above 0: a wrong key, node or version, or a bad message."},
    {"gaps", kCounter, CUCKOOWALL_VALUE(gaps),
     "Times that changes could not be sent. High: the peer or the sync link is too slow."},
    {"copies_sent", kCounter, CUCKOOWALL_VALUE(copies_sent),
     "Full copies sent. High: sessions break, or gaps keep needing repair."},
    {"copies_received", kCounter, CUCKOOWALL_VALUE(copies_received),
     "Full copies received. High: sessions break, or this box is too slow for the peer."},
    {"records_sent", kCounter, CUCKOOWALL_VALUE(records_sent),
     "Flows and ends of flows sent. High: this box carries many short connections."},
    {"records_received", kCounter, CUCKOOWALL_VALUE(records_received),
     "Flows and ends of flows received. High: the peer carries many short connections."},
    {"bytes_sent", kCounter, CUCKOOWALL_VALUE(bytes_sent),
     "Bytes sent, before TLS. Near the sync link's rate: the peer will fall behind."},
    {"bytes_received", kCounter, CUCKOOWALL_VALUE(bytes_received),
     "Bytes received, after TLS. Near the sync link's rate: this box will fall behind."},
};

constexpr Stat<RoutingStats> kRoutingStats[] = {
    {"routes", kGauge, CUCKOOWALL_VALUE(routes),
     "Prefixes in the routing table. A sudden fall: a routing session has ended."},
    {"routes_refused", kCounter, CUCKOOWALL_VALUE(netlink.refused),
     "Routes from Linux that were left out. Above 0: it has more prefixes than the box takes."},
    {"neighbours_crowded_out", kCounter, CUCKOOWALL_VALUE(neighbours_crowded_out),
     "Neighbours forgotten early to make room. High: too many hosts on the links, or forged ARP."},
    {"dead_gateways", kGauge, CUCKOOWALL_VALUE(dead_gateways),
     "Gateways that answer no neighbour probe. Above 0: their traffic takes other routes, if any."},
    {"to_kernel", kCounter, CUCKOOWALL_VALUE(taps.to_kernel),
     "Frames handed to Linux. High: the box's own services are busy, or under attack."},
    {"from_kernel", kCounter, CUCKOOWALL_VALUE(taps.from_kernel),
     "Frames that Linux sent. High: the box's own services are busy, or Linux forwards packets."},
    {"lost_to_kernel", kCounter, CUCKOOWALL_VALUE(taps.lost_to_kernel),
     "Frames for Linux that its tap did not take. Above 0: the tap is down or gone."},
    {"lost_from_kernel", kCounter, CUCKOOWALL_VALUE(taps.lost_from_kernel),
     "Frames from Linux that were too long. Above 0: a tap's MTU exceeds its interface's."},
    {"unsolicited_dhcp", kCounter, CUCKOOWALL_VALUE(taps.unsolicited_dhcp),
     "DHCP replies that Linux had not asked for. High: other clients on the link, or forgeries."},
    {"taps_remade", kCounter, CUCKOOWALL_VALUE(taps.taps_remade),
     "Taps that were made again. Above 0: something deletes the box's interfaces in Linux."},
    {"netlink_messages", kCounter, CUCKOOWALL_VALUE(netlink.messages),
     "Changes of routes, addresses and links that Linux announced. High: routes are flapping."},
    {"netlink_overflows", kCounter, CUCKOOWALL_VALUE(netlink.overflows),
     "Times that Linux's changes came too fast. Above 0: the routes lagged until read again."},
    {"netlink_dumps", kCounter, CUCKOOWALL_VALUE(netlink.dumps),
     "Times that Linux's routes were read in full. High: links or addresses are flapping."},
};

constexpr Stat<PortStats> kPortStats[] = {
    {"link_up", kGauge, CUCKOOWALL_VALUE(link_up), "1 while the link is up. At 0 nothing passes."},
    {"link_losses", kCounter, CUCKOOWALL_VALUE(link_losses),
     "Times that the link went down. High: a bad cable, module or switch port."},
    {"resets", kCounter, CUCKOOWALL_VALUE(resets),
     "Times that a device came back after a reset or removal. High: a failing NIC or hypervisor."},
    {"members_down", kGauge, CUCKOOWALL_VALUE(members_down),
     "Members that a bond cannot use. Above 0: a cable is out, or the switch refuses LACP."},
    {"rx_packets", kCounter, CUCKOOWALL_VALUE(rx_packets),
     "Frames received. High against the bytes: small packets, as in a flood."},
    {"rx_bytes", kCounter, CUCKOOWALL_VALUE(rx_bytes),
     "Bytes received. Near the link's rate: the link is the limit."},
    {"rx_missed", kCounter, CUCKOOWALL_VALUE(rx_missed),
     "Frames lost to a full receive queue. Above 0: a worker is overloaded or shares its CPU."},
    {"rx_errors", kCounter, CUCKOOWALL_VALUE(rx_errors),
     "Frames that the device rejected. High: a bad cable, or frames above the MTU."},
    {"rx_no_buffer", kCounter, CUCKOOWALL_VALUE(rx_no_buffer),
     "Times that the driver found no free buffer. Above 0: buffers are stuck in queues."},
    {"tx_packets", kCounter, CUCKOOWALL_VALUE(tx_packets),
     "Frames sent. High against the other port's frames received: hairpins, or the box's replies."},
    {"tx_bytes", kCounter, CUCKOOWALL_VALUE(tx_bytes),
     "Bytes sent. Near the link's rate: the link is the limit."},
    {"tx_errors", kCounter, CUCKOOWALL_VALUE(tx_errors),
     "Frames that the device failed to send. High: the link is down, or they exceed its MTU."},
};

constexpr Stat<WorkerSnapshot> kWorkerStats[] = {
    {"forwarded", kCounter, CUCKOOWALL_VALUE(counters[Verdict::forward]),
     "Packets forwarded. High on one worker alone: a few inside hosts make most of the traffic."},
    {"dropped", kCounter, CUCKOOWALL_VALUE(counters[Verdict::drop]),
     "Packets dropped. High: a scan, a flood or a limit; the drop reasons say which."},
    {"local", kCounter, CUCKOOWALL_VALUE(counters[Verdict::local]),
     "ARP, neighbour discovery, pings and Linux's traffic. High: a scan or a storm on the link."},
    {"handed_off", kCounter, CUCKOOWALL_VALUE(stats.handed_off),
     "Packets passed to the worker that owns them. High: the device does not steer by RSS."},
    {"flows_created", kCounter, CUCKOOWALL_VALUE(counters.flows_created),
     "Flows opened. High: many short connections, a scan or a SYN flood."},
    {"flows_evicted", kCounter, CUCKOOWALL_VALUE(counters.flows_evicted),
     "Unanswered or half-open flows ended to make room. Above 0: a flood, or a limit is too low."},
    {"flows_recycled", kCounter, CUCKOOWALL_VALUE(counters.flows_recycled),
     "Finished flows ended early to make room. High: many short connections, which does no harm."},
    {"flows_revoked", kCounter, CUCKOOWALL_VALUE(counters.flows_revoked),
     "Flows ended by reload or kill. High: new rules or a new pool cut off running traffic."},
    {"flows_rechecked", kCounter, CUCKOOWALL_VALUE(counters.flows_rechecked),
     "Flows held against the rules again. High: reloads, or Linux's addresses change often."},
    {"mappings_created", kCounter, CUCKOOWALL_VALUE(counters.mappings_created),
     "Public ports given out. High: hosts open many sockets, and the log grows as fast."},
    {"blocks_created", kCounter, CUCKOOWALL_VALUE(counters.blocks_created),
     "Port blocks given out. High: the blocks are too small for the hosts, and the log grows."},
    {"nat64_flows_created", kCounter, CUCKOOWALL_VALUE(counters.nat64_flows_created),
     "Flows opened through NAT64. High: IPv6 hosts depend on servers that have only IPv4."},
    {"leases_granted", kCounter, CUCKOOWALL_VALUE(counters.leases_granted),
     "PCP and NAT-PMP requests granted, with renewals. High: a host renews in a loop."},
    {"leases_refused", kCounter, CUCKOOWALL_VALUE(counters.leases_refused),
     "PCP and NAT-PMP requests refused. High: hosts are at their limits, or a rule forbids it."},
    {"helper_pinholes", kCounter, CUCKOOWALL_VALUE(counters.helper_pinholes),
     "Pinholes opened for FTP and TFTP. High: many transfers, or a host that abuses a helper."},
    {"flows_learnt", kCounter, CUCKOOWALL_VALUE(counters.flows_learnt),
     "Flows copied from peers. High: the peers carry many short connections."},
    {"flows_taken_over", kCounter, CUCKOOWALL_VALUE(counters.flows_taken_over),
     "Peers' flows whose packets came here. High without a failover: traffic takes both boxes."},
    {"peer_flows_denied", kCounter, CUCKOOWALL_VALUE(counters.peer_flows_denied),
     "Peers' flows that the rules or pools here forbid. Above 0: the rule files differ."},
    {"peer_flows_no_room", kCounter, CUCKOOWALL_VALUE(counters.peer_flows_no_room),
     "Peers' flows that found the table full or their port taken. Above 0: a takeover loses them."},
    {"replies_sent", kCounter, CUCKOOWALL_VALUE(counters.replies_sent),
     "Resets, ICMP errors, PCP answers and NAT64 fragments made. High: much traffic is rejected, "
     "too big or out of TTL."},
    {"replies_limited", kCounter, CUCKOOWALL_VALUE(counters.replies_limited),
     "Resets and ICMP errors held back by the rate limit. High: a flood provokes them."},
    {"replies_unsent", kCounter, CUCKOOWALL_VALUE(stats.unsent),
     "The box's own frames that found no buffer or no room to be sent. High: a port is full."},
    {"flows_v4", kGauge, CUCKOOWALL_VALUE(usage.flows_v4),
     "IPv4 flows held. Near max_flows_v4: new flows will soon be dropped."},
    {"max_flows_v4", kGauge, CUCKOOWALL_VALUE(usage.max_flows_v4),
     "This worker's share of max_flows. Higher takes more memory."},
    {"flows_v6", kGauge, CUCKOOWALL_VALUE(usage.flows_v6),
     "IPv6 flows held. Near max_flows_v6: new flows will soon be dropped."},
    {"max_flows_v6", kGauge, CUCKOOWALL_VALUE(usage.max_flows_v6),
     "This worker's share of max_flows_v6. Higher takes more memory."},
    {"hosts", kGauge, CUCKOOWALL_VALUE(usage.hosts),
     "Inside hosts tracked. Higher than the hosts that exist: one forges its source address."},
    {"mappings", kGauge, CUCKOOWALL_VALUE(usage.mappings),
     "Public ports in use. Near a third of max_mappings: one protocol may run out of ports."},
    {"max_mappings", kGauge, CUCKOOWALL_VALUE(usage.max_mappings),
     "This worker's public ports, over the pool and TCP, UDP and ICMP. Higher with a wider pool."},
    {"blocks", kGauge, CUCKOOWALL_VALUE(usage.blocks),
     "Port blocks that hosts hold. With their sum near max_blocks: new hosts will get no ports."},
    {"flows_nat64", kGauge, CUCKOOWALL_VALUE(usage.flows_nat64),
     "NAT64 flows held. High: they fill the table, since they count towards max_flows_v4."},
    {"leases", kGauge, CUCKOOWALL_VALUE(usage.leases),
     "PCP and NAT-PMP leases held. High: many inside ports are open to strangers."},
    {"tunnels", kGauge, CUCKOOWALL_VALUE(usage.tunnels),
     "GRE, ESP and 6in4 flows from behind the pool. High: hosts may clash over one server."},
    {"peer_flows", kGauge, CUCKOOWALL_VALUE(usage.peer_flows),
     "Flows held as copies for peers. High: they fill the table, since they count as flows."},
    {"held_fragments", kGauge, CUCKOOWALL_VALUE(usage.held_fragments),
     "Fragments waiting for their first. High: first fragments are lost, or a fragment flood."},
};

#undef CUCKOOWALL_VALUE

}  // namespace

std::span<const Stat<BoxSnapshot>> box_stat_list() { return kBoxStats; }
std::span<const Stat<RoutingStats>> routing_stat_list() { return kRoutingStats; }
std::span<const Stat<PortStats>> port_stat_list() { return kPortStats; }
std::span<const Stat<WorkerSnapshot>> worker_stat_list() { return kWorkerStats; }
std::span<const Stat<SyncStatus>> sync_stat_list() { return kSyncStats; }
std::span<const Stat<PeerStatus>> peer_stat_list() { return kPeerStats; }

namespace {

// Sums by name: a forward has an id for each protocol, and a reload may come between two jobs.
class RuleTotals {
 public:
  explicit RuleTotals(const Policy& current) {
    for (RuleId id = 0; id < current.rule_count(); ++id) {
      if (!positions_.try_emplace(key_of(current, id), rules_.size()).second) continue;
      rules_.push_back(
          {std::string(current.rule_name(id)), current.is_forward(id) ? "forward" : "rule"});
    }
  }

  void add(const Policy& policy, const Counters& counters) {
    for (RuleId id = 0; id < policy.rule_count(); ++id) {
      const auto found = positions_.find(key_of(policy, id));
      if (found != positions_.end()) rules_[found->second].hits += counters.rule_hits[id];
    }
  }

  std::vector<RuleSnapshot> take() { return std::move(rules_); }

 private:
  using Key = std::pair<bool, std::string_view>;

  static Key key_of(const Policy& policy, RuleId id) {
    return {policy.is_forward(id), policy.rule_name(id)};
  }

  std::map<Key, size_t> positions_;
  std::vector<RuleSnapshot> rules_;
};

}  // namespace

uint64_t Snapshot::drops(DropReason reason) const {
  uint64_t total = 0;
  for (const WorkerSnapshot& worker : workers) total += worker.counters[reason];
  return total;
}

Snapshot take_snapshot(Workers& workers, const BoxSnapshot& box) {
  Snapshot snapshot{.box = box};
  snapshot.ports = workers.interface_stats();
  snapshot.routing = workers.routing_stats();

  const std::shared_ptr<const Policy> current = workers.policy();
  snapshot.box.max_blocks = count_blocks(current->config());
  RuleTotals rules(*current);
  int64_t withheld = 0;
  for (uint32_t worker = 0; worker < workers.count(); ++worker) {
    WorkerSnapshot& taken = snapshot.workers.emplace_back();
    taken.cpu = workers.cpu_of(worker);
    taken.counters.rule_hits.reserve(current->rule_count());  // so the worker need not allocate
    std::shared_ptr<const Policy> policy;
    workers.call(worker, [&](const Workers::JobContext& context) {
      policy = context.pipeline.policy();
      taken.counters = context.pipeline.counters();
      taken.usage = context.pipeline.usage();
      taken.stats = context.stats;
    });
    rules.add(*policy, taken.counters);
    withheld += static_cast<int64_t>(taken.usage.withheld);
  }
  snapshot.box.ports_withheld = std::max<int64_t>(withheld, 0);  // they were asked one by one
  snapshot.rules = rules.take();
  return snapshot;
}

}  // namespace cuckoowall
