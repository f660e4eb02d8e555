#pragma once

#include <array>
#include <span>

#include "core/net/parser.h"
#include "pipeline/context.h"
#include "pipeline/general/rate_limit.h"
#include "pipeline/reply.h"

namespace cuckoowall {

enum class Complaint : uint8_t {
  rejected,  // a reset for TCP, and otherwise an ICMP error
  no_port,
  ttl_exceeded,
  too_big,
};

// Makes the resets and ICMP errors that tell a sender why its packet was dropped.
class Replier {
 public:
  explicit Replier(Context& context) : context_(context) {}

  // `packet` must be as it arrived, or be a hairpin on its second pass.
  void complain(const Packet& packet, const View& view, Complaint complaint, uint32_t mtu = 0);

  // A router's checks of the TTL and the MTU, with the complaint if one fails.
  DropReason check_hop(const Packet& packet, const View& view, Side egress);

  std::span<const Reply> replies() const { return std::span(replies_).first(count_); }
  void clear() { count_ = 0; }

 private:
  RateLimit& limit_for(Complaint complaint);

  Context& context_;
  // Separate limits, so that a flood of refused packets cannot break path MTU discovery.
  RateLimit refusals_{std::chrono::milliseconds(10), 50};
  RateLimit expiries_{std::chrono::milliseconds(10), 50};
  RateLimit oversizes_{std::chrono::milliseconds(1), 100};
  size_t count_ = 0;
  std::array<Reply, kMaxPackets> replies_;
};

}  // namespace cuckoowall
