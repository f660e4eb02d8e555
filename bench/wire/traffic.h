#pragma once

// The made-up network of `scripts/bench wire`, and which packet its hosts send next.
//
//   16,384 hosts --- 198.18.0.2 --- the box --- 192.0.2.2 --- servers and strangers
//   198.18.64.0/18              pool 203.0.113.0 and up       198.19.0.0/16

#include <cuckoopp/region.h>

#include <span>
#include <string>
#include <vector>

#include "app/tools/bench/test_packet.h"

namespace cuckoowall::bench {

inline constexpr PerSide<Ipv4> kBoxAddresses{{Ipv4::of(0xc6120001), Ipv4::of(0xc0000201)}};
inline constexpr PerSide<Ipv4> kGatewayAddresses{{Ipv4::of(0xc6120002), Ipv4::of(0xc0000202)}};

// The packets of a short flow. Each is sent only after the one before it has come through.
struct Dialogue {
  Protocol protocol;
  uint16_t server_port;
  std::span<const Step> steps;
};

// One case of the benchmark. The shares are percentages of its packets, and short flows send the
// rest.
struct Recipe {
  std::string_view name;
  uint64_t max_flows = 0;
  uint64_t packets = 0;     // that are timed
  uint32_t long_flows = 0;  // opened beforehand, half TCP and half UDP
  uint32_t busy_flows = 0;  // those of them that go on sending
  uint8_t long_share = 0;
  uint8_t unsolicited_share = 0;
  uint8_t flood_share = 0;
  std::span<const Dialogue> dialogues;  // new flows take these in turn
};

// The six cases, for a box of about this many flows.
std::vector<Recipe> recipes_for(uint64_t flows);

// The rule file of a NAT router for the case, with one worker on `cpu`.
std::string rule_file_for(const Recipe& recipe, const PerSide<std::string>& devices, uint32_t cpu);

// A flow's addresses and ports. The host's public ones are zero until the box has chosen them.
struct alignas(4) WireEnds {
  PerSide<Ipv4> host;  // as each side sees it
  Ipv4 remote;
  PerSide<Be16> host_port;
  Be16 remote_port;
  Protocol protocol;
};

struct WireFlow {
  WireEnds ends;
  PerDirection<uint16_t> under_way;  // of the sequence numbers that were sent
  PerDirection<uint32_t> next_sequence;
};
static_assert(sizeof(WireFlow) == 32);

struct WirePacket {
  enum class Kind : uint8_t { of_long_flow, of_short_flow, flood, unsolicited };

  WireEnds ends;
  Kind kind;
  Step step;
  uint32_t sequence = 0;
  uint32_t acknowledgement = 0;
  WireFlow* flow = nullptr;  // null for a stranger's packet
};

class WireTraffic {
 public:
  explicit WireTraffic(const Recipe& recipe);

  // The first this many packets open the long flows. All must arrive before any more are made.
  uint64_t opening_packets() const;

  // Returns false if the next packet must wait for an earlier one to arrive.
  bool next(WirePacket& packet);

  // Tells a flow that its packet has come through, and by which public endpoint.
  void arrived(const WirePacket& packet);

  bool is_in_pool(Ipv4 address) const;
  uint32_t flows_opened() const { return flows_opened_; }

 private:
  struct ShortFlow : WireFlow {
    uint32_t number = 0;
    std::span<const Step> steps;  // that are left
  };

  bool next_of_short_flow(WirePacket& packet, uint64_t random);
  void next_of_long_flow(WirePacket& packet, uint64_t random);
  void next_of_stranger(WirePacket& packet, WirePacket::Kind kind, uint64_t random) const;
  void open(ShortFlow& flow, const Dialogue& dialogue);
  void make_all_ready();

  Recipe recipe_;
  uint32_t pool_size_;
  uint64_t draws_ = 0;
  uint32_t flows_opened_ = 0;
  uint32_t long_flows_to_open_;
  cuckoopp::Region memory_;  // huge pages, which keep random reads cheap
  std::span<WireFlow> long_flows_;
  std::array<uint32_t, 32> upcoming_{};  // long flows that were drawn early, and prefetched
  size_t turn_ = 0;
  std::vector<ShortFlow> short_flows_;
  std::vector<ShortFlow*> ready_;  // those with no packet under way
};

}  // namespace cuckoowall::bench
