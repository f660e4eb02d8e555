#pragma once

#include "conntrack/flow_table.h"
#include "conntrack/tcp_tracker.h"
#include "pipeline/batched/plain_batch.h"
#include "pipeline/batched/plain_packet.h"
#include "pipeline/context.h"

namespace cuckoowall {

// Checks a plain packet against its flow, and notes it there. If it returns false, the packet is
// not routine and nothing has changed.
template <Side kFrom, Protocol kProtocol, class Ip>
bool follow_plain(FlowTable<Ip>& table, Flow& flow, const uint8_t* network) {
  const auto& ip = header_at<IpHeader<Ip>>(network);
  const uint8_t* payload = network + sizeof ip;
  const uint32_t size = ip_length(ip) - sizeof ip;
  if (!has_sound<kProtocol>(payload, size)) return false;
  if constexpr (Ip::kFamily == Family::ipv4 && kFrom == Side::outside) {
    if (flow.external.address != ip.destination ||
        flow.external.port != header_at<Ports>(payload).destination) {
      return false;
    }
  }
  if constexpr (kProtocol == Protocol::tcp) {
    const auto& tcp = header_at<TcpHeader>(payload);
    return is_plain_ack(tcp) && track_established(flow.tcp, kFrom, plain_ack_of(tcp, size));
  } else {
    if (!flow.answered && flow.opener != kFrom) [[unlikely]]
      table.set_answered(flow, true);
    return true;
  }
}

// Forwards packets whose flows have been found. It stops at one that needs the general path, and
// returns that one and those after it.
template <Side kFrom, Protocol kProtocol, class Ip>
[[gnu::noinline, gnu::flatten]] Mask forward_plain(Context& context, FlowTable<Ip>& table,
                                                   const PlainBatch<Ip>& batch, const Mask which) {
  const uint16_t lifetime = context.lifetimes.of(kProtocol, TcpPhase::established);
  const uint8_t hops = context.policy->is_router() ? 1 : 0;
  Mask rest = which;
  for (; rest != 0; rest &= rest - 1) {
    const size_t i = __builtin_ctzll(rest);
    uint8_t* network = batch.networks[i];
    const Slot slot = batch.slots[i];
    Flow& flow = table.value(slot);
    if (!follow_plain<kFrom, kProtocol>(table, flow, network)) [[unlikely]]
      break;
    table.refresh(slot, lifetime);
    if constexpr (Ip::kFamily == Family::ipv6) {
      header_at<Ipv6Header>(network).hop_limit -= hops;
    } else if constexpr (kFrom == Side::outside) {
      const FlowKey<Ip>& key = batch.keys[i];
      rewrite_plain<kProtocol, End::destination>(network, key.inside, key.inside_port, hops);
    } else {
      rewrite_plain<kProtocol, End::source>(network, flow.external.address, flow.external.port,
                                            hops);
    }
    Packet& packet = batch.packets[i];
    packet.verdict = Verdict::forward;
    packet.egress = port_on(opposite(kFrom));
  }
  context.counters[Verdict::forward] += std::popcount(which ^ rest);
  return rest;
}

}  // namespace cuckoowall
