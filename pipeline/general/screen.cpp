#include "pipeline/general/screen.h"

#include "conntrack/tcp_segment.h"

namespace cuckoowall {
namespace {

DropReason reason_for(ParseStatus status) {
  switch (status) {
    case ParseStatus::ok:
    case ParseStatus::arp: return DropReason::none;
    case ParseStatus::not_ip: return DropReason::not_ip;
    case ParseStatus::truncated: return DropReason::truncated;
    case ParseStatus::source_route: return DropReason::source_route;
    case ParseStatus::header_chain: return DropReason::header_chain;
    case ParseStatus::tiny_fragment: return DropReason::fragment_tiny;
    case ParseStatus::malformed: break;
  }
  return DropReason::malformed;
}

Fate link_control(const Policy& policy) {
  return policy.is_router() ? Verdict::local : Verdict::forward;
}

// The hop limit proves that the sender is on the link (RFC 4861 section 6.1, RFC 3810 section 5).
// Fragments could hide what a message is (RFC 6980).
bool is_on_link_control(const View& view) {
  const Ipv6Header& ip = view.ip<Ipv6>();
  const uint8_t type = view.icmp().type;
  if (view.is_fragment()) return false;
  if (type >= icmpv6_type::kRouterSolicitation && type <= icmpv6_type::kRedirect) {
    return ip.hop_limit == 255;
  }
  return ip.hop_limit == 1 && (ip.source.is_link_local() || ip.source == Ipv6{});
}

// Only a capture taken before segmentation offload has a length of 0.
bool may_be_unsized(const Policy& policy, const View& view) {
  constexpr uint32_t kEthernetMtu = 1500;
  return policy.traffic() == Traffic::inside_capture ||
         (policy.traffic() == Traffic::wire_capture && view.ip_length() > kEthernetMtu);
}

template <class Ip>
const PublicMap::Entry* find_public(const Policy& policy, Ip address) {
  if constexpr (Ip::kFamily == Family::ipv4) return policy.public_map().find(address);
  return nullptr;
}

template <class Ip>
std::optional<Fate> screen_for_router(const Policy& policy, const View& view, Side from) {
  const Ip destination = view.ip<Ip>().destination;
  const auto* shared = find_public(policy, destination);
  const bool on_inside = policy.is_own(Side::inside, destination);
  bool own = on_inside || policy.is_own(Side::outside, destination);
  if constexpr (Ip::kFamily == Family::ipv6) own |= destination.is_link_local();
  const bool pooled = shared != nullptr && shared->pool_index != PublicMap::kNotPooled;
  const bool given_away = shared != nullptr && shared->static_host != Ipv4{};
  if ((!own && !pooled) || given_away) return {};
  const bool echo = view.transport == Transport::icmp_request && view.ports.destination == Be16{};
  if (echo && !view.is_fragment() && (from == Side::inside || !on_inside)) return Verdict::local;
  return shared == nullptr ? std::optional<Fate>(DropReason::no_service) : std::nullopt;
}

template <class Ip>
DropReason check_addresses(const Policy& policy, const Packet& packet, const View& view) {
  const Config& config = policy.config();
  const Ip source = view.ip<Ip>().source;
  const Ip destination = view.ip<Ip>().destination;
  const bool error = view.transport == Transport::icmp_error;
  if (destination.is_multicast()) return DropReason::multicast;
  if (!destination.is_routable()) return DropReason::unroutable;
  // Path MTU discovery needs the errors of routers that have only a link-local address: in IPv4
  // those at the ends of many tunnels, and in IPv6 those next to a bridge.
  const bool neighbour =
      error && source.is_link_local() &&
      (Ip::kFamily == Family::ipv4 ? origin_of(packet) == Side::outside : !policy.is_router());
  if (!source.is_routable() && !neighbour) return DropReason::unroutable;

  if (origin_of(packet) == Side::inside) {
    if (!config.networks.contains(source) && !neighbour) return DropReason::spoofed;
    return config.networks.contains(destination) ? DropReason::not_for_outside : DropReason::none;
  }
  if (config.networks.contains(source) || (!packet.hairpin && find_public(policy, source))) {
    return DropReason::spoofed;
  }
  if (find_public(policy, destination)) return DropReason::none;
  if (!config.networks.contains(destination)) return DropReason::not_for_inside;
  // An error may come from any router. The flow that it quotes shows whether it is exempt.
  if (Ip::kFamily == Family::ipv6 || !config.nat || error || config.nat->exempt.contains(source)) {
    return DropReason::none;
  }
  // In an inside capture, this is a frame for which there was no public endpoint to readdress to.
  return policy.traffic() == Traffic::inside_capture ? DropReason::unsolicited
                                                     : DropReason::untranslated;
}

bool verifies_checksums(const Policy& policy) {
  return policy.traffic() != Traffic::inside_capture;
}

// RFC 5508 REQ-3. An error goes to the sender of what it quotes, and never quotes another error.
DropReason check_error(const Policy& policy, Parsed& parsed) {
  const auto& [view, quote] = parsed;
  if (view.is_fragment()) return DropReason::icmp_type;
  if (verifies_checksums(policy) && !has_valid_transport_checksum(view)) {
    return DropReason::bad_checksum;
  }
  if (parse_quote(view, parsed.quote) != ParseStatus::ok) {
    return view.is_whole() ? DropReason::malformed : DropReason::truncated;
  }
  if (verifies_checksums(policy) && !has_valid_ip_checksum(quote)) return DropReason::bad_checksum;
  const bool of_a_flow = quote.has_ports() || quote.transport == Transport::portless;
  return of_a_flow && quote.source() == view.destination() ? DropReason::none
                                                           : DropReason::icmp_no_flow;
}

DropReason check_transport(const Policy& policy, Parsed& parsed) {
  const View& view = parsed.view;
  if (view.transport == Transport::icmp_error) return check_error(policy, parsed);
  if (view.transport == Transport::icmp_other) return DropReason::icmp_type;
  if (view.transport != Transport::tcp) return DropReason::none;
  const Segment segment = segment_of(view.tcp(), view.payload_length);
  if (!segment.has_possible_flags()) return DropReason::tcp_flags;
  // A reset changes the state for good, so a damaged one must not count.
  const bool suspect = segment.has(tcp_flag::kRst) && verifies_checksums(policy) &&
                       (view.is_fragment() || !has_valid_transport_checksum(view));
  return suspect ? DropReason::bad_checksum : DropReason::none;
}

template <class Ip>
std::optional<Fate> screen_ip(const Policy& policy, const Packet& packet, Parsed& parsed) {
  if (policy.is_router() && !packet.hairpin) {
    if (const auto fate = screen_for_router<Ip>(policy, parsed.view, side_of(packet.ingress)))
      return fate;
  }
  DropReason reason = check_addresses<Ip>(policy, packet, parsed.view);
  if (reason == DropReason::none) reason = check_transport(policy, parsed);
  return reason == DropReason::none ? std::nullopt : std::optional<Fate>(reason);
}

}  // namespace

std::optional<Fate> screen(const Policy& policy, const Packet& packet, Parsed& parsed) {
  const View& view = parsed.view;
  const ParseStatus status = parse(packet.bytes(), packet.wire_length, parsed.view);
  if (status == ParseStatus::arp) return link_control(policy);
  if (status != ParseStatus::ok) return reason_for(status);
  if (view.unsized && !may_be_unsized(policy, view)) return DropReason::malformed;
  if (verifies_checksums(policy) && !has_valid_ip_checksum(view)) return DropReason::bad_checksum;
  if (view.transport == Transport::icmp_neighbour) {
    return is_on_link_control(view) ? link_control(policy) : DropReason::icmp_type;
  }
  return view.family == Family::ipv4 ? screen_ip<Ipv4>(policy, packet, parsed)
                                     : screen_ip<Ipv6>(policy, packet, parsed);
}

}  // namespace cuckoowall
