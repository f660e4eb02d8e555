#pragma once

// IPv6 neighbour discovery (RFC 4861), and the multicast listener reports that it needs on a
// switch that snoops (RFC 3810).

#include <optional>

#include "app/dataplane/link/message.h"
#include "core/net/parser.h"

namespace cuckoowall {

// A neighbour solicitation or advertisement.
struct Discovery {
  Ipv6 target{};
  std::optional<Mac> mac;  // the sender's in a solicitation, the target's in an advertisement
  bool overrides = false;
};

// Nothing if it fails the checks of RFC 4861 section 7.1. The caller verifies the checksum.
std::optional<Discovery> read_discovery(const View& view);

Message solicitation(const Interface& from, const Ipv6& neighbour);
Message announcement(const Interface& from, const Ipv6& own);
Message advertisement(const Interface& from, const Ipv6& own, const Ipv6& asker, const Mac& to);

// Joins the multicast group that solicitations for `own` are sent to.
Message listener_report(const Interface& from, const Ipv6& own);

}  // namespace cuckoowall
