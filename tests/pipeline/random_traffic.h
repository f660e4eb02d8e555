#pragma once

#include <random>
#include <vector>

#include "tests/pipeline/fixture.h"

namespace cuckoowall::test {

// Seeded traffic among few endpoints, so that packets often meet each other's flows. It learns the
// public endpoints from what the box forwards, as remote hosts do.
class RandomTraffic {
 public:
  explicit RandomTraffic(uint64_t seed) : random_(seed) {}

  size_t below(size_t bound) { return random_() % bound; }

  // UDP and ping only, whole and valid.
  Arrival simple() {
    const Side side = kSides[below(2)];
    const auto [near, far] = endpoints(side);
    const bool echo = below(4) == 0;
    if (side == Side::inside)
      return {side, (echo ? ping(near, far) : udp(near, far)).data(below(9))};
    return {side, (echo ? pong(far, near) : udp(far, near)).data(below(9))};
  }

  // Also TCP, errors, fragments, hairpins, multicast, tags and damage.
  Arrival any() {
    Arrival arrival = below(2) == 0 ? simple() : segment();
    Frame& frame = arrival.frame;
    switch (below(24)) {
      case 0: return {other_side(arrival.side), icmp_error(frame.destination(), frame)};
      case 1:
        return {arrival.side, frame.data(64).fragment(below(2) * 48, below(2) == 0 ? 48 : 200)};
      case 2: return {arrival.side, frame.vlan(9)};
      case 3: return {arrival.side, frame.flip(below(frame.bytes().size()), 1 << below(8))};
      case 4: return {arrival.side, frame.cut(below(frame.bytes().size()))};
      case 5: return {arrival.side, frame.ttl(below(3))};
      case 6: return {Side::inside, udp(pick(kInside), pick(public_))};
      case 7: return {other_side(arrival.side), frame};
      case 8:
        return {arrival.side, udp(arrival.side == Side::inside ? "[fd00::2]:53" : "[fe80::1]:53",
                                  "[ff02::fb]:53")};
      default: return arrival;
    }
  }

  void learn(const Result& result) {
    if (result.verdict != Verdict::forward || result.egress != Side::outside) return;
    const View view = result.frame.view();
    if (view.network != nullptr && view.family == Family::ipv4 && view.has_ports()) {
      public_[1 + below(public_.size() - 1)] = result.source();
    }
  }

 private:
  inline static const std::vector<std::string> kInside = {
      "10.0.0.2:80", "10.0.0.2:2001", "10.0.0.3:80",   "10.0.0.4:2001",
      "10.0.0.4:81", "10.0.0.6:80",   "10.0.0.5:8443", "10.0.0.25:80"};
  inline static const std::vector<std::string> kRemote = {"198.51.100.1:53", "198.51.100.1:54",
                                                          "198.51.100.2:53", "198.51.100.99:25"};

  const std::string& pick(const std::vector<std::string>& from) { return from[below(from.size())]; }

  std::pair<std::string, std::string> endpoints(Side side) {
    if (below(6) == 0) return {at("[fd00::2]", 80 + below(2)), at("[2001:db8::1]", 53 + below(2))};
    std::string near = pick(side == Side::inside || below(8) == 0 ? kInside : public_);
    return {std::move(near), pick(kRemote)};
  }

  Arrival segment() {
    static constexpr uint8_t kFlags[] = {kSyn, kSyn, kSyn | kAck, kSyn | kAck, kAck, kAck,
                                         kAck, kAck, kAck,        kFin | kAck, kRst};
    const Side side = kSides[below(2)];
    const auto [near, far] = endpoints(side);
    const uint8_t flags = kFlags[below(std::size(kFlags))];
    const Frame frame = side == Side::inside ? tcp(near, far, flags) : tcp(far, near, flags);
    const uint32_t sequence = below(20) == 0 ? 1'000'000 : (flags & kSyn) == 0;
    return {side, frame.seq(sequence).ack(below(20) == 0 ? 500 : 1)};
  }

  std::mt19937_64 random_;
  std::vector<std::string> public_{8, "203.0.113.1:443"};
};

// A few well-formed connections at a time, from both sides and in both IP versions. A handshake
// takes a step in each burst. After it, one burst may hold any run of data, FINs and resets.
class RandomConnections {
 public:
  explicit RandomConnections(uint64_t seed) : random_(seed) {
    while (talks_.size() < 4) talks_.push_back(new_talk());
  }

  // Puts segments among a burst's packets, with each connection's in their order.
  void add_to(std::vector<Arrival>& burst) {
    senders_.assign(burst.size(), nullptr);
    for (Talk& talk : talks_) {
      if (talk.stage == Stage::over) talk = new_talk();
      size_t position = 0;
      for (size_t count = talk.stage == Stage::open ? 1 + below(12) : 1; count != 0; --count) {
        position += below(std::min<size_t>(burst.size() - position, 3) + 1);
        senders_.insert(senders_.begin() + position, &talk);
        burst.insert(burst.begin() + position++, next_of(talk));
      }
    }
  }

  void learn(const std::vector<const Result*>& results) {
    for (size_t i = 0; i < results.size(); ++i) {
      Talk* talk = senders_[i];
      if (talk == nullptr) continue;
      Connection& connection = talk->connection;
      if (talk->stage < Stage::answering) {
        connection.learn(*results[i]);
        const bool has_cookie = talk->stage == Stage::calling && connection.is_proxied();
        talk->stage = connection.has_reached_server() ? Stage::answering
                      : has_cookie                    ? Stage::bearing_cookie
                                                      : Stage::over;
      } else if (results[i]->verdict != Verdict::forward) {
        talk->stage = Stage::over;
      } else {
        ++(connection.is_proxied() ? proxied_segments : plain_segments);
        if (talk->stage == Stage::answering) talk->stage = Stage::open;
      }
    }
  }

  size_t plain_segments = 0;  // that were forwarded
  size_t proxied_segments = 0;

 private:
  enum class Stage : uint8_t { calling, bearing_cookie, answering, open, over };

  struct Talk {
    Connection connection;
    Stage stage = Stage::calling;
    PerPeer<bool> closed{};  // by the client, and by the server
  };

  size_t below(size_t bound) { return random_() % bound; }

  Talk new_talk() {
    const unsigned port = 3000 + below(6);
    const auto first = static_cast<uint32_t>(random_());
    switch (below(4)) {
      case 0: return {{Side::outside, at("192.0.2.7", port), kPublicWeb, first}};
      case 1:
        return {{Side::inside, at("[fd00::7]", port), at("[2001:db8::1]", 80 + below(2)), first}};
      default:
        return {{Side::inside, at(host(below(3)), port), at("192.0.2.7", 80 + below(2)), first}};
    }
  }

  Arrival next_of(Talk& talk) {
    Connection& connection = talk.connection;
    if (talk.stage == Stage::calling) return connection.from_client(kSyn);
    if (talk.stage == Stage::bearing_cookie) return connection.from_client(kAck);
    if (talk.stage == Stage::answering) return connection.from_server(kSyn | kAck);
    const Peer peer = kPeers[below(2)];
    uint8_t flags = kAck;
    if (!talk.closed[peer] && below(8) == 0) flags |= below(6) == 0 ? kRst : kFin;
    const size_t data = talk.closed[peer] || (flags & kRst) != 0 ? 0 : below(3) * 20;
    talk.closed[peer] |= flags != kAck;
    if ((flags & kRst) != 0 || (talk.closed[peer] && talk.closed[other(peer)]))
      talk.stage = Stage::over;
    return peer == Peer::host ? connection.from_client(flags, data)
                              : connection.from_server(flags, data);
  }

  std::mt19937_64 random_;
  std::vector<Talk> talks_;
  std::vector<Talk*> senders_;  // of each packet in the latest burst, if any
};

}  // namespace cuckoowall::test
