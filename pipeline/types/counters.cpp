#include "pipeline/types/counters.h"

#include <algorithm>

namespace cuckoowall {

Counters& Counters::operator+=(const Counters& other) {
  const auto add = [](auto& to, const auto& from) {
    for (size_t i = 0; i < from.size(); ++i) to[i] += from[i];
  };
  rule_hits.resize(std::max(rule_hits.size(), other.rule_hits.size()));
  add(verdicts, other.verdicts);
  add(drops, other.drops);
  add(rule_hits, other.rule_hits);
  flows_created += other.flows_created;
  flows_evicted += other.flows_evicted;
  flows_recycled += other.flows_recycled;
  capture_gaps += other.capture_gaps;
  flows_revoked += other.flows_revoked;
  flows_rechecked += other.flows_rechecked;
  mappings_created += other.mappings_created;
  blocks_created += other.blocks_created;
  nat64_flows_created += other.nat64_flows_created;
  leases_granted += other.leases_granted;
  leases_refused += other.leases_refused;
  helper_pinholes += other.helper_pinholes;
  flows_learnt += other.flows_learnt;
  flows_taken_over += other.flows_taken_over;
  peer_flows_denied += other.peer_flows_denied;
  peer_flows_no_room += other.peer_flows_no_room;
  replies_sent += other.replies_sent;
  replies_limited += other.replies_limited;
  return *this;
}

Usage& Usage::operator+=(const Usage& other) {
  flows_v4 += other.flows_v4;
  flows_v6 += other.flows_v6;
  max_flows_v4 += other.max_flows_v4;
  max_flows_v6 += other.max_flows_v6;
  hosts += other.hosts;
  mappings += other.mappings;
  max_mappings += other.max_mappings;
  held_fragments += other.held_fragments;
  blocks += other.blocks;
  flows_nat64 += other.flows_nat64;
  leases += other.leases;
  tunnels += other.tunnels;
  peer_flows += other.peer_flows;
  withheld += other.withheld;
  return *this;
}

}  // namespace cuckoowall
