#pragma once

#include <array>
#include <cstdint>
#include <vector>

#include "pipeline/types/packet.h"

namespace cuckoowall {

// One worker's totals since it started.
struct Counters {
  std::array<uint64_t, kVerdictCount> verdicts{};  // `held` and `hand_off` get a second one later
  std::array<uint64_t, std::size(kDropReasons) + 1> drops{};
  std::vector<uint64_t> rule_hits;  // new flows, by RuleId. A reload keeps them by name
  uint64_t flows_created = 0;
  uint64_t flows_evicted = 0;    // unanswered or unproven, and ended to make room
  uint64_t flows_recycled = 0;   // finished, and ended early to make room
  uint64_t flows_revoked = 0;    // ended by a reload or `revoke`
  uint64_t flows_rechecked = 0;  // held against the rules again, after a reload or `revoke`
  uint64_t mappings_created = 0;
  uint64_t blocks_created = 0;
  uint64_t nat64_flows_created = 0;  // they are among `flows_created` too, as are pinholes
  uint64_t leases_granted = 0;       // by PCP or NAT-PMP, with renewals
  uint64_t leases_refused = 0;
  uint64_t helper_pinholes = 0;     // opened for FTP or TFTP
  uint64_t capture_gaps = 0;        // TCP connections followed past packets that a capture missed
  uint64_t flows_learnt = 0;        // copies of peers' flows
  uint64_t flows_taken_over = 0;    // times that a packet put this box in charge of a copy
  uint64_t peer_flows_denied = 0;   // not copied, because the rules or the pool here forbid them
  uint64_t peer_flows_no_room = 0;  // not copied, because the table is full or their port is taken
  uint64_t replies_sent = 0;
  uint64_t replies_limited = 0;  // not sent, because of the rate limit or a full burst

  uint64_t& operator[](Verdict verdict) { return verdicts[static_cast<size_t>(verdict)]; }
  uint64_t operator[](Verdict verdict) const { return verdicts[static_cast<size_t>(verdict)]; }
  uint64_t& operator[](DropReason reason) { return drops[static_cast<size_t>(reason)]; }
  uint64_t operator[](DropReason reason) const { return drops[static_cast<size_t>(reason)]; }
  Counters& operator+=(const Counters& other);

  // Gives a packet its verdict, and counts that.
  void conclude(Packet& packet, Decision decision) {
    packet.verdict = decision.verdict;
    packet.reason = decision.reason;
    ++(*this)[decision.verdict];
    if (decision.verdict == Verdict::drop) ++(*this)[decision.reason];
  }
};

// What one worker holds now. An expired flow is counted until the sweep reaches it.
struct Usage {
  uint64_t flows_v4 = 0;
  uint64_t flows_v6 = 0;
  uint64_t max_flows_v4 = 0;
  uint64_t max_flows_v6 = 0;
  uint64_t hosts = 0;
  uint64_t mappings = 0;      // each takes one public port
  uint64_t max_mappings = 0;  // pool addresses x this worker's home ports x TCP, UDP and ICMP
  uint64_t held_fragments = 0;
  uint64_t blocks = 0;       // that are held, without deterministic ranges
  uint64_t flows_nat64 = 0;  // among `flows_v4`
  uint64_t leases = 0;
  uint64_t tunnels = 0;     // GRE, ESP and 6in4 from behind the pool
  uint64_t peer_flows = 0;  // among the flows: copies, of which a peer is in charge
  // Ports and blocks that are unused here, but not free until a peer says that it has let go of
  // them. One worker's figure may wrap below zero, but the sum over all of them is right.
  uint64_t withheld = 0;

  Usage& operator+=(const Usage& other);
};

}  // namespace cuckoowall
