#include "app/dataplane/link/announcer.h"

#include <algorithm>

#include "app/dataplane/link/arp.h"
#include "app/dataplane/link/discovery.h"

namespace cuckoowall {

void Announcer::tick(Time now, PortId port, const Interface& interface, LinkOutput& output) {
  if (rounds_left_ == 0 || now < resume_) return;
  const size_t end = std::min(next_ + kPerTick, interface.claimed.size());
  for (; next_ < end; ++next_) {
    const Address& own = interface.claimed[next_];
    if (own.family() == Family::ipv6)
      output.send(port, listener_report(interface, own.v6()).bytes());
    visit_address(own, [&](auto ip) { output.send(port, announcement(interface, ip).bytes()); });
  }
  if (next_ < interface.claimed.size()) return;
  next_ = 0;
  --rounds_left_;
  resume_ = now + kPause;
}

}  // namespace cuckoowall
