#include "pipeline/general/ownership.h"

namespace cuckoowall {

std::optional<uint8_t> flow_owner(const Policy& policy, const Parsed& parsed, Side from) {
  const Steering& steering = policy.steering();
  const bool error = parsed.view.transport == Transport::icmp_error;
  const View& view = error ? parsed.quote : parsed.view;
  const Side travels_from = error ? opposite(from) : from;
  if (view.family == Family::ipv6) {
    const auto key = key_of<Ipv6>(view, travels_from);
    return steering.owner_of(key.inside, key.remote);
  }
  const auto key = key_of<Ipv4>(view, travels_from);
  if (from == Side::inside) return steering.owner_of(key.inside);
  const Bound bound = policy.public_map().inbound(key);
  if (bound.binding == Binding::none) return {};
  return bound.binding == Binding::mapping ? steering.owner_of_port(key.inside_port.value())
                                           : steering.owner_of(bound.endpoint.address);
}

std::optional<uint8_t> next_worker(const Policy& policy, const Packet& packet,
                                   const Parsed& parsed) {
  const View& view = parsed.view;
  if (packet.sorted) return {};
  if (view.is_fragment() && view.family == Family::ipv4 && origin_of(packet) == Side::outside &&
      policy.public_map().find(view.ip<Ipv4>().destination) != nullptr) {
    return (view.ip<Ipv4>().source.number() + view.fragment_id) % policy.steering().workers();
  }
  return flow_owner(policy, parsed, origin_of(packet));
}

}  // namespace cuckoowall
