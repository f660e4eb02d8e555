#pragma once

#include <functional>
#include <optional>
#include <span>

#include "conntrack/flow_table.h"
#include "conntrack/hosts.h"
#include "pipeline/firewall/admission.h"
#include "pipeline/nat/mappings.h"
#include "pipeline/services/ftp.h"

namespace cuckoowall {

// A flow that the rules have admitted.
struct Opening {
  Direction direction = Direction::outbound;
  Binding binding = Binding::untranslated;
  // For an outbound mapping `Flows::open` sets it. If it finds no port, it still sets the address.
  WireEndpoint external{};
  // For an outbound mapping: an address that it must have, and a port that it would like. Or zeros.
  WireEndpoint wished{};
  bool in_block = false;  // `Flows::open` sets it
  bool hairpin = false;
  bool known_peer = false;
  Slot replaced = kNoSlot;  // a flow with the same key that is to give way

  // Only in a routed box.
  bool routed = false;
  const AddressPool* pool = nullptr;  // for an outbound mapping
  Ends ends;
  Uplink uplink;
};

// What PCP and the helpers keep for a flow.
struct Service {
  bool by_pinhole;  // one admitted it
  bool helped;      // it is an FTP control connection, or carries TFTP requests
  Pinhole pinhole;  // if it is one
  FtpState ftp;
};

// What state sync keeps for a flow. All zeros is one that it has nothing to do with.
struct Replica {
  // What the peers are told of. They are told again whenever it changes.
  enum class Stage : uint8_t { none, unshared, opening, established, closed };

  uint32_t term;        // about the time at which a box took charge of it. 0: none has said so
  uint16_t claimed_in;  // the tick in which this box last did
  uint16_t peer : 4;    // the Node that is in charge, or kNoNode for this one
  Stage stage : 3;
  bool is_stale : 1;    // another box may have seen packets since this one did
  bool heard_host : 1;  // these two since it became stale
  bool heard_remote : 1;
  bool was_relearnt : 1;  // so the ends of its TCP streams are only bounds
  bool is_orphan : 1;     // its peer is down, or has yet to name it in a full copy
  bool has_rival : 1;     // a third box also claims it, with an earlier term
  bool is_restored : 1;   // it is from the state file, and no box has spoken for it since

  bool is_shared() const { return stage >= Stage::opening; }
};

static_assert(sizeof(Replica) == 8);

// For a flow that has a public address of its own choosing, and so no pool's limits.
inline const AddressPool kNoPool;

template <class Ip>
bool is_pinhole(const FlowKey<Ip>& key) {
  return key.query == Direction::inbound &&
         (key.protocol == Protocol::tcp || key.protocol == Protocol::udp);
}

template <class Ip>
bool wants_helper(const Config& config, const FlowKey<Ip>& key, Direction opener) {
  const uint16_t port = (opener == Direction::outbound ? key.remote_port : key.inside_port).value();
  if (key.realm() != Realm::transit) return false;
  if (key.protocol == Protocol::tcp) return config.firewall.ftp_helper && port == kFtpPort;
  return key.protocol == Protocol::udp && config.firewall.tftp_helper && port == kTftpPort;
}

// The life of one worker's flows of one IP version. Every flow opens, changes its standing and ends
// here, so this is where it takes and gives back its room: in the table, in its host's limits, and
// on a public port. Whatever must know of every flow belongs in `opened`, `changed` and `ended`.
template <class Ip>
class Flows {
 public:
  using Key = FlowKey<Ip>;
  using Doomed = std::function<bool(const FlowInfo&)>;
  static constexpr bool kTranslates = Ip::kFamily == Family::ipv4;

  Flows(Context& context, Mappings& mappings, size_t limit, const TableSetup& setup);

  // The memory that is taken at the start.
  static size_t bytes_for(const Policy& policy, size_t limit);

  FlowTable<Ip>& table() { return table_; }
  const FlowTable<Ip>& table() const { return table_; }
  const Hosts<Ip>& hosts() const { return hosts_; }
  FlowDetails& details(const Flow& flow) const { return table_.details(flow.id); }
  Splice& splice(const Flow& flow) const { return splices_[flow.id]; }

  // A flow's Service, which is made if it has none. After a change, call `note_extras`.
  Service& service(const Flow& flow) const;
  bool is_helped(const Flow& flow) const {
    return details(flow).has_service && services_[flow.id].helped;
  }

  size_t nat64_flows() const { return nat64_flows_; }
  size_t leases() const { return leases_; }

  Admission admission_for(const Key& key, Direction direction, const Bound& bound, Ends ends) const;

  // The interfaces at a flow's two ends, as things stand.
  Ends ends_of(const Key& key, const Flow& flow) const;

  // Fetches, for all of `which` at once, what opening those flows would read and write.
  void prefetch_openings(const Key* keys, const Hash* hashes, Mask which) const;

  // Adds a flow, and sets `slot`. At each limit, dispensable flows give way to it. Nothing live is
  // ever changed. A TCP flow's state is left for the caller to start.
  DropReason open(const Key& key, Hash hash, Opening& opening, Slot& slot);

  // Adds one of the box's own flows, whose remote host is behind `interface`. Or returns kNoSlot.
  Slot open_local(const Key& key, Direction direction, InterfaceId interface);

  // Adds a pinhole, which counts as an outbound flow, and sets `slot`. A lease must be `live`.
  DropReason open_pinhole(const Key& key, Opening& opening, const Pinhole& pinhole,
                          Standing standing, std::chrono::seconds lifetime, Slot& slot);

  // The pinhole that lets a flow open this way, or kNoSlot.
  Slot find_pinhole(const Key& key, Direction opener);

  // Whether the box's end of a local flow is a port of the pool, or a tunnel from a pool address.
  bool shares_port(const Key& key) const;

  // For a packet that counts: restarts the flow's timer, and works out its standing again.
  void note_packet(Slot slot, const Key& key, Flow& flow, Protocol protocol, Direction direction);

  // An ICMP error has refused a flow that is still unanswered.
  void note_refusal(Slot slot) {
    changed(table_.key(slot), table_.value(slot), Standing::finished);
  }

  // A flow that was picked up midstream has shown which end opens it.
  void note_opener(Slot slot, Direction direction);

  // Call this after a change to the flow's `on_link`, `outdated`, `spliced`, Service or staleness.
  void note_extras(Slot slot);

  // Another worker wants a port of this address. Ends dispensable flows to free some.
  void free_ports(Ipv4 address, Protocol protocol);

  void end(Slot slot);
  void end_everywhere(Slot slot);  // also if a peer is in charge of it
  void advance();
  void reclaim_expired();

  // recheck.h holds flows against the rules in force, and restore.h describes and restores them.

  // Call this once the context has a new epoch. A reload gives the timeouts that it replaced, and
  // no `doomed`.
  void start_recheck(const Timeouts& earlier, Doomed doomed, Reach reach);
  bool is_rechecking() const { return unchecked_ != 0; }
  void recheck_some(size_t flows);

  // Returns whether the flow is still there.
  bool recheck(Slot slot) {
    return table_.value(slot).epoch == context_.epoch || recheck_now(slot);
  }

  FlowInfo describe(Slot slot) const;
  Restored restore(const FlowInfo& info);

  // sharing.h has the rest. Only these two may be called without state sync: one for a flow that
  // has its first state, and one after a change to its Service, its Splice or a pinhole's timer.
  void note_start(Slot slot) {
    if (context_.sharing != nullptr) [[unlikely]]
      start_sharing(slot);
  }
  void note_change(Slot slot);

  bool is_stale(const Flow& flow) const {
    return context_.sharing != nullptr && replicas_[flow.id].is_stale;
  }
  Replica& replica(const Flow& flow) const { return replicas_[flow.id]; }
  size_t peer_flows() const { return peer_flows_; }

  // These two take the flow's tuple as its key has it.
  Restored learn(const FlowInfo& info, uint32_t term, bool copied);
  void forget(const Tuple& tuple, Node peer, Ending why);

  // Each deals with flows after `cursor` until `budget` is spent. Returns whether any are left.
  bool copy_some(const sync_order::StartCopy& copy, FlowId& cursor, size_t& budget);
  bool pass_some(const sync_order::Pass& pass, FlowId& cursor, size_t& budget);

 private:
  struct Ended {
    Key key;
    Flow flow;
  };

  struct Taken {
    DropReason refusal = DropReason::none;
    WireEndpoint external{};
  };

  auto table_links() const {
    return [this](FlowId id) -> QueueLinks& { return table_.details(id).in_table; };
  }
  auto on_expiry() {
    return [this](const Key& key, const Flow& flow) { ended(key, flow); };
  }

  Slot opened(const Key& key, Hash hash, const Opening& opening, HostId host, uint16_t lifetime);
  void changed(const Key& key, Flow& flow, Standing standing);
  void ended(const Key& key, const Flow& flow);
  void ended(const Key& key, const Flow& flow, Hash mapping);
  Hash mapping_of(const Key& key, const Flow& flow) const;
  void ended_all(std::span<const Ended> flows);
  void give_back(const Key& key, const Flow& flow, Hash mapping);
  void make_pinhole(Slot slot, const Pinhole& pinhole, Standing standing);
  void forget_pinhole(const Flow& flow);
  void leave_host(const Key& key, HostId host, const Opening& opening);

  Standing tcp_standing(const Key& key, const Flow& flow, TcpPhase phase) const;
  Standing standing_after(const Key& key, const Flow& flow, Direction direction) const;
  void update_standing(Slot slot, const Key& key, Flow& flow, Standing standing, uint16_t lifetime);
  void move(Standing before, Standing standing, const Key& key, Flow& flow);
  void move_to(Standing standing, const Key& key, Flow& flow);
  void for_each_queue(const Key& key, const Flow& flow, Standing standing, auto&& action);
  void enqueue(const Key& key, const Flow& flow, Standing standing);
  void dequeue(const Key& key, const Flow& flow, Standing standing);
  void requeue(const Key& key, const Flow& flow);

  Slot add(const Key& key, Hash hash, const Opening& opening, HostId host);
  HostId join_host(Ip address);
  HostId join_routed_host(const Key& key, const Opening& opening);
  bool take_own_mapping(const Key& key, HostId id, Opening& opening);
  DropReason take_share(const Key& key, HostId host, Opening& opening);
  DropReason check_host_limits(HostId host, Direction direction);
  DropReason take_mapping(const Key& key, HostId id, Opening& opening);
  bool is_within_port_limit(HostId id, const AddressPool& pool);
  uint16_t take_single_port(const Key& key, uint32_t pool_index);
  Taken take_tunnel(const Key& key, HostId id, const AddressPool& pool);
  Taken take_planned_port(const Key& key, HostId id, const AddressPool& pool, WireEndpoint wished);
  uint16_t find_room_for_port(const Key& key, uint32_t pool_index);
  FlowId victim_in_table(Direction direction) const;
  bool evict_for_port(const Victims& victims, size_t& budget);
  void evict(FlowId id);

  bool recheck_now(Slot slot);
  std::optional<Bound> current_binding(const Key& key, const Flow& flow) const;
  bool has_valid_addresses(const Key& key, const Flow& flow) const;
  Admission readmit(const Key& key, const Flow& flow) const {
    return readmit(key, flow, details(flow).has_service ? &services_[flow.id] : nullptr);
  }
  Admission readmit_local(const Key& key, const Flow& flow) const;
  Admission readmit_pinhole(const Key& key, const Flow& flow, PinholeUse use) const;

  Admission readmit(const Key& key, const Flow& flow, const Service* service) const;
  Uplink current_uplink(const Key& key, const Flow& flow) const;
  bool has_moved_to_forward(const Key& key, const Flow& flow) const;
  bool is_outdated(const Key& key, const Flow& flow) const;
  bool must_remember(const Key& key, Direction direction) const;
  bool would_admit_anew(const Key& key, const Flow& flow) const;
  void forbid(Slot slot);
  bool has_other_port_plan(const FlowInfo& info) const;
  Restored restore(const FlowInfo& info, Slot& restored);
  HostId join_host_of_restored(const Key& key, const Opening& opening);
  void restore_extras(Slot slot, const FlowInfo& info);
  bool retime(Slot slot);
  FlowImage<Ip> image_of(Slot slot) const;
  FlowInfo describe_without_rule(Slot slot) const;

  Replica::Stage stage_of(const Key& key, const Flow& flow) const;
  void start_sharing(Slot slot);
  void share_restored(Slot slot);
  void share_progress(Slot slot, const Key& key, const Flow& flow);
  void follow_stale(Slot slot, Replica::Stage stage);
  void stop_sharing(const Key& key, const Flow& flow, Ending why);
  void take_charge(Slot slot, Replica::Stage stage);
  void announce(Slot slot, Replica::Stage stage);
  void report_update(Slot slot, NodeSet to, bool copied);
  void report_end(const Key& key, const Flow& flow, Ending why);
  void note_told(const Key& key, const Flow& flow, NodeSet peers) const;
  void set_peer(Replica& replica, Node peer);
  void make_stale(Slot slot);
  void hold(Slot slot);
  void restart_timer(Slot slot);
  void adopt(Slot slot);
  bool gives_way(Slot slot, const FlowInfo& info, uint32_t term);
  bool update(Slot slot, const FlowInfo& info);
  bool walk(FlowId& cursor, size_t& budget, auto&& wants, auto&& visit);

  Context& context_;
  Mappings& mappings_;
  FlowTable<Ip> table_;
  Hosts<Ip> hosts_;
  Records<QueueLinks> host_links_;  // by FlowId; in use only with per-host limits
  Records<Splice> splices_;         // likewise, only with a SYN proxy
  Records<Service> services_;       // likewise, and paged in as they are used
  Records<Replica> replicas_;       // likewise, only with state sync
  size_t peer_flows_ = 0;
  size_t nat64_flows_ = 0;
  size_t pinholes_ = 0;
  size_t leases_ = 0;  // among the pinholes

  Victims victims_{};
  FlowQueue unanswered_{};
  FlowQueue forbidden_{};

  size_t unchecked_ = 0;  // flows with the old epoch
  cuckoopp::Cursor recheck_cursor_;
  Timeouts earlier_timeouts_;
  Doomed doomed_;
  Reach doom_reaches_ = Reach::this_box;
};

}  // namespace cuckoowall
