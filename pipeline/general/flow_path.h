#pragma once

#include "conntrack/tcp_tracker.h"
#include "pipeline/flows.h"
#include "pipeline/general/replier.h"
#include "pipeline/general/screen.h"
#include "pipeline/nat/rewrite.h"

namespace cuckoowall {

// Matches one screened packet with its flow, on the worker that owns it: follows the flow or opens
// it, and translates. Each step returns DropReason::none if the packet may go on.
template <class Ip>
class FlowPath {
 public:
  using Key = FlowKey<Ip>;

  FlowPath(Context& context, Flows<Ip>& flows, const Mappings& mappings, Replier& replier)
      : context_(context), flows_(flows), mappings_(mappings), replier_(replier) {}

  Flows<Ip>& flows() { return flows_; }

  // For a packet with a transport header, other than an ICMP error. Sets `key` to its flow's.
  DropReason track(Packet& packet, const View& view, Key& key);

  // The same for an outbound packet whose key has been made and hashed already.
  DropReason track_outbound(Packet& packet, const View& view, const Key& key, cuckoopp::Hash hash);

  // An error belongs to the flow that it quotes, and neither refreshes nor ends it.
  DropReason relay_error(Packet& packet, const Parsed& parsed);

  // For a later fragment whose first one passed. `tcp_end` is where its data ends, for TCP.
  DropReason follow_fragment(Packet& packet, const View& view, const Key& key,
                             std::optional<Sequence> tcp_end);

  // The last step for any packet that is forwarded. A hairpin's first pass has taken it already.
  void count_hop(const Packet& packet, const View& view) const {
    if (context_.policy->is_router() && !packet.hairpin) lower_hop_limit(view.ip<Ip>());
  }

 private:
  // A packet's flow, and how an inbound packet addressed it.
  struct Target {
    Key key;
    cuckoopp::Hash hash;
    Bound bound;
    WireEndpoint addressed;
  };

  bool resolve(Target& target, Side from) const;
  bool is_addressed_rightly(const Target& target, const Flow& flow, Side from) const;
  DropReason follow(Packet& packet, const View& view, const Target& target, Slot slot);
  DropReason check_opening(const View& view, Side from) const;
  DropReason admit_packet(Packet& packet, const View& view, const Target& target, Flow& flow);
  DropReason open(Packet& packet, const View& view, const Target& target);
  DropReason pass(Packet& packet, const View& view, const Key& key, const Flow& flow) const;

  Context& context_;
  Flows<Ip>& flows_;
  const Mappings& mappings_;
  Replier& replier_;
};

}  // namespace cuckoowall
