#include "app/daemon/sync/transport.h"

#include <fmt/format.h>

#include <algorithm>
#include <tuple>

#include "app/daemon/sync/messages.h"
#include "app/support/socket.h"

namespace cuckoowall {

// These are its bytes, in every version.
struct SyncTransport::Greeting {
  static constexpr std::array<char, 8> kMagic{'C', 'K', 'W', 'S', 'Y', 'N', 'C', '\n'};

  std::array<char, 8> magic = kMagic;
  Be16 lowest_version = Be16::of(sync_format::kVersion);
  Be16 highest_version = Be16::of(sync_format::kVersion);
  Node node = kNoNode;
  uint8_t asks = 0;  // 1 if a caller wants a session
  Be64 incarnation{};
};

namespace {

enum class Answer : uint8_t { accepted = 1, not_now = 2, number_taken = 3 };

// So that a flood of calls cannot take the thread's time from the sessions.
constexpr unsigned kAcceptsAtOnce = 4;

// How long the last bytes of a closed connection may wait for the workers to have room.
constexpr std::chrono::seconds kTimeForLastBytes{1};

template <class Part>
void send_part(TlsStream& stream, const Part& part) {
  stream.write({reinterpret_cast<const uint8_t*>(&part), sizeof part});
}

template <class Part>
std::optional<Part> receive_part(TlsStream& stream) {
  stream.read();
  if (stream.received().size() < sizeof(Part)) return std::nullopt;
  const auto part = load<Part>(stream.received().data());
  stream.consume(sizeof part);
  return part;
}

Trouble number_taken(Node node) {
  return {fmt::format("it is node {}, and so is another box; give each box its own number", node),
          true};
}

}  // namespace

SyncTransport::SyncTransport(const SyncConfig& config, TlsKey key, uint64_t incarnation,
                             SessionProtocol& protocol)
    : node_(config.node),
      incarnation_(incarnation),
      key_(std::move(key)),
      protocol_(protocol),
      listener_(listen_on(config.listen, LocalAddress::may_come_later)) {
  static_assert(sizeof(Greeting) == 22);
  follow(config.peers, key_);
}

void SyncTransport::follow(const std::vector<Endpoint>& peers, TlsKey key) {
  key_ = std::move(key);
  std::vector<Listed> next;
  for (const Endpoint& address : peers) {
    const Listed* known = listed_at(address);
    next.push_back(known != nullptr ? *known : Listed{.address = address});
  }
  for (const Listed& old : listed_) nodes_[old.node].is_retired = true;
  listed_ = std::move(next);
  for (const Listed& kept : listed_) nodes_[kept.node].is_retired = false;
  calls_.clear();  // they have the old key, and perhaps an address that is no longer listed
}

bool SyncTransport::poll(Time now) {
  bool has_more = false;
  kAllNodes.for_each([&](Node node) {
    if (auto& session = nodes_[node].session) has_more |= exchange(node, *session, now);
  });
  call_peers(now);
  accept_callers(now);
  for (Call& call : calls_) advance(call, now);
  calls_.remove_if([](const Call& call) { return call.stage == Call::Stage::over; });
  return has_more;
}

void SyncTransport::send_all() {
  kAllNodes.for_each([&](Node node) {
    if (auto& session = nodes_[node].session) send(node, *session);
  });
}

// To close a socket with unread bytes would reset it, and lose what Linux has not sent yet.
bool SyncTransport::drain() {
  listener_ = File();
  calls_.clear();
  bool is_done = true;
  kAllNodes.for_each([&](Node node) {
    std::optional<Session>& session = nodes_[node].session;
    if (!session) return;
    TlsStream& stream = session->stream;
    while (send(node, *session) != 0) continue;
    if (protocol_.unsent(node).empty() && stream.flush()) stream.finish_writing();
    stream.read();
    stream.consume(stream.received().size());
    is_done &= stream.has_ended();
  });
  return is_done;
}

SyncStatus SyncTransport::completed(SyncStatus status) const {
  std::vector<PeerStatus> unlisted = std::exchange(status.peers, {});
  for (PeerStatus& peer : unlisted) {
    peer.faults += nodes_[peer.node].faults;
    peer.trouble = nodes_[peer.node].trouble;
  }
  for (const Listed& listed : listed_) {
    PeerStatus& peer = status.peers.emplace_back(PeerStatus{.node = listed.node});
    const auto known = std::ranges::find(unlisted, listed.node, &PeerStatus::node);
    if (known != unlisted.end()) {
      peer = std::move(*known);
      unlisted.erase(known);
    }
    peer.address = to_string(listed.address);
    peer.faults += listed.faults;
    if (!listed.trouble.empty()) peer.trouble = listed.trouble;
  }
  std::ranges::copy_if(unlisted, std::back_inserter(status.peers), [&](const PeerStatus& peer) {
    return peer.state != PeerState::down || !nodes_[peer.node].is_retired;
  });
  for (PeerStatus& peer : status.peers) {
    if (peer.state != PeerState::down) peer.trouble.clear();
  }
  status.calls_refused = calls_refused_;
  status.last_refusal = last_refusal_;
  return status;
}

// A peer that has called first is still called once, to learn which of `peers` it is.
void SyncTransport::call_peers(Time now) {
  for (Listed& peer : listed_) {
    const std::optional<Session>& session = nodes_[peer.node].session;
    const auto is_to_peer = [&](const Call& call) {
      return call.role == Role::caller && call.remote == peer.address;
    };
    if ((session && session->incarnation == peer.incarnation) || now < peer.next_call ||
        std::ranges::any_of(calls_, is_to_peer)) {
      continue;
    }
    peer.next_call = now + kCallInterval;
    try {
      const SocketAddress address(peer.address);
      File socket = address.open(SOCK_STREAM);
      if (!address.connect(socket) && errno != EINPROGRESS) throw Error::failed(error_text());
      calls_.push_back({TlsStream(std::move(socket), key_, Role::caller), Role::caller,
                        peer.address, now + kTimeToConnect});
    } catch (const Error& error) {
      peer.trouble = error.what();
    }
  }
}

void SyncTransport::accept_callers(Time now) {
  for (unsigned accepted = 0; accepted < kAcceptsAtOnce; ++accepted) {
    Endpoint remote;
    File socket = accept_from(listener_, remote);
    if (!socket.is_open()) return;
    calls_.push_back({TlsStream(std::move(socket), key_, Role::listener), Role::listener, remote,
                      now + kTimeToConnect});
    if (std::ranges::count(calls_, Role::listener, &Call::role) > kMostCallers) drop_one_caller();
  }
}

// Strangers go before listed peers, and of those the oldest call from the busiest address.
void SyncTransport::drop_one_caller() {
  const auto weight = [&](const Call& call) {
    const Address& from = call.remote.address;
    return std::tuple(
        call.role == Role::listener,
        std::ranges::none_of(listed_,
                             [&](const Listed& peer) { return peer.address.address == from; }),
        std::ranges::count_if(calls_,
                              [&](const Call& other) { return other.remote.address == from; }));
  };
  const auto heaviest = std::ranges::max_element(calls_, {}, weight);
  fail(*heaviest, {"too many callers are waiting"});
  calls_.erase(heaviest);
}

void SyncTransport::advance(Call& call, Time now) {
  using enum Call::Stage;
  if (call.stage <= handshake && call.stream.shake_hands()) {
    call.stage = greeting;
    call.sessions_before = sessions_started_;
    if (call.role == Role::listener) greet(call, false);
  }
  if (call.stage == connecting && call.stream.is_connected()) {
    call.stage = handshake;
    call.deadline = now + kTimeToGreet;
  }
  if (call.stage == greeting) {
    if (const auto heard = receive_part<Greeting>(call.stream)) hear_greeting(call, *heard, now);
  }
  if (call.stage == answer) hear_answer(call, now);

  if (call.stage == over) return;
  if (call.stream.has_ended()) return fail(call, call.stream.end());
  if (now >= call.deadline)
    fail(call, {call.stage == connecting ? "it does not answer" : "its handshake took too long"});
}

void SyncTransport::greet(Call& call, bool asks) const {
  send_part(call.stream, Greeting{.node = node_,
                                  .asks = static_cast<uint8_t>(asks),
                                  .incarnation = Be64::of(incarnation_)});
}

void SyncTransport::hear_greeting(Call& call, const Greeting& greeting, Time now) {
  if (const std::string objection = objection_to(greeting); !objection.empty()) {
    if (call.role == Role::caller) greet(call, false);  // so that the other box reports it too
    return fail(call, {objection, true});
  }
  call.node = greeting.node;
  call.incarnation = greeting.incarnation.value();
  call.stage = Call::Stage::over;
  if (call.role == Role::caller) return ask_for_session(call, now);
  if (greeting.asks == 1) answer_request(call, now);
}

std::string SyncTransport::objection_to(const Greeting& greeting) const {
  if (greeting.magic != Greeting::kMagic || greeting.node == kNoNode ||
      greeting.node > kMostNodes || greeting.asks > 1) {
    return "its greeting is malformed";
  }
  const uint16_t lowest = greeting.lowest_version.value();
  const uint16_t highest = greeting.highest_version.value();
  if (lowest > sync_format::kVersion || highest < sync_format::kVersion) {
    return fmt::format(
        "it speaks versions {} to {} of the sync format, and this box {}; upgrade the older box",
        lowest, highest, sync_format::kVersion);
  }
  if (greeting.node != node_) return "";
  if (greeting.incarnation.value() == incarnation_) return "it is this box itself; correct peers";
  return fmt::format("it is node {}, and so is this box; give each box its own number", node_);
}

void SyncTransport::ask_for_session(Call& call, Time now) {
  const std::optional<Session>& session = nodes_[call.node].session;
  const bool is_needless =
      (session && session->incarnation == call.incarnation) || is_asking(call.node);
  const Claim claim = judge_claim(call, now);
  greet(call, !is_needless && claim == Claim::granted);
  if (claim == Claim::undecided) return;

  Listed& peer = *listed_at(call.remote);
  peer.node = kNoNode;
  if (claim == Claim::taken) return fail(call, number_taken(call.node));
  if (Listed* other = listed_as(call.node)) {
    if (is_needless && other->incarnation == call.incarnation) {
      return fail(call, {fmt::format("it is the same box as {}; list each box once in peers",
                                     to_string(other->address)),
                         true});
    }
    other->node = kNoNode;
  }
  peer.node = call.node;
  peer.incarnation = call.incarnation;
  peer.trouble.clear();
  if (!is_needless) call.stage = Call::Stage::answer;
}

void SyncTransport::answer_request(Call& call, Time now) {
  const Claim claim = judge_claim(call, now);
  if (claim == Claim::taken) {
    send_part(call.stream, Answer::number_taken);
    return fail(call, number_taken(call.node));
  }
  // The caller cannot have known of a session that started after this box's greeting had left.
  const std::optional<Session>& session = nodes_[call.node].session;
  const bool has_crossed = (session && session->number > call.sessions_before) ||
                           (node_ < call.node && is_asking(call.node));
  if (has_crossed || claim == Claim::undecided) return send_part(call.stream, Answer::not_now);
  send_part(call.stream, Answer::accepted);

  // Until this box's own call settles it, the caller's address tells which of `peers` it is.
  const auto is_at_caller = [&](const Listed& peer) {
    return peer.address.address == call.remote.address;
  };
  if (listed_as(call.node) == nullptr && std::ranges::count_if(listed_, is_at_caller) == 1) {
    Listed& peer = *std::ranges::find_if(listed_, is_at_caller);
    if (peer.node == kNoNode) peer.node = call.node;
  }
  start_session(call, now);
}

void SyncTransport::hear_answer(Call& call, Time now) {
  const std::optional<Answer> answer = receive_part<Answer>(call.stream);
  if (!answer) return;
  call.stage = Call::Stage::over;
  switch (*answer) {
    case Answer::accepted: return start_session(call, now);
    case Answer::not_now: return;
    case Answer::number_taken:
      return fail(
          call,
          {fmt::format("it knows another box as node {}; give each box its own number", node_),
           true});
  }
  fail(call, {"its answer is malformed", true});
}

void SyncTransport::fail(Call& call, const Trouble& trouble) {
  call.stage = Call::Stage::over;
  if (call.role == Role::listener) {
    ++calls_refused_;
    last_refusal_ = fmt::format("{}: {}", to_string(call.remote.address), trouble.text);
    return;
  }
  Listed& peer = *listed_at(call.remote);
  peer.trouble = trouble.text;
  peer.faults += trouble.is_fault ? 1 : 0;
}

bool SyncTransport::is_asking(Node node) const {
  return std::ranges::any_of(calls_, [&](const Call& call) {
    return call.stage == Call::Stage::answer && call.node == node;
  });
}

// A node that has restarted, and a second box with its number, differ only in that the old session
// goes on talking.
SyncTransport::Claim SyncTransport::judge_claim(const Call& call, Time now) {
  std::optional<Session>& session = nodes_[call.node].session;
  if (!session || session->incarnation == call.incarnation || session->stream.has_ended() ||
      now - session->last_heard >= kSignOfLife) {
    return Claim::granted;
  }
  if (!session->first_claimed) session->first_claimed = now;
  return session->last_heard > *session->first_claimed + kCallInterval ? Claim::taken
                                                                       : Claim::undecided;
}

void SyncTransport::start_session(Call& call, Time now) {
  NodeState& state = nodes_[call.node];
  if (state.session) end_session(call.node, {"it has started a new session"}, now);
  state.session.emplace(
      Session{std::move(call.stream), call.incarnation, ++sessions_started_, now});
  protocol_.connect(call.node, call.incarnation, now);
}

// Returns whether a buffer was the limit, so that more can be done at once.
bool SyncTransport::exchange(Node node, Session& session, Time now) {
  TlsStream& stream = session.stream;
  if (stream.read() != 0) session.last_heard = now;
  const size_t taken =
      stream.received().empty() ? 0 : protocol_.receive(node, stream.received(), now);
  stream.consume(taken);
  if (const std::string& complaint = protocol_.complaint(node); !complaint.empty()) {
    end_session(node, {complaint}, now);
    return false;
  }
  if (stream.has_ended() &&
      (stream.received().empty() || now - session.last_heard >= kTimeForLastBytes)) {
    end_session(node, stream.end(), now);
    return false;
  }
  return std::max(taken, send(node, session)) >= TlsStream::kBufferSize / 2;
}

size_t SyncTransport::send(Node node, Session& session) {
  const size_t sent = session.stream.write(protocol_.unsent(node));
  if (sent != 0) protocol_.mark_sent(node, sent);
  return sent;
}

void SyncTransport::end_session(Node node, const Trouble& trouble, Time now) {
  NodeState& state = nodes_[node];
  state.trouble = trouble.text;
  state.faults += trouble.is_fault ? 1 : 0;
  state.session.reset();
  protocol_.disconnect(node, now);
  if (Listed* peer = listed_as(node)) {
    peer->trouble.clear();
    peer->next_call = now + kCallInterval;
  }
}

SyncTransport::Listed* SyncTransport::listed_at(const Endpoint& address) {
  const auto found = std::ranges::find(listed_, address, &Listed::address);
  return found != listed_.end() ? &*found : nullptr;
}

SyncTransport::Listed* SyncTransport::listed_as(Node node) {
  const auto found = std::ranges::find(listed_, node, &Listed::node);
  return found != listed_.end() ? &*found : nullptr;
}

}  // namespace cuckoowall
