#pragma once

// Who uses a pool's ports: the hosts that may be given it, and whether a reload leaves their ports
// where they are.

#include <string>

#include "config/config.h"

namespace cuckoowall {

// A pool's `hosts`, with every address standing for none.
AddressSet hosts_of(const AddressPool& pool);

// Those of these inside addresses that the NAT serves: the IPv6 ones only with NAT64.
AddressSet translated(AddressSet hosts, const Config& config);

// Whether this box is among a pool's `nodes`, as it always is without [sync].
bool is_held_here(NodeSet nodes, const Config& config);

// How many of an address's free ports or blocks each of a pool's nodes gives out, to within two.
uint32_t share_of(uint32_t count, const AddressPool& pool);

AddressSet static_hosts(const Config& config);

// Those that have a fixed range.
RangeSet<Ipv4::Number> deterministic_hosts(const AddressPool& pool);

// The inside addresses that may be given the pool, even if only while another's uplink is down,
// and that no prefix of `deterministic` has. A prefix's first and last address are thus left out:
// they get no range, but few networks give them to hosts.
AddressSet users_without_range(const Config& config, const AddressPool& pool);

// Those with a range, and the above. An IPv6 subscriber is one host, and there may be more than
// 2^64 of those.
struct HostCounts {
  double deterministic = 0;
  double others = 0;
};
HostCounts count_users(const Config& config, const AddressPool& pool);

// Why a reload must be refused, or nothing. It may neither move a host's fixed range, nor divide
// the ports of an address in another way. With [sync], a box may give up a pool and all its ranges.
std::string port_conflict_of_reload(const Config& running, const Config& next);

}  // namespace cuckoowall
