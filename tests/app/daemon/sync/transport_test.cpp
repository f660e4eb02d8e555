// Transports on loopback addresses, in a network namespace of their own. Node N is 127.0.0.N. The
// tests poll them in turn, and a round of that is one millisecond of their time.

#include "app/daemon/sync/transport.h"

#include <fmt/format.h>
#include <openssl/ssl.h>

#include <csignal>
#include <random>

#include "app/support/socket.h"
#include "tests/app/dataplane/kernel/own_network.h"

namespace cuckoowall::test {
namespace {

using namespace std::chrono_literals;
using testing::HasSubstr;

constexpr std::string_view kSecret = "the key that these boxes have in common";
constexpr std::string_view kOtherSecret = "a key that some other cluster has been given";

Endpoint host(unsigned number, uint16_t port = 4740) {
  return {Ipv4::of(0x7f000000 + number), port};
}

ConstBytes as_bytes(std::string_view text) {
  return {reinterpret_cast<const uint8_t*>(text.data()), text.size()};
}

// A SyncTransport, and a protocol that only keeps what it is told.
struct Box final : SessionProtocol {
  struct Link {
    bool is_up = false;
    uint64_t incarnation = 0;
    uint64_t sessions = 0;
    std::string heard;
    std::string to_send;
    std::string complaint;
  };

  Box(const SyncConfig& config, std::string_view secret, uint64_t incarnation)
      : transport(config, TlsKey(secret), incarnation, *this) {}

  void connect(Node peer, uint64_t incarnation, Time /*now*/) override {
    EXPECT_FALSE(links[peer].is_up);
    links[peer] = {.is_up = true, .incarnation = incarnation, .sessions = links[peer].sessions + 1};
  }
  void disconnect(Node peer, Time /*now*/) override {
    EXPECT_TRUE(std::exchange(links[peer].is_up, false));
  }
  size_t receive(Node peer, ConstBytes bytes, Time /*now*/) override {
    bytes = bytes.first(std::min(bytes.size(), appetite));
    links[peer].heard.append(reinterpret_cast<const char*>(bytes.data()), bytes.size());
    return bytes.size();
  }
  ConstBytes unsent(Node peer) const override { return as_bytes(links.at(peer).to_send); }
  void mark_sent(Node peer, size_t bytes) override { links[peer].to_send.erase(0, bytes); }
  const std::string& complaint(Node peer) const override { return links.at(peer).complaint; }

  SyncStatus status() const {
    SyncStatus own;
    for (const auto& [node, link] : links) {
      if (link.sessions != 0)
        own.peers.push_back({node, "", link.is_up ? PeerState::in_sync : PeerState::down});
    }
    return transport.completed(own);
  }
  PeerStatus peer(size_t place = 0) const { return status().peers.at(place); }

  std::map<Node, Link> links;
  size_t appetite = SIZE_MAX;
  bool is_frozen = false;
  bool has_heartbeat = false;
  SyncTransport transport;
};

class SyncLinks : public OwnNetwork {
 protected:
  SyncLinks() { std::signal(SIGPIPE, SIG_IGN); }

  Box& start(Node node, const Endpoint& listen, std::vector<Endpoint> peers,
             std::string_view secret = kSecret) {
    return boxes_.emplace_back(SyncConfig{node, listen, std::move(peers)}, secret, ++incarnations_);
  }
  Box& start(Node node, std::vector<Endpoint> peers, std::string_view secret = kSecret) {
    return start(node, host(node), std::move(peers), secret);
  }
  void kill(const Box& box) {
    boxes_.remove_if([&](const Box& other) { return &other == &box; });
  }

  void poll() {
    now_ += 1ms;
    for (Box& box : boxes_) {
      if (box.is_frozen) continue;
      for (auto& [node, link] : box.links) link.to_send += box.has_heartbeat ? "." : "";
      box.transport.poll(now_);
    }
  }
  void run(std::chrono::milliseconds time) {
    for (const Time end = now_ + time; now_ < end;) poll();
  }
  bool until(auto&& holds) {
    for (const Deadline deadline = deadline_in(20s); !holds(); poll()) {
      if (has_passed(deadline)) return false;
    }
    return true;
  }

  // Whether the two have a session, and the same one.
  bool can_talk(Box& a, Node node_a, Box& b, Node node_b) {
    if (!until([&] { return a.links[node_b].is_up && b.links[node_a].is_up; })) return false;
    const std::string word = fmt::format("<{}>", now_.time_since_epoch().count());
    a.links[node_b].to_send += word;
    b.links[node_a].to_send += word;
    return until([&] {
      return a.links[node_b].heard.find(word) != std::string::npos &&
             b.links[node_a].heard.find(word) != std::string::npos;
    });
  }

  static File dial(const Endpoint& to, unsigned from = 1) {
    const SocketAddress address(to);
    File socket = address.open(SOCK_STREAM);
    EXPECT_TRUE(SocketAddress(host(from, 0)).bind(socket));
    EXPECT_TRUE(address.connect(socket) || errno == EINPROGRESS);
    return socket;
  }

  // A caller that has the key, and says what the test wants.
  TlsStream call_and_say(std::string_view bytes) {
    TlsStream stream(dial(host(1)), TlsKey(kSecret), Role::caller);
    EXPECT_TRUE(until([&] { return stream.shake_hands(); }));
    stream.write(as_bytes(bytes));
    return stream;
  }

  void expect_refusal(const Box& box, const std::string& reason, uint64_t count = 1) {
    ASSERT_TRUE(until([&] { return box.status().calls_refused >= count; }));
    EXPECT_THAT(box.status().last_refusal, HasSubstr(reason));
  }

  void expect_fault(const Box& box, const std::string& reason, size_t place = 0) {
    ASSERT_TRUE(until([&] { return box.peer(place).faults != 0; }));
    EXPECT_THAT(box.peer(place).trouble, HasSubstr(reason));
    EXPECT_EQ(box.peer(place).state, PeerState::down);
  }

  Time now_{1000s};
  uint64_t incarnations_ = 0;
  std::list<Box> boxes_;
};

std::string greeting(char lowest, char highest, char node, char asks = 1) {
  return "CKWSYNC\n" + std::string{0, lowest, 0, highest, node, asks, 0, 0, 0, 0, 0, 0, 1, 2};
}

std::string noise(size_t size) {
  std::mt19937 random(size);
  std::string bytes(size, 0);
  for (char& byte : bytes) byte = static_cast<char>(random());
  return bytes;
}

TEST_F(SyncLinks, MakesOneSessionHoweverTheTwoCallsOverlap) {
  for (const Node first : {1, 2}) {
    for (int head_start = 0; head_start < 10; ++head_start) {
      SCOPED_TRACE(fmt::format("node {} calls {} ms earlier", first, head_start));
      const Node second = 3 - first;
      Box& a = start(first, {host(second)});
      Box& b = start(second, {});
      run(head_start * 1ms);
      b.transport.follow({host(first)}, TlsKey(kSecret));
      ASSERT_TRUE(can_talk(a, first, b, second));
      run(SyncTransport::kCallInterval + 50ms);
      EXPECT_EQ(a.links[second].sessions, 1U);
      EXPECT_EQ(b.links[first].sessions, 1U);
      EXPECT_EQ(a.links[second].incarnation, incarnations_);
      EXPECT_EQ(a.status().calls_refused + b.status().calls_refused, 0U);
      EXPECT_EQ(b.peer().node, first);
      EXPECT_EQ(b.status().peers.size(), 1U);
      boxes_.clear();
    }
  }
}

TEST_F(SyncLinks, JoinsEightBoxesOnceEach) {
  kAllNodes.for_each([&](Node node) {
    std::vector<Endpoint> peers;
    (kAllNodes - NodeSet::of(node)).for_each([&](Node peer) { peers.push_back(host(peer)); });
    start(node, peers);
  });
  run(SyncTransport::kCallInterval + 50ms);
  for (Box& box : boxes_) {
    ASSERT_EQ(box.status().peers.size(), 7U);
    for (const PeerStatus& peer : box.status().peers) {
      EXPECT_EQ(peer.address, to_string(host(peer.node)));
      EXPECT_EQ(peer.state, PeerState::in_sync);
      EXPECT_EQ(box.links[peer.node].sessions, 1U);
    }
  }
}

TEST_F(SyncLinks, CarriesMegabytesToASlowReaderOverIpv6) {
  const Endpoint listen{Ipv6::of(1), 4740};
  Box& a = start(1, listen, {});
  Box& b = start(2, {listen});
  ASSERT_TRUE(can_talk(a, 1, b, 2));
  const std::string bytes = noise(3'000'000);
  a.links[2].to_send = bytes;
  b.links[1].heard.clear();
  b.appetite = 7777;
  ASSERT_TRUE(until([&] { return b.links[1].heard.size() >= bytes.size(); }));
  EXPECT_TRUE(b.links[1].heard == bytes);
}

TEST_F(SyncLinks, DeliversTheLastBytesOfABoxThatStops) {
  Box& a = start(1, {host(2)});
  Box& b = start(2, {host(1)});
  ASSERT_TRUE(can_talk(a, 1, b, 2));
  const std::string bytes = noise(1'000'000);
  a.links[2].to_send = bytes;
  a.is_frozen = true;
  b.links[1].heard.clear();
  b.appetite = 10'000;
  b.has_heartbeat = true;
  ASSERT_TRUE(until([&] { return a.transport.drain(); }));
  kill(a);
  ASSERT_TRUE(until([&] { return !b.links[1].is_up; }));
  EXPECT_TRUE(b.links[1].heard == bytes);
  EXPECT_EQ(b.peer().trouble, "it closed the connection");
  EXPECT_EQ(b.peer().faults, 0U);
}

TEST_F(SyncLinks, SaysWhyAPeerIsDownAndKeepsCalling) {
  Box& a = start(1, {host(2)});
  run(10ms);
  EXPECT_EQ(a.peer().trouble, "Connection refused");
  Box& b = start(2, {});
  b.is_frozen = true;
  run(SyncTransport::kCallInterval + SyncTransport::kTimeToGreet + 10ms);
  EXPECT_EQ(a.peer().trouble, "its handshake took too long");
  EXPECT_EQ(a.peer().faults, 0U);
  b.is_frozen = false;
  EXPECT_TRUE(can_talk(a, 1, b, 2));
  EXPECT_EQ(a.peer().trouble, "");
}

TEST_F(SyncLinks, EndsASessionOnAComplaintAndStartsAnother) {
  Box& a = start(1, {host(2)});
  Box& b = start(2, {host(1)});
  ASSERT_TRUE(can_talk(a, 1, b, 2));
  a.links[2].complaint = "it sent a malformed message";
  poll();
  EXPECT_EQ(a.peer().trouble, "it sent a malformed message");
  ASSERT_TRUE(until([&] { return b.links[1].sessions == 2; }));
  EXPECT_TRUE(can_talk(a, 1, b, 2));
}

TEST_F(SyncLinks, TakesAFreshCallInPlaceOfASessionThatItsPeerHasGivenUp) {
  Box& a = start(1, {});
  const TlsStream old = call_and_say(greeting(1, 1, 2) + "old");
  ASSERT_TRUE(until([&] { return a.links[2].heard == "old"; }));
  const TlsStream fresh = call_and_say(greeting(1, 1, 2) + "fresh");
  EXPECT_TRUE(until([&] { return a.links[2].heard == "fresh"; }));
}

TEST_F(SyncLinks, TakesANewIncarnationInPlaceOfASilentOne) {
  Box& a = start(1, {});
  Box& old = start(2, {host(1)});
  ASSERT_TRUE(can_talk(a, 1, old, 2));
  old.is_frozen = true;
  Box& restarted = start(2, host(3), {host(1)});
  EXPECT_TRUE(can_talk(a, 1, restarted, 2));
  EXPECT_EQ(a.links[2].incarnation, incarnations_);
  EXPECT_EQ(a.status().calls_refused, 0U);
}

TEST_F(SyncLinks, KeepsItsSessionWhenASecondBoxClaimsThatNode) {
  Box& a = start(1, {host(2), host(3)});
  Box& b = start(2, {host(1)});
  b.has_heartbeat = true;
  ASSERT_TRUE(can_talk(a, 1, b, 2));
  Box& twin = start(2, host(3), {host(1)});
  run(2s);
  expect_fault(a, "it is node 2, and so is another box", 1);
  expect_refusal(a, "it is node 2, and so is another box");
  expect_fault(twin, "it knows another box as node 2");
  EXPECT_EQ(a.links[2].sessions, 1U);
  EXPECT_EQ(a.peer().state, PeerState::in_sync);
  EXPECT_TRUE(twin.links.empty());
}

TEST_F(SyncLinks, NoticesOneBoxUnderTwoAddresses) {
  Box& a = start(1, {host(2, 4741), host(3, 4741)});
  Box& b = start(2, {Ipv4{}, 4741}, {host(1)});
  run(1s);
  expect_fault(a, "it is the same box as 127.0.0.2:4741", 1);
  EXPECT_TRUE(can_talk(a, 1, b, 2));
  EXPECT_EQ(a.links[2].sessions, 1U);
}

TEST_F(SyncLinks, RefusesItsOwnNumberAndItself) {
  const Box& a = start(1, {host(2), host(1)});
  const Box& b = start(1, host(2), {});
  expect_fault(a, "it is node 1, and so is this box");
  expect_fault(a, "it is this box itself", 1);
  expect_refusal(b, "it is node 1, and so is this box");
  EXPECT_TRUE(a.links.empty() && b.links.empty());
}

TEST_F(SyncLinks, GreetsInTheBytesOfVersion1AndAcceptsALaterReleaseThatKnowsIt) {
  Box& a = start(1, {});
  TlsStream caller = call_and_say(greeting(1, 9, 8));
  ASSERT_TRUE(until([&] { return caller.read() == 0 && caller.received().size() >= 23; }));
  EXPECT_EQ(std::string(caller.received().begin(), caller.received().end()),
            "CKWSYNC\n" + std::string({0, 1, 0, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1}));
  EXPECT_EQ(a.links[8].incarnation, 0x102U);
}

TEST_F(SyncLinks, RefusesABadGreeting) {
  const Box& a = start(1, {});
  uint64_t calls = 0;
  for (const auto& [bytes, reason] : std::vector<std::pair<std::string, std::string>>{
           {greeting(2, 3, 2), "it speaks versions 2 to 3 of the sync format, and this box 1"},
           {greeting(0, 0, 2), "it speaks versions 0 to 0"},
           {greeting(1, 1, 0), "malformed"},
           {greeting(1, 1, 9), "malformed"},
           {greeting(1, 1, 2, 2), "malformed"},
           {'X' + greeting(1, 1, 2).substr(1), "malformed"},
           {greeting(1, 1, 2).substr(0, 21), "took too long"}}) {
    const TlsStream caller = call_and_say(bytes);
    expect_refusal(a, reason, ++calls);
  }
  EXPECT_TRUE(a.links.empty());
}

TEST_F(SyncLinks, RefusesAnotherKeyAtBothEnds) {
  const Box& a = start(1, {host(2)});
  const Box& b = start(2, {}, kOtherSecret);
  expect_fault(a, "it has another key");
  expect_refusal(b, "127.0.0.1: it has another key");
  EXPECT_TRUE(a.links.empty() && b.links.empty());
}

TEST_F(SyncLinks, KeepsItsSessionsWhileTheKeyChangesBoxByBox) {
  Box& a = start(1, {host(2)});
  Box& b = start(2, {host(1)});
  ASSERT_TRUE(can_talk(a, 1, b, 2));
  a.transport.follow({host(2)}, TlsKey(kOtherSecret));
  run(1s);
  EXPECT_TRUE(can_talk(a, 1, b, 2));
  EXPECT_EQ(a.links[2].sessions, 1U);
  kill(b);
  EXPECT_TRUE(can_talk(a, 1, start(2, {}, kOtherSecret), 2));
}

TEST_F(SyncLinks, FollowsItsListOfPeers) {
  Box& a = start(1, {host(2)});
  Box& b = start(2, {});
  Box& c = start(3, {});
  ASSERT_TRUE(can_talk(a, 1, b, 2));
  a.transport.follow({host(3)}, TlsKey(kSecret));
  EXPECT_TRUE(can_talk(a, 1, c, 3));
  EXPECT_TRUE(can_talk(a, 1, b, 2));
  EXPECT_EQ(a.peer(1).address, "");
  kill(b);
  const Box& unlisted = start(2, {});
  run(1s);
  EXPECT_TRUE(unlisted.links.empty());
  EXPECT_EQ(a.status().peers.size(), 1U);
}

TEST_F(SyncLinks, RefusesGarbage) {
  const Box& a = start(1, {});
  uint64_t calls = 0;
  for (const std::string& bytes : {noise(1000), std::string("GET / HTTP/1.1\r\n\r\n")}) {
    const File caller = dial(host(1));
    poll();
    ASSERT_TRUE(caller.write_all(bytes));
    expect_refusal(a, "it does not speak TLS with the key", ++calls);
  }
}

// Ordinary TLS, with a certificate that is signed by itself.
class TlsWithoutTheKey {
 public:
  TlsWithoutTheKey(File socket, int version) : socket_(std::move(socket)) {
    SSL_CTX* context = SSL_CTX_new(TLS_method());
    SSL_CTX_set_max_proto_version(context, version);
    EVP_PKEY* key = EVP_EC_gen("P-256");
    X509* certificate = X509_new();
    X509_gmtime_adj(X509_getm_notBefore(certificate), 0);
    X509_gmtime_adj(X509_getm_notAfter(certificate), 60);
    X509_set_pubkey(certificate, key);
    X509_sign(certificate, key, EVP_sha256());
    EXPECT_EQ(SSL_CTX_use_cert_and_key(context, certificate, key, nullptr, 1), 1);
    ssl_.reset(SSL_new(context));
    SSL_set_fd(ssl_.get(), socket_.descriptor());
    X509_free(certificate);
    EVP_PKEY_free(key);
    SSL_CTX_free(context);
  }

  SSL* get() const { return ssl_.get(); }

 private:
  File socket_;
  std::unique_ptr<SSL, decltype(&SSL_free)> ssl_{nullptr, SSL_free};
};

TEST_F(SyncLinks, RefusesACallerWithoutTheKey) {
  const Box& a = start(1, {});
  uint64_t calls = 0;
  for (const int version : {TLS1_2_VERSION, TLS1_3_VERSION}) {
    const TlsWithoutTheKey caller(dial(host(1)), version);
    ++calls;
    ASSERT_TRUE(
        until([&] { return SSL_connect(caller.get()) == 1 || a.status().calls_refused == calls; }));
    EXPECT_EQ(SSL_is_init_finished(caller.get()), 0);
    expect_refusal(a, "it does not speak TLS with the key", calls);
  }
}

TEST_F(SyncLinks, RefusesAListenerThatShowsACertificateInPlaceOfTheKey) {
  const File listener = listen_on(host(2));
  const Box& a = start(1, {host(2)});
  File socket;
  Endpoint caller;
  ASSERT_TRUE(until([&] { return (socket = accept_from(listener, caller)).is_open(); }));
  const TlsWithoutTheKey impostor(std::move(socket), TLS1_3_VERSION);
  ASSERT_TRUE(until([&] { return SSL_accept(impostor.get()) == 1 || a.peer().faults != 0; }));
  expect_fault(a, "it did not use the key");
  EXPECT_TRUE(a.links.empty());
}

TEST_F(SyncLinks, LetsAPeerInThroughACrowdOfSilentCallers) {
  Box& a = start(1, {});
  Box& b = start(2, {host(1)});
  std::vector<File> crowd;
  const auto press = [&] {
    for (int i = 0; i < 4; ++i) crowd.push_back(dial(host(1), 99));
    poll();
  };
  // The peer's call becomes the oldest by far, and still keeps its place.
  poll();
  b.is_frozen = true;
  for (int i = 0; i < 50; ++i) press();
  expect_refusal(a, "127.0.0.99: too many callers", crowd.size() + 1 - SyncTransport::kMostCallers);
  b.is_frozen = false;
  EXPECT_TRUE(can_talk(a, 1, b, 2));
  EXPECT_EQ(b.links[1].sessions, 1U);
  run(SyncTransport::kTimeToGreet);
  EXPECT_EQ(a.status().calls_refused, crowd.size());
}

TEST_F(SyncLinks, ListensOnAnAddressThatComesLater) {
  const Endpoint later{Ipv4::of(0xc6130001), 4740};
  Box& a = start(1, later, {});
  Box& b = start(2, {later});
  start(3, {Ipv6::of(Uint128{0x20010db8} << 96), 4740}, {});
  poll();
  EXPECT_EQ(b.peer().trouble, "Network is unreachable");
  ip("address add 198.19.0.1/32 dev lo");
  EXPECT_TRUE(can_talk(a, 1, b, 2));
}

TEST_F(SyncLinks, CannotStartOnAPortInUse) {
  start(1, {});
  EXPECT_THAT(
      [&] { start(1, {}); },
      testing::ThrowsMessage<Error>("cannot listen on 127.0.0.1:4740: Address already in use"));
}

}  // namespace
}  // namespace cuckoowall::test
