#pragma once

// What happens to a packet once the lookup is done: `follow` for a hit, and `open` for a miss.
// Both end in `forward`, which translates it. Each is written once, for both directions and both
// IP versions.

#include "conntrack/tcp_tracker.h"
#include "pipeline/firewall/syn_proxy.h"
#include "pipeline/flows/flows.h"
#include "pipeline/ingress/screen.h"
#include "pipeline/nat/rewrite.h"
#include "pipeline/routing/replier.h"

namespace cuckoowall {

// Gives a packet the address and port that its flow has on the other side, and lowers its TTL.
template <class Ip>
void translate(const View& view, Direction direction, const FlowKey<Ip>& key, const Flow& flow,
               uint8_t hops) {
  if constexpr (Ip::kFamily == Family::ipv4) {
    rewrite(view, inside_end(direction),
            direction == Direction::outbound ? flow.external : inside_of(key), hops);
  } else {
    lower_hop_limit(view.ip<Ip>(), hops);
  }
}

// An inside endpoint may be reachable through several public ones, but each flow through only one.
template <class Ip>
bool is_addressed_to(const Flow& flow, const Descriptor& descriptor, Direction direction) {
  return Ip::kFamily == Family::ipv6 || direction == Direction::outbound ||
         flow.external == descriptor.addressed;
}

// The quick case of `follow`, for a routine flow: a UDP datagram, or a TCP segment with no flag but
// ACK. It leaves the timer to the caller. If it returns false, nothing has changed.
template <Transport kTransport, Direction kDirection, class Ip>
bool follow_routine(const Descriptor& descriptor, const FlowKey<Ip>& key, Flow& flow, Hop hop) {
  View view = descriptor.view;
  view.transport = kTransport;  // as it already is: now the compiler knows it too
  if constexpr (kTransport == Transport::tcp) {
    if (control_flags(view.tcp()) != tcp_flag::kAck) return false;
  }
  if (!is_addressed_to<Ip>(flow, descriptor, kDirection) || !fits_hop<Ip>(view, hop)) return false;
  if constexpr (kTransport == Transport::tcp) {
    if (!track_established(flow.tcp, sender_of(kDirection), segment_of(view))) return false;
  }
  translate(view, kDirection, key, flow, hop.cost);
  return true;
}

template <class Ip>
class FlowPath {
 public:
  using Key = FlowKey<Ip>;

  FlowPath(Context& context, Flows<Ip>& flows, Mappings& mappings, Replier& replier,
           SynProxy& proxy)
      : context_(context), flows_(flows), mappings_(mappings), replier_(replier), proxy_(proxy) {}

  // Follows the flow in `slot`, or opens one if that is kNoSlot.
  Decision follow_or_open(Descriptor& descriptor, const Key& key, Hash hash, Slot slot) {
    return slot != kNoSlot && flows_.recheck(slot) ? follow(descriptor, key, hash, slot)
                                                   : open(descriptor, key, hash, kNoSlot);
  }

  // The same for a packet that is not part of a burst, with its steering and lookup. Sets `key`.
  Decision look_up_and_settle(Descriptor& descriptor, Key& key);

  // For a later fragment whose first one passed. `tcp_end` is where its data ends, for TCP.
  Decision follow_fragment(Descriptor& descriptor, const Key& key, std::optional<Sequence> tcp_end);

 private:
  // How a packet may open a flow.
  struct Start {
    DropReason refusal = DropReason::none;
    bool midstream = false;
    bool has_cookie = false;
  };

  Decision follow(Descriptor& descriptor, const Key& key, Hash hash, Slot slot);
  bool replaces(const Descriptor& descriptor, const Flow& flow);
  bool is_new_cookie(const Descriptor& descriptor, const Flow& flow);
  Decision relay_error(Descriptor& descriptor, const Key& key, Slot slot);
  DropReason judge_syn(Descriptor& descriptor, const Key& key, const Flow& flow);
  TcpCheck track(const Descriptor& descriptor, Flow& flow, FlowDetails& details);
  Decision follow_tcp(Descriptor& descriptor, const Key& key, Slot slot);
  Decision follow_spliced(Descriptor& descriptor, const Key& key, Slot slot);

  Decision open(Descriptor& descriptor, const Key& key, Hash hash, Slot replaced);
  Start start_of(const Descriptor& descriptor);
  Decision begin(Descriptor& descriptor, const Key& key, Slot slot, Start start);
  DropReason refuse(Descriptor& descriptor, const Key& key, const Admission& refusal);
  bool ask_for_port(const Descriptor& descriptor, Ipv4 address);
  void call_server(const Descriptor& descriptor, const Key& key, const Flow& flow,
                   SynProxy::Attempt attempt);

  Hop hop_for(const Descriptor& descriptor, bool hairpin) const;
  DropReason check_hop(const Descriptor& descriptor, bool hairpin);
  Decision forward(const Descriptor& descriptor, const Key& key, const Flow& flow) const;

  Context& context_;
  Flows<Ip>& flows_;
  Mappings& mappings_;
  Replier& replier_;
  SynProxy& proxy_;
  Handshake handshake_;  // of the packet whose Start `has_cookie`
};

}  // namespace cuckoowall
