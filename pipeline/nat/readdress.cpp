#include "pipeline/nat/readdress.h"

#include "pipeline/nat/rewrite.h"

namespace cuckoowall {

void Readdresser::readdress(const Packet& packet, std::span<const Pipeline> workers) {
  const Policy& policy = *workers.front().policy();
  View view;
  if (!policy.config().nat || parse(packet.bytes(), packet.wire_length, view) != ParseStatus::ok ||
      view.family != Family::ipv4 || !policy.config().networks.contains(view.destination())) {
    return;
  }
  const Pipeline& owner = workers[policy.steering().owner_of(view.ip<Ipv4>().destination)];
  if (view.transport == Transport::fragment) {
    readdress_fragment(view, owner);
    return;
  }

  View quote;
  const bool error = view.transport == Transport::icmp_error;
  if (error &&
      (parse_quote(view, quote) != ParseStatus::ok || quote.source() != view.destination())) {
    return;
  }
  const auto external = owner.external_of(error ? tuple_of(quote, Direction::outbound)
                                                : tuple_of(view, Direction::inbound));
  if (!external) return;
  const WireEndpoint to{external->address.v4(), Be16::of(external->port)};
  if (view.is_fragment()) {
    recent_[next_++ % recent_.size()] = {DatagramKey::of(view, Side::outside), to.address};
  }
  if (error) {
    rewrite_error(view, quote, End::destination, to);
  } else {
    rewrite(view, End::destination, to);
  }
}

void Readdresser::readdress_fragment(const View& view, const Pipeline& owner) const {
  const DatagramKey key = DatagramKey::of(view, Side::outside);
  std::optional<Ipv4> address;
  for (size_t age = 1; !address && age <= std::min(next_, recent_.size()); ++age) {
    const Datagram& datagram = recent_[(next_ - age) % recent_.size()];
    if (datagram.key == key) address = datagram.address;
  }
  if (!address && !owner.policy()->config().nat->exempt.contains(view.source())) {
    address = owner.external_of(view.ip<Ipv4>().destination);
  }
  if (address) rewrite(view, End::destination, {*address});
}

}  // namespace cuckoowall
