#pragma once

namespace cuckoowall {

// libbpf and libxdp chatter on standard error. This sends that to DPDK's log, which is shown only
// on request or to explain a failure. Call it once EAL has loaded the drivers.
void divert_xdp_logs();

}  // namespace cuckoowall
