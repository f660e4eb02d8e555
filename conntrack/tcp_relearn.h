#pragma once

// Picks up a connection that another box has been following. That box's copy has the right flags
// and window scales, but its sequence numbers may be any amount behind.
//
// Segments pass unchecked until one has come from each end, and the two agree. The inside host is
// believed, so once it has been heard, a segment from outside must be near its numbers.

#include "conntrack/tcp_tracker.h"

namespace cuckoowall {

// Takes the place of track_tcp until both peers are `heard`. The state then suits track_tcp again.
TcpCheck relearn_tcp(TcpState& state, LatestSyn& syn, PerPeer<bool>& heard, Peer opener, Peer from,
                     const Segment& segment);

}  // namespace cuckoowall
