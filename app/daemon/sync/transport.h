#pragma once

// The connections between boxes: at most one session with each other node.
//
// Every box listens, and calls each of its `peers` with which it has no session. A call goes:
//
//     caller                        listener
//       | <------ TLS handshake ------> |
//       | <--------- greeting --------- |   so the caller learns which node it has reached
//       | ---------- greeting --------> |   it asks for a session, unless it has one by now
//       | <---------- answer ---------- |   accepted, or why not
//       | <--------- messages --------> |
//
// So a request always comes from a box that has no session, and replaces the listener's old one.
// When two requests cross, the lower node's wins. docs/sync.md gives the bytes.

#include <array>
#include <list>
#include <optional>

#include "app/daemon/control/sync_status.h"
#include "app/daemon/sync/tls.h"
#include "conntrack/clock.h"

namespace cuckoowall {

// What runs over the sessions. replicator.h says what these mean.
class SessionProtocol {
 public:
  virtual ~SessionProtocol() = default;

  virtual void connect(Node peer, uint64_t incarnation, Time now) = 0;
  virtual void disconnect(Node peer, Time now) = 0;
  virtual size_t receive(Node peer, ConstBytes bytes, Time now) = 0;
  virtual ConstBytes unsent(Node peer) const = 0;
  virtual void mark_sent(Node peer, size_t bytes) = 0;
  virtual const std::string& complaint(Node peer) const = 0;
};

// It never waits, and has no thread or clock. One thread uses it.
class SyncTransport {
 public:
  static constexpr std::chrono::milliseconds kCallInterval{200};
  static constexpr std::chrono::seconds kTimeToConnect{1};
  static constexpr std::chrono::seconds kTimeToGreet{2};  // with the handshake, once connected
  // A new incarnation of a node takes the place of one that has been silent for this long.
  static constexpr std::chrono::seconds kSignOfLife{1};
  static constexpr int kMostCallers = 32;  // that have no session yet

  // Throws an Error if it cannot listen.
  SyncTransport(const SyncConfig& config, TlsKey key, uint64_t incarnation,
                SessionProtocol& protocol);

  // For a reload. Sessions that are up stay up.
  void follow(const std::vector<Endpoint>& peers, TlsKey key);

  // Call it every millisecond, and again at once if it returns true.
  bool poll(Time now);

  // Sends what the protocol has queued since `poll`, without waiting for the next one.
  void send_all();

  // For a clean stop, in place of `poll`: sends what is left, and takes no more. True once every
  // peer has read it all.
  bool drain();

  // The protocol's status, with the addresses, the troubles and the peers that have never answered.
  SyncStatus completed(SyncStatus status) const;

 private:
  struct Greeting;

  // A connection that is not a session yet.
  struct Call {
    enum class Stage : uint8_t { connecting, handshake, greeting, answer, over };

    TlsStream stream;
    Role role;
    Endpoint remote;
    Time deadline;
    Stage stage = Stage::connecting;
    uint64_t sessions_before = 0;  // `sessions_started_` when the handshake was over
    Node node = kNoNode;           // these two from its greeting
    uint64_t incarnation = 0;
  };

  struct Session {
    TlsStream stream;
    uint64_t incarnation;
    uint64_t number;  // `sessions_started_`, with this one
    Time last_heard;
    std::optional<Time> first_claimed;  // by another incarnation
  };

  // Whether a call may have the number that it claims.
  enum class Claim : uint8_t { granted, undecided, taken };

  // One of `peers`.
  struct Listed {
    Endpoint address;
    Node node = kNoNode;
    std::optional<uint64_t> incarnation;  // of the box that last answered there
    Time next_call;
    std::string trouble;
    uint64_t faults = 0;
  };

  struct NodeState {
    std::optional<Session> session;
    std::string trouble;
    uint64_t faults = 0;
    bool is_retired = false;  // a reload has taken it out of `peers`
  };

  void call_peers(Time now);
  void accept_callers(Time now);
  void drop_one_caller();

  void advance(Call& call, Time now);
  void greet(Call& call, bool asks) const;
  void hear_greeting(Call& call, const Greeting& greeting, Time now);
  std::string objection_to(const Greeting& greeting) const;
  void ask_for_session(Call& call, Time now);
  void answer_request(Call& call, Time now);
  void hear_answer(Call& call, Time now);
  void fail(Call& call, const Trouble& trouble);
  bool is_asking(Node node) const;
  Claim judge_claim(const Call& call, Time now);

  void start_session(Call& call, Time now);
  bool exchange(Node node, Session& session, Time now);
  size_t send(Node node, Session& session);
  void end_session(Node node, const Trouble& trouble, Time now);

  Listed* listed_at(const Endpoint& address);
  Listed* listed_as(Node node);

  Node node_;
  uint64_t incarnation_;
  TlsKey key_;
  SessionProtocol& protocol_;
  File listener_;
  std::vector<Listed> listed_;
  std::list<Call> calls_;  // the oldest first
  std::array<NodeState, kMostNodes + 1> nodes_;
  uint64_t sessions_started_ = 0;
  uint64_t calls_refused_ = 0;
  std::string last_refusal_;
};

}  // namespace cuckoowall
