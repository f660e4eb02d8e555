#pragma once

#include "pipeline/general/flow_path.h"
#include "pipeline/general/fragment_path.h"
#include "pipeline/general/held_fragments.h"

namespace cuckoowall {

// Gives any one packet its verdict. This defines what the box does; BurstPath is a faster way to
// the same result for the common packets.
class GeneralPath {
 public:
  GeneralPath(Context& context, FlowPath<Ipv4>& v4, FlowPath<Ipv6>& v6, FragmentPath& fragments,
              HeldFragments& held)
      : context_(context), v4_(v4), v6_(v6), fragments_(fragments), held_(held) {}

  // Also settles the held fragments that waited for this packet.
  void handle(Packet& packet);

 private:
  Fate route(Packet& packet);
  Fate one_pass(Packet& packet);
  template <class Ip>
  Fate match(FlowPath<Ip>& path, Packet& packet, const Parsed& parsed);

  Context& context_;
  FlowPath<Ipv4>& v4_;
  FlowPath<Ipv6>& v6_;
  FragmentPath& fragments_;
  HeldFragments& held_;
};

}  // namespace cuckoowall
