#include "pipeline/general/general_path.h"

#include <utility>

#include "pipeline/general/ownership.h"
#include "pipeline/nat/rewrite.h"

namespace cuckoowall {

void GeneralPath::handle(Packet& packet) {
  conclude(packet, route(packet), context_.counters);
  while (std::optional<Packet> woken = held_.take_woken()) {
    conclude(*woken, route(*woken), context_.counters);
    if (woken->verdict != Verdict::held) held_.release(*woken);
  }
}

// A hairpin takes two passes: it is translated as if it left, and then comes in like any packet
// from outside (RFC 4787 REQ-9).
Outcome GeneralPath::route(Packet& packet) {
  Outcome outcome = one_pass(packet);
  if (outcome.verdict != Verdict::forward || packet.egress != packet.side) return outcome;
  if (!packet.hairpin) {
    packet.hairpin = true;
    packet.sorted = false;
    outcome = one_pass(packet);
  }
  if (outcome.verdict == Verdict::forward && !context_.policy->is_router()) {
    auto& ethernet = header_at<EthernetHeader>(packet.data);
    std::swap(ethernet.source, ethernet.destination);
  }
  return outcome;
}

Outcome GeneralPath::one_pass(Packet& packet) {
  const Policy& policy = *context_.policy;
  packet.egress = opposite(origin_of(packet));
  Parsed parsed;
  if (const auto outcome = screen(policy, packet, parsed)) return *outcome;
  if (policy.steering().workers() > 1) {
    const auto owner = next_worker(policy, packet, parsed);
    if (owner && *owner != context_.worker) return hand_off(packet, *owner);
  }
  return parsed.view.family == Family::ipv4 ? match(v4_, packet, parsed)
                                            : match(v6_, packet, parsed);
}

template <class Ip>
Outcome GeneralPath::match(FlowPath<Ip>& path, Packet& packet, const Parsed& parsed) {
  const View& view = parsed.view;
  Outcome outcome = Verdict::drop;
  if (view.is_fragment()) {
    outcome = fragments_.handle(packet, parsed);
  } else if (view.transport == Transport::icmp_error) {
    outcome = path.relay_error(packet, parsed);
  } else {
    FlowKey<Ip> key;
    outcome = path.track(packet, view, key);
  }
  if (outcome.verdict == Verdict::forward && context_.policy->is_router() && !packet.hairpin) {
    lower_hop_limit(view.ip<Ip>());
  }
  return outcome;
}

}  // namespace cuckoowall
