#pragma once

// What happens to a packet once the lookup is done: `follow` for a hit, and `open` (in open.h) for
// a miss. Both end in `forward`, which translates it. helpers.h adds FTP and TFTP. Each is written
// once, for both directions and both IP versions.

#include "conntrack/tcp_tracker.h"
#include "pipeline/firewall/syn_proxy.h"
#include "pipeline/flows/flows.h"
#include "pipeline/flows/local_path.h"
#include "pipeline/ingress/screen.h"
#include "pipeline/nat/rewrite.h"
#include "pipeline/nat/translate.h"
#include "pipeline/routing/replier.h"

namespace cuckoowall {

// Makes the compiler read memory afresh from here on. Between two steps that each need every
// register, that is cheaper than keeping what the first has read on the stack.
inline void forget_loads() { asm volatile("" ::: "memory"); }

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

// The same for a common packet, which has no descriptor.
template <class Ip>
bool is_addressed_to(const Flow& flow, const View& view, Direction direction) {
  return Ip::kFamily == Family::ipv6 || direction == Direction::outbound ||
         flow.external == destination_of(view);
}

// The quick case of `follow`, for a routine flow: a UDP datagram, or a TCP segment with no flag but
// ACK. It leaves the timer to the caller. If it returns false, nothing has changed.
template <Direction kDirection, class Ip>
bool follow_routine(const View& view, const FlowKey<Ip>& key, Flow& flow, const Hop& hop) {
  const bool tcp = view.transport == Transport::tcp;
  // The flags come first, because they are what usually fails.
  if (tcp && (view.payload_length < sizeof(TcpHeader) ||
              control_flags(view.tcp()) != tcp_flag::kAck)) [[unlikely]]
    return false;
  if (!is_addressed_to<Ip>(flow, view, kDirection) || !fits_hop<Ip>(view, hop) ||
      !has_valid_length(view) ||
      (tcp && !track_established(flow.tcp, sender_of(kDirection),
                                 segment_of(view, tcp_flag::kAck)))) [[unlikely]] {
    return false;
  }
  forget_loads();
  translate(view, kDirection, key, flow, hop.cost);
  return true;
}

template <class Ip>
class FlowPath {
 public:
  using Key = FlowKey<Ip>;

  FlowPath(Context& context, Flows<Ip>& flows, Mappings& mappings, Replier& replier,
           SynProxy& proxy, Policer& policer)
      : context_(context),
        flows_(flows),
        mappings_(mappings),
        replier_(replier),
        proxy_(proxy),
        local_(context, flows, replier, policer) {}

  LocalPath<Ip>& local() { return local_; }

  // Follows the flow in `slot`, or opens one if that is kNoSlot.
  Decision follow_or_open(Descriptor& descriptor, const Key& key, const Hash& hash, Slot slot);

  // The same for a packet that is not part of a burst, with its steering and lookup. Sets `key`.
  Decision look_up_and_settle(Descriptor& descriptor, Key& key);

  // `follow` examines a packet and then passes it. A common TCP segment that is ordinary needs no
  // examination, and so no descriptor either. `flags` are TCP's control flags, or else 0.
  bool is_ordinary(const View& view, Direction direction, const Flow& flow) const;
  Decision pass(Packet& packet, const View& view, uint8_t flags, Direction direction,
                const Key& key, Flow& flow, Slot slot);

  // For an inbound packet to a public endpoint that no host is behind.
  Decision refuse_unmapped(Descriptor& descriptor);

  // For a later fragment whose first one passed. `tcp_end` is where its data ends, for TCP.
  Decision follow_fragment(Descriptor& descriptor, const Key& key, std::optional<Sequence> tcp_end);

 private:
  // How a packet may open a flow.
  struct Start {
    DropReason refusal = DropReason::none;
    bool midstream = false;
    bool has_cookie = false;
  };

  Decision follow(Descriptor& descriptor, const Key& key, const Hash& hash, Slot slot);
  DropReason count(const View& view, uint8_t flags, Direction direction, const Key& key, Flow& flow,
                   Slot slot);
  bool replaces(const Descriptor& descriptor, const Flow& flow);
  bool is_new_cookie(const Descriptor& descriptor, const Flow& flow);
  Decision relay_error(Descriptor& descriptor, const Key& key, Slot slot);
  DropReason judge_syn(Descriptor& descriptor, const Key& key, const Flow& flow);
  TcpCheck track(const View& view, uint8_t flags, Direction direction, Flow& flow,
                 FlowDetails* trial = nullptr);
  TcpCheck track_in_full(Segment segment, Peer from, Flow& flow, FlowDetails& details);
  void note_syn(uint8_t flags, Direction direction, Slot slot);
  Decision follow_spliced(Descriptor& descriptor, const Key& key, Slot slot);

  Decision pass_spliced(Descriptor& descriptor, const Key& key, Slot slot, TcpCheck check);

  Decision follow_helped(Descriptor& descriptor, const Key& key, Slot slot);
  bool may_be_shifted(const Descriptor& descriptor, const Flow& flow) const;
  void unshift(const Descriptor& descriptor, const Flow& flow);
  DropReason help(Descriptor& descriptor, const Key& key, const Flow& flow);
  Decision help_and_forward(Descriptor& descriptor, const Key& key, Slot slot);
  void keep_to_control_address(const Key& key, Opening& opening);
  void start_services(const Key& key, Slot slot);

  Decision open(Descriptor& descriptor, const Key& key, const Hash& hash, Slot replaced);
  template <Direction kDirection, bool kRouted>
  Decision open(Descriptor& descriptor, const Key& key, const Hash& hash, Slot replaced);
  void bind(const Key& key, Opening& opening) const;
  Hop plan_route(const Descriptor& descriptor, const Key& key, Opening& opening);
  Start start_of(const Descriptor& descriptor);
  Start late_start_of(const Descriptor& descriptor);
  Decision begin(Descriptor& descriptor, Direction direction, const Key& key, Slot slot,
                 Start start);
  DropReason refuse(Descriptor& descriptor, const Key& key, const Admission& refusal, Ends ends);
  bool ask_for_port(const Descriptor& descriptor, Ipv4 address);
  void call_server(const Descriptor& descriptor, const Key& key, const Flow& flow,
                   SynProxy::Attempt attempt);

  Hop route(const Descriptor& descriptor, const Key& key, Uplink uplink, bool hairpin) const;
  bool has_lost_uplink(const Descriptor& descriptor, const Key& key, const Flow& flow) const;
  DropReason check_hop(const Descriptor& descriptor, const Key& key, const Flow& flow);
  DropReason refuse_hop(const Descriptor& descriptor, const Key& key, Hop hop);
  void turn_round(Packet& packet, Direction direction, const Key& key) const;
  Decision forward(Packet& packet, const View& view, Direction direction, const Key& key,
                   const Flow& flow, bool hairpin) const;

  Context& context_;
  Flows<Ip>& flows_;
  Mappings& mappings_;
  Replier& replier_;
  SynProxy& proxy_;
  LocalPath<Ip> local_;
  Handshake handshake_;  // of the packet whose Start `has_cookie`
};

}  // namespace cuckoowall
