#include "pipeline/general/general_path.h"

#include <utility>

#include "pipeline/general/ownership.h"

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
Fate GeneralPath::route(Packet& packet) {
  Fate fate = one_pass(packet);
  if (fate.verdict != Verdict::forward || packet.egress != packet.ingress) return fate;
  if (!packet.hairpin) {
    packet.hairpin = true;
    packet.sorted = false;
    fate = one_pass(packet);
  }
  if (fate.verdict == Verdict::forward && !context_.policy->is_router()) {
    auto& ethernet = header_at<EthernetHeader>(packet.data);
    std::swap(ethernet.source, ethernet.destination);
  }
  return fate;
}

Fate GeneralPath::one_pass(Packet& packet) {
  const Policy& policy = *context_.policy;
  packet.egress = port_on(opposite(origin_of(packet)));
  Parsed parsed;
  if (const auto fate = screen(policy, packet, parsed)) return *fate;
  if (policy.steering().workers() > 1) {
    const auto owner = next_worker(policy, packet, parsed);
    if (owner && *owner != context_.worker) return hand_off(packet, *owner);
  }
  return parsed.view.family == Family::ipv4 ? match(v4_, packet, parsed)
                                            : match(v6_, packet, parsed);
}

template <class Ip>
Fate GeneralPath::match(FlowPath<Ip>& path, Packet& packet, const Parsed& parsed) {
  const View& view = parsed.view;
  Fate fate = Verdict::drop;
  if (view.is_fragment()) {
    fate = fragments_.handle(packet, parsed);
  } else if (view.transport == Transport::icmp_error) {
    fate = path.relay_error(packet, parsed);
  } else {
    FlowKey<Ip> key;
    fate = path.track(packet, view, key);
  }
  if (fate.verdict == Verdict::forward) path.count_hop(packet, view);
  return fate;
}

}  // namespace cuckoowall
