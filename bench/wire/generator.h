#pragma once

// Sends traffic through the program under test, and checks every byte that comes back.
//
// At most kWindow packets are under way, which is fewer than a ring holds. So the program sets the
// pace, and no queue can overflow: a packet that does not come back is the program's own loss.

#include <chrono>
#include <stdexcept>
#include <vector>

#include "bench/wire/memif.h"
#include "bench/wire/traffic.h"

namespace cuckoowall::bench {

// What the program under test must do to a packet.
enum class Forwarding : uint8_t { unchanged, nat_router };

struct PacketLoss : std::runtime_error {
  using std::runtime_error::runtime_error;
};

struct WireTiming {
  double seconds = 0;
  double starved_share = 0;  // of the batches, those that found the program with nothing waiting
  std::vector<double> latencies;  // microseconds, for each packet of a paced run
};

class WireGenerator {
 public:
  using Clock = std::chrono::steady_clock;

  WireGenerator(const PerSide<std::filesystem::path>& sockets, Forwarding forwarding,
                WireTraffic& traffic);

  // Sends the packets as fast as they come back, or else one in each `interval`, and waits for the
  // last. Throws PacketLoss, or an Error if one comes back wrong.
  WireTiming run(uint64_t packets, Clock::duration interval = {});

 private:
  static constexpr uint16_t kWindow = 768;
  static constexpr size_t kBatch = 128;

  // A flood's SYN may be dropped, and an unsolicited one must be.
  enum class Return : uint8_t { forbidden, allowed, required };

  struct Sent {
    WirePacket packet;
    Return expected = Return::forbidden;
    Clock::time_point due;  // when it should have been sent
  };

  // One direction's packets are numbered in their IPv4 identifier, which a NAT leaves alone.
  struct Lane {
    std::vector<Sent> recent{2 * Memif::kSlots};
    uint16_t sent = 0;
    uint16_t passed = 0;  // one more than the highest number that has come back

    Sent& operator[](uint16_t number) { return recent[number % (2 * Memif::kSlots)]; }
    uint16_t under_way() const { return sent - passed; }
  };

  void greet(Side side);
  void send_arp(Side side, uint16_t operation);
  void take_arp(Side side, ConstBytes frame);
  size_t send(size_t most, Clock::time_point due, Clock::duration interval);
  size_t receive(Direction direction, std::vector<double>* latencies);
  void learn_public_endpoint(WirePacket& packet, ConstBytes frame) const;

  PerSide<Memif> links_;
  Forwarding forwarding_;
  WireTraffic& traffic_;
  PerDirection<Lane> lanes_;
  std::array<WirePacket, kBatch> outgoing_{};
  std::array<ConstBytes, kBatch> incoming_;
  PerSide<bool> has_answered_arp_;
  uint64_t awaited_ = 0;
  uint64_t batches_ = 0;
  uint64_t starved_batches_ = 0;  // an estimate
};

}  // namespace cuckoowall::bench
