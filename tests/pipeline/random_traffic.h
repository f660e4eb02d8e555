#pragma once

#include <random>
#include <vector>

#include "tests/pipeline/fixture.h"

namespace cuckoowall::test {

inline Side other_side(Side side) { return side == Side::inside ? Side::outside : Side::inside; }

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

  // Also TCP, errors, fragments, hairpins, tags and damage.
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

}  // namespace cuckoowall::test
