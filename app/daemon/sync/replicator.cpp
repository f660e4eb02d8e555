#include "app/daemon/sync/replicator.h"

#include <fmt/format.h>

#include "app/daemon/sync/contested_ports.h"
#include "app/daemon/sync/peer_session.h"
#include "pipeline/nat/peer_ports.h"

namespace cuckoowall {
namespace {

using namespace std::chrono_literals;
namespace format = sync_format;
using Step = sync_order::Pass::Step;

constexpr auto kSilence = 3s;  // after which a peer is given up
constexpr auto kBetweenRepairs = 1s;
constexpr auto kBetweenCopies = 1h;  // well within the time for which a copy's timer is held
constexpr auto kBetweenQuestions = 5s;

// As a peer's outbox fills, first its full copy waits, then changes are left out, and in the end
// the session is broken off.
constexpr size_t kPauseCopyAt = 2 << 20;
constexpr size_t kSkipChangesAt = 32 << 20;
constexpr size_t kGiveUpAt = 128 << 20;

struct KnownPeer {
  PeerStatus status;  // its node is set once it has connected
  uint64_t incarnation = 0;
  bool has_left = false;              // its last session ended in a Goodbye
  std::optional<Time> has_gap_since;  // it lacks changes from this time on
  std::optional<PeerSession> session;
};

// The boxes that hold a flow: those of the pool with its public address, or else of the pool that
// names its inside host.
NodeSet holders_of(const Policy& policy, const Address& inside, const Address& external) {
  if (!policy.config().nat) return kAllNodes;
  if (external.family() == Family::ipv4) {
    const uint32_t index = policy.public_map().pool_index_of(external.v4());
    if (index != PublicMap::kNotPooled) return policy.use_of(index).nodes;
  }
  for (const AddressPool& pool : policy.config().nat->pools) {
    if (pool.hosts.contains(inside)) return pool.nodes;
  }
  return kAllNodes;
}

PortLedger ledger_of(WorkerJobs& workers) {
  std::optional<PortLedger> ledger;
  workers.call(
      0, [&](const WorkerJobs::JobContext& context) { ledger = context.pipeline.port_ledger(); });
  return ledger.value();
}

}  // namespace

class Replicator::Impl {
 public:
  Impl(WorkerJobs& workers, Time now)
      : workers_(workers),
        channels_(workers),
        ledger_(ledger_of(workers)),
        self_(settings().node),
        contested_(workers, self_),
        fingerprints_(fingerprints_of(policy().config())),
        started_(now),
        now_(now) {}

  KnownPeer& operator[](Node node) { return peers_.at(node - 1); }
  void set_clock(Time now) { now_ = std::max(now_, now); }

  void connect(Node node, uint64_t incarnation);
  void disconnect(Node node);
  size_t receive(Node node, ConstBytes bytes);
  bool poll();
  void leave();
  SyncStatus status(Time now) const;

 private:
  // A peer with which there is a session.
  struct Link {
    Node node;
    KnownPeer& peer;
    PeerSession& session;
  };

  const Policy& policy() const { return *ledger_.policy(); }
  const SyncConfig& settings() const { return policy().config().sync.value(); }
  void for_each_link(NodeSet nodes, auto&& visit) {
    (nodes & connected_).for_each([&](Node node) {
      visit(Link{node, (*this)[node], (*this)[node].session.value()});
    });
  }
  void tell_workers_of_peers();
  void follow_reload();

  // What the workers report.
  bool collect_reports();
  template <class Ip>
  void pass_on(uint32_t worker, const sync_report::Update<FlowImage<Ip>>& report);
  void pass_on(uint32_t worker, const sync_report::Update<FlowInfo>& report);
  void pass_on(uint32_t worker, const sync_report::End& report);
  void pass_on(uint32_t worker, const sync_report::PortInUse& report);
  void pass_on(uint32_t worker, const sync_report::PortQuestion& report);
  void pass_on(uint32_t worker, const sync_report::PortContested& report);
  void pass_on(uint32_t worker, const sync_report::CopyProgress& report);
  void pass_on(uint32_t /*worker*/, sync_report::CopiesNeeded /*report*/) { needs_copies_ = true; }
  bool accepts_change(const Link& link, uint32_t worker, bool is_copy);
  void note_gap(const Link& link) const;

  // What this box sends unasked.
  void start_copy(const Link& link);
  void go_on_copying(const Link& link);
  void send_heartbeat(const Link& link) const;
  std::vector<PortTicket> due_questions(const Link& link) const;

  // What a peer sends. Each returns false for a message that is out of turn.
  bool take(const Link& link, const format::Welcome& message);
  bool take(const Link& link, const format::Settings& message) const;
  bool take(const Link& link, const format::Heartbeat& message);
  bool take(const Link& link, const format::Applied& message) const;
  bool take(const Link& link, format::CopyBegin message);
  bool take(const Link& link, format::CopyEnd message);
  bool take(const Link& link, format::CopyWanted message) const;
  bool take(const Link& link, const format::FlowUpdate& message);
  bool take(const Link& link, const format::FlowEnd& message);
  bool take(const Link& link, const format::PortInUse& message);
  bool take(const Link& link, const format::PortQuestion& message);
  bool take(const Link& link, const format::PortAnswer& message);
  bool take(const Link& link, const format::BlockResting& message);
  bool take(const Link& link, format::Goodbye message);
  static bool take(const Link& /*link*/, format::Ignorable /*message*/) { return true; }
  static PeerSession::Replies& open_replies(const Link& link);
  void send_replies(const Link& link);
  void complete_copy(const Link& link);

  WorkerJobs& workers_;
  WorkerChannels channels_;
  PortLedger ledger_;
  Node self_;
  ContestedPorts contested_;
  std::vector<Fingerprint> fingerprints_;
  Time started_;
  Time now_;
  std::array<KnownPeer, kMostNodes> peers_;
  NodeSet connected_;
  NodeSet copy_read_from_;  // since the start
  NodeSet copied_from_;     // those of them whose copies the workers have taken in
  // Peers that saw this box stop know better than its state file. This is set if one did not.
  bool sends_restored_ = false;
  bool needs_copies_ = false;
  bool is_ready_ = false;
  uint32_t copies_ = 0;
  uint64_t lost_reports_ = 0;
  uint64_t denied_flows_ = 0;
};

// ---- Sessions

void Replicator::Impl::connect(Node node, uint64_t incarnation) {
  disconnect(node);
  KnownPeer& peer = (*this)[node];
  if (peer.status.node != kNoNode && peer.incarnation != incarnation) {
    channels_.give_all(sync_order::Pass{Step::adopt, NodeSet::of(node), false});
    for_each_link(kAllNodes, [](Link link) { link.session.needs_copy = true; });
  }
  peer.status.node = node;
  peer.incarnation = incarnation;
  peer.has_gap_since = peer.has_gap_since.value_or(now_);
  ++peer.status.sessions;
  PeerSession& session = peer.session.emplace(PeerSession{.last_heard = now_});
  session.outbox.add(format::Welcome{std::exchange(peer.has_left, false)});
  session.outbox.add(format::Settings{fingerprints_});
  connected_ = connected_ | NodeSet::of(node);
  tell_workers_of_peers();
}

void Replicator::Impl::disconnect(Node node) {
  KnownPeer& peer = (*this)[node];
  if (!peer.session) return;
  const auto& unapplied = peer.session->unapplied;
  if (!peer.has_gap_since) peer.has_gap_since = unapplied.empty() ? now_ : unapplied.front().since;
  peer.session.reset();
  connected_ = connected_ - NodeSet::of(node);
  tell_workers_of_peers();
  channels_.give_all(sync_order::Pass{Step::orphan, NodeSet::of(node), false});
  // It may be gone for good, and other boxes may be about to take its place.
  if (peer.has_left) for_each_link(kAllNodes, [](Link link) { link.session.needs_copy = true; });
}

void Replicator::Impl::tell_workers_of_peers() {
  size_t in_sync = 0;
  for_each_link(kAllNodes, [&](Link link) { in_sync += link.session.has_sent_copy ? 1 : 0; });
  const bool awaits_copy = in_sync < connected_.size();
  channels_.give_all(sync_order::SetPeers{
      connected_, awaits_copy || in_sync < settings().peers.size(), awaits_copy});
}

void Replicator::Impl::follow_reload() {
  if (workers_.policy() == ledger_.policy()) return;
  const PortLedger before = std::exchange(ledger_, ledger_of(workers_));
  if (before.policy() == ledger_.policy()) return;
  for (uint32_t index = 0; index < ledger_.addresses(); ++index) {
    const Ipv4 address = policy().config().nat->pool[index];
    const uint32_t old = before.policy()->public_map().pool_index_of(address);
    if (old != PublicMap::kNotPooled &&
        before.policy()->use_of(old).nodes != policy().use_of(index).nodes) {
      channels_.give(index % channels_.size(), sync_order::Redivide{address});
    }
  }
  uint64_t denied = 0;
  for (uint32_t worker = 0; worker < channels_.size(); ++worker) {
    workers_.call(worker, [&](const WorkerJobs::JobContext& context) {
      denied += context.pipeline.counters().peer_flows_denied;
    });
  }
  const bool has_denied = std::exchange(denied_flows_, denied) != denied;
  const bool differs =
      std::exchange(fingerprints_, fingerprints_of(policy().config())) != fingerprints_;
  for_each_link(kAllNodes, [&](Link link) {
    if (differs) link.session.outbox.add(format::Settings{fingerprints_});
    if (differs || has_denied) link.session.outbox.add(format::CopyWanted{});
    link.session.needs_copy |= differs;
  });
  tell_workers_of_peers();
}

bool Replicator::Impl::poll() {
  follow_reload();
  // A ticket is read first, so that its question follows all that the workers have said of its
  // port.
  std::array<std::vector<PortTicket>, kMostNodes> questions;
  for_each_link(kAllNodes, [&](Link link) { questions[link.node - 1] = due_questions(link); });
  bool is_busy = collect_reports();

  NodeSet paused;
  bool is_receiving_copy = false;
  const NodeSet to_copy_from = contested_.poll(now_, connected_) |
                               (std::exchange(needs_copies_, false) ? kAllNodes : NodeSet{});
  for_each_link(kAllNodes, [&](Link link) {
    PeerSession& session = link.session;
    for (const PortTicket& ticket : questions[link.node - 1]) {
      session.outbox.add(format::PortQuestion{ticket.port});
      session.questions.push_back({ticket, policy().steering().home_of_port(ticket.port.port)});
    }
    if (to_copy_from.contains(link.node)) session.outbox.add(format::CopyWanted{});
    send_replies(link);
    if (!session.copy) start_copy(link);
    if (session.copy) go_on_copying(link);
    const bool has_news =
        !session.unapplied.empty() && session.unapplied.back().heartbeat > session.heartbeats;
    if (now_ - session.last_heartbeat >= (has_news ? 20ms : 200ms)) send_heartbeat(link);

    if (session.outbox.size() > kPauseCopyAt) paused = paused | NodeSet::of(link.node);
    if (session.outbox.size() > kGiveUpAt) session.complaint = "it does not read what it is sent";
    if (now_ - session.last_heard > kSilence && session.complaint.empty())
      session.complaint = fmt::format("it has been silent for {} s", kSilence.count());
    is_receiving_copy |= !session.has_sent_copy;
    is_busy |= !questions[link.node - 1].empty();
  });
  for (uint32_t worker = 0; worker < channels_.size(); ++worker)
    channels_[worker].paused_copies.store(paused, std::memory_order_relaxed);
  channels_.flush();

  const auto& limit = settings().ready_timeout;
  is_ready_ |= copied_from_.size() >= settings().peers.size() ||
               (limit && now_ - started_ >= *limit && !is_receiving_copy);
  return is_busy;
}

// A peer that lacks some flows gets no Goodbye, since it would then vouch for the saved ones.
void Replicator::Impl::leave() {
  collect_reports();
  for_each_link(kAllNodes, [](Link link) {
    if (!link.session.needs_copy && !link.session.copy) link.session.outbox.add(format::Goodbye{});
  });
}

SyncStatus Replicator::Impl::status(Time now) const {
  SyncStatus result{.node = self_};
  for (const KnownPeer& peer : peers_) {
    if (peer.status.node == kNoNode) continue;
    PeerStatus& status = result.peers.emplace_back(peer.status);
    if (peer.has_gap_since) status.lag = now - *peer.has_gap_since;
    if (!peer.session) continue;
    const PeerSession& session = *peer.session;
    if (!peer.has_gap_since && !session.unapplied.empty())
      status.lag = now - session.unapplied.front().since;
    status.state = PeerState::in_sync;
    if (session.needs_copy && peer.has_gap_since) status.state = PeerState::behind;
    if (session.copy || session.heartbeat_after_copy || session.is_receiving_copy ||
        !session.has_sent_copy || (session.needs_copy && !peer.has_gap_since)) {
      status.state = PeerState::copying;
    }
    if (session.fingerprints) {
      status.differences = differences(fingerprints_, *session.fingerprints,
                                       NodeSet::of(self_) | NodeSet::of(status.node));
    }
  }
  if (is_ready_) return result;
  result.not_ready = fmt::format("it has the flows of {} of its {} peer{}", copied_from_.size(),
                                 settings().peers.size(), settings().peers.size() == 1 ? "" : "s");
  if (!(connected_ - copied_from_).empty()) {
    result.not_ready += ", and a full copy is on its way";
  } else if (const auto& limit = settings().ready_timeout) {
    const auto left = std::chrono::ceil<std::chrono::seconds>(started_ + *limit - now);
    result.not_ready += fmt::format(", and waits {} s more", std::max<int64_t>(left.count(), 0));
  }
  return result;
}

// ---- From the workers

bool Replicator::Impl::collect_reports() {
  size_t count = 0;
  for (uint32_t worker = 0; worker < channels_.size(); ++worker) {
    channels_[worker].reports.drain([&](const auto& report) {
      pass_on(worker, report);
      ++count;
      return true;
    });
  }
  if (const uint64_t lost = channels_.lost_reports(); std::exchange(lost_reports_, lost) != lost)
    for_each_link(kAllNodes, [&](Link link) { note_gap(link); });
  // Sleeping between small batches keeps this thread from fighting the workers for the rings.
  return count > 1024;
}

void Replicator::Impl::note_gap(const Link& link) const {
  link.peer.status.gaps += std::exchange(link.session.needs_copy, true) ? 0 : 1;
  link.peer.has_gap_since = link.peer.has_gap_since.value_or(now_);
}

bool Replicator::Impl::accepts_change(const Link& link, uint32_t worker, bool is_copy) {
  PeerSession& session = link.session;
  if ((session.listening_to >> worker & 1) == 0) return false;
  if (!is_copy && session.outbox.size() > kSkipChangesAt) {
    note_gap(link);
    return false;
  }
  if (session.unapplied.empty() || session.unapplied.back().heartbeat <= session.heartbeats)
    session.unapplied.push_back({session.heartbeats + 1, now_});
  return true;
}

template <class Ip>
void Replicator::Impl::pass_on(uint32_t worker, const sync_report::Update<FlowImage<Ip>>& report) {
  sync_report::Update<FlowInfo> whole{report.flow.info(), report.term, report.to, report.copied};
  if (policy().is_routed()) {
    const InterfaceId uplink = report.flow.flow.uplink().interface;
    whole.flow.remote_interface_tag =
        policy().tag_of(policy().config().has(uplink) ? uplink : policy().first_uplink());
  }
  pass_on(worker, whole);
}

void Replicator::Impl::pass_on(uint32_t worker, const sync_report::Update<FlowInfo>& report) {
  const FlowInfo& flow = report.flow;
  const NodeSet to =
      report.to & holders_of(policy(), flow.tuple.inside.address, flow.external.address);
  for_each_link(to, [&](Link link) {
    if (!accepts_change(link, worker, report.copied)) return;
    link.session.outbox.add(format::FlowUpdate{flow, report.term, report.copied});
    ++link.peer.status.records_sent;
  });
}

void Replicator::Impl::pass_on(uint32_t worker, const sync_report::End& report) {
  const Address external =
      report.tuple.table() == Family::ipv4 ? Address(report.external) : report.tuple.inside.address;
  const NodeSet holders = report.why == Ending::over
                              ? holders_of(policy(), report.tuple.inside.address, external)
                              : kAllNodes;
  for_each_link(report.to & holders, [&](Link link) {
    if (!accepts_change(link, worker, report.why == Ending::handed_over)) return;
    link.session.outbox.add(format::FlowEnd{report.tuple, report.why});
    ++link.peer.status.records_sent;
  });
}

void Replicator::Impl::pass_on(uint32_t worker, const sync_report::PortInUse& report) {
  for_each_link(report.to, [&](Link link) {
    if (accepts_change(link, worker, true)) link.session.outbox.add(format::PortInUse{report.port});
  });
}

void Replicator::Impl::pass_on(uint32_t worker, const sync_report::PortQuestion& report) {
  for_each_link(report.to, [&](Link link) {
    if (!accepts_change(link, worker, false)) return;
    link.session.outbox.add(format::PortQuestion{report.ticket.port});
    link.session.questions.push_back({report.ticket, static_cast<uint8_t>(worker)});
  });
}

void Replicator::Impl::pass_on(uint32_t /*worker*/, const sync_report::PortContested& report) {
  contested_.add(report, policy());
}

void Replicator::Impl::pass_on(uint32_t worker, const sync_report::CopyProgress& report) {
  for_each_link(NodeSet::of(report.peer), [&](Link link) {
    auto& copy = link.session.copy;
    if (!copy || copy->serial != report.serial) return;
    link.session.listening_to |= uint64_t{1} << worker;
    ++(report.is_complete ? copy->finished : copy->started);
  });
}

// ---- To a peer

void Replicator::Impl::start_copy(const Link& link) {
  PeerSession& session = link.session;
  const bool is_due =
      now_ - session.last_copy >= (session.needs_copy ? kBetweenRepairs : kBetweenCopies);
  if (!is_due || !session.was_welcomed || session.outbox.size() > kPauseCopyAt) return;
  session.needs_copy = false;
  session.last_copy = now_;
  session.heartbeat_after_copy.reset();
  session.copy = {++copies_};
  session.retries.clear();
  session.outbox.add(format::CopyBegin{});
  channels_.give_all(sync_order::Pass{Step::adopt, kAllNodes - connected_, false});
  channels_.give_all(sync_order::StartCopy{copies_, link.node, sends_restored_});
}

// The audit asks again about every withheld port, since the first question may have been lost.
void Replicator::Impl::go_on_copying(const Link& link) {
  PeerSession& session = link.session;
  PeerSession::Copy& copy = session.copy.value();
  if (copy.started < channels_.size()) return;
  for (unsigned step = 0; step < 16 && copy.audited < ledger_.addresses(); ++step, ++copy.audited) {
    if (!policy().use_of(copy.audited).nodes.contains(link.node)) continue;
    ledger_.for_each_withheld(copy.audited, link.node,
                              [&](PublicPort port) { session.retries.push_front({port, now_}); });
    ledger_.for_each_resting(copy.audited, now_, [&](PublicPort port, Time until) {
      session.outbox.add(
          format::BlockResting{port, std::chrono::ceil<std::chrono::seconds>(until - now_)});
    });
  }
  if (copy.audited < ledger_.addresses() || copy.finished < channels_.size()) return;
  session.copy.reset();
  session.outbox.add(format::CopyEnd{});
  send_heartbeat(link);
  session.heartbeat_after_copy = session.heartbeats;
  ++link.peer.status.copies_sent;
}

void Replicator::Impl::send_heartbeat(const Link& link) const {
  link.session.last_heartbeat = now_;
  link.session.outbox.add(format::Heartbeat{++link.session.heartbeats});
}

std::vector<PortTicket> Replicator::Impl::due_questions(const Link& link) const {
  constexpr size_t kMostAtOnce = 4096;
  std::vector<PortTicket> tickets;
  auto& retries = link.session.retries;
  for (; !retries.empty() && retries.front().due <= now_ && tickets.size() < kMostAtOnce &&
         link.session.outbox.size() <= kPauseCopyAt;
       retries.pop_front()) {
    if (const auto ticket = ledger_.ticket_for(retries.front().port, link.node))
      tickets.push_back(*ticket);
  }
  return tickets;
}

// ---- From a peer

size_t Replicator::Impl::receive(Node node, ConstBytes bytes) {
  constexpr size_t kMostReplies = 1024;
  ConstBytes rest = bytes;
  for_each_link(NodeSet::of(node), [&](Link link) {
    PeerSession& session = link.session;
    for (format::Message message; session.complaint.empty();) {
      if (!channels_.flush() || session.replies.size() > kMostReplies) {
        session.last_heard = now_;  // the wait is this box's fault
        return;
      }
      const format::Decoded result = format::decode(rest, message);
      if (result == format::Decoded::incomplete) return;
      session.last_heard = now_;
      if (result == format::Decoded::malformed) {
        session.complaint = "it sent a malformed message";
      } else if (session.was_welcomed == std::holds_alternative<format::Welcome>(message) ||
                 !std::visit([&](const auto& one) { return take(link, one); }, message)) {
        session.complaint = "it sent a message out of turn";
      }
      link.peer.status.faults += session.complaint.empty() ? 0 : 1;
    }
  });
  (*this)[node].status.bytes_received += bytes.size() - rest.size();
  return bytes.size() - rest.size();
}

// The copy starts at once, so that the workers' answers to the peer's flows belong to this session.
bool Replicator::Impl::take(const Link& link, const format::Welcome& message) {
  if (!message.saw_you_leave && !copy_read_from_.contains(link.node) &&
      !std::exchange(sends_restored_, true)) {
    for_each_link(kAllNodes, [](Link other) { other.session.needs_copy = true; });
  }
  link.session.was_welcomed = true;
  start_copy(link);
  return true;
}

bool Replicator::Impl::take(const Link& link, const format::Settings& message) const {
  link.session.fingerprints = message.fingerprints;
  return true;
}

bool Replicator::Impl::take(const Link& link, const format::Heartbeat& message) {
  open_replies(link).heartbeat = message.number;
  return true;
}

bool Replicator::Impl::take(const Link& link, const format::Applied& message) const {
  PeerSession& session = link.session;
  if (message.number > session.heartbeats) return false;
  while (!session.unapplied.empty() && session.unapplied.front().heartbeat <= message.number)
    session.unapplied.pop_front();
  if (session.heartbeat_after_copy && *session.heartbeat_after_copy <= message.number) {
    session.heartbeat_after_copy.reset();
    if (!session.needs_copy) link.peer.has_gap_since.reset();
  }
  return true;
}

bool Replicator::Impl::take(const Link& link, format::CopyBegin /*message*/) {
  channels_.give_all(sync_order::Pass{Step::orphan, NodeSet::of(link.node), false});
  return !std::exchange(link.session.is_receiving_copy, true);
}

// A saved flow that no peer has named has ended since, if all of them were there to see it.
bool Replicator::Impl::take(const Link& link, format::CopyEnd /*message*/) {
  if (!std::exchange(link.session.is_receiving_copy, false)) return false;
  copy_read_from_ = copy_read_from_ | NodeSet::of(link.node);
  const bool is_last = copy_read_from_.size() >= settings().peers.size();
  channels_.give_all(
      sync_order::Pass{Step::sweep, NodeSet::of(link.node), is_last && !sends_restored_});
  open_replies(link).completes_copy = true;
  return true;
}

bool Replicator::Impl::take(const Link& link, format::CopyWanted /*message*/) const {
  link.session.needs_copy = true;
  return true;
}

bool Replicator::Impl::take(const Link& link, const format::FlowUpdate& message) {
  sync_order::Learn order{message.flow, message.term, message.copied};
  order.flow.peer = link.node;
  channels_.give(policy().owner_of(order.flow.tuple), order);
  ++link.peer.status.records_received;
  return true;
}

bool Replicator::Impl::take(const Link& link, const format::FlowEnd& message) {
  channels_.give(policy().owner_of(message.tuple),
                 sync_order::Forget{message.tuple, link.node, message.why});
  ++link.peer.status.records_received;
  return true;
}

bool Replicator::Impl::take(const Link& link, const format::PortInUse& message) {
  channels_.give(policy().steering().home_of_port(message.port.port),
                 sync_order::Withhold{message.port, link.node});
  return true;
}

bool Replicator::Impl::take(const Link& link, const format::PortQuestion& message) {
  open_replies(link).questions.push_back(message.port);
  return true;
}

bool Replicator::Impl::take(const Link& link, const format::PortAnswer& message) {
  auto& questions = link.session.questions;
  if (questions.empty()) return false;
  const auto [ticket, worker] = questions.front();
  questions.pop_front();
  if (!message.in_use) {
    channels_.give(worker, sync_order::Release{ticket, link.node});
  } else if (ledger_.ticket_for(ticket.port, link.node)) {
    link.session.retries.push_back({ticket.port, now_ + kBetweenQuestions});
  }
  return true;
}

bool Replicator::Impl::take(const Link& /*link*/, const format::BlockResting& message) {
  channels_.give(0, sync_order::RestBlock{message.port, now_ + message.time_left});
  return true;
}

bool Replicator::Impl::take(const Link& link, format::Goodbye /*message*/) {
  link.peer.has_left = true;
  return true;
}

PeerSession::Replies& Replicator::Impl::open_replies(const Link& link) {
  auto& replies = link.session.replies;
  if (replies.empty() || !replies.back().mark.empty()) replies.emplace_back();
  return replies.back();
}

void Replicator::Impl::send_replies(const Link& link) {
  auto& replies = link.session.replies;
  if (!replies.empty() && replies.back().mark.empty() && channels_.flush())
    replies.back().mark = channels_.mark();
  for (; !replies.empty() && !replies.front().mark.empty() &&
         channels_.has_passed(replies.front().mark);
       replies.pop_front()) {
    const PeerSession::Replies& due = replies.front();
    for (const PublicPort& port : due.questions)
      link.session.outbox.add(format::PortAnswer{ledger_.is_in_use(port)});
    if (due.heartbeat) link.session.outbox.add(format::Applied{*due.heartbeat});
    if (due.completes_copy) complete_copy(link);
  }
}

void Replicator::Impl::complete_copy(const Link& link) {
  link.session.has_sent_copy = true;
  ++link.peer.status.copies_received;
  copied_from_ = copied_from_ | NodeSet::of(link.node);
  tell_workers_of_peers();
}

// ---- The interface

Replicator::Replicator(WorkerJobs& workers, Time now)
    : impl_(std::make_unique<Impl>(workers, now)) {}
Replicator::~Replicator() = default;

void Replicator::connect(Node peer, uint64_t incarnation, Time now) {
  impl_->set_clock(now);
  impl_->connect(peer, incarnation);
}

void Replicator::disconnect(Node peer, Time now) {
  impl_->set_clock(now);
  impl_->disconnect(peer);
}

size_t Replicator::receive(Node peer, ConstBytes bytes, Time now) {
  impl_->set_clock(now);
  return impl_->receive(peer, bytes);
}

ConstBytes Replicator::unsent(Node peer) const {
  const auto& session = (*impl_)[peer].session;
  return session ? session->outbox.unsent() : ConstBytes{};
}

void Replicator::mark_sent(Node peer, size_t bytes) {
  KnownPeer& known = (*impl_)[peer];
  if (known.session) known.session->outbox.mark_sent(bytes);
  known.status.bytes_sent += bytes;
}

const std::string& Replicator::complaint(Node peer) const {
  static const std::string kNone;
  const auto& session = (*impl_)[peer].session;
  return session ? session->complaint : kNone;
}

bool Replicator::poll(Time now) {
  impl_->set_clock(now);
  return impl_->poll();
}

void Replicator::leave(Time now) {
  impl_->set_clock(now);
  impl_->leave();
}

SyncStatus Replicator::status(Time now) const { return impl_->status(now); }

}  // namespace cuckoowall
