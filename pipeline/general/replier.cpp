#include "pipeline/general/replier.h"

#include <algorithm>

#include "conntrack/tcp_segment.h"
#include "core/net/frame_writer.h"
#include "pipeline/nat/rewrite.h"

namespace cuckoowall {
namespace {

// A reply has the frame's MAC addresses swapped, so neither may be a group's. In a capture made by
// a script, the broadcast address is often just a placeholder.
bool has_way_back(const Policy& policy, const Packet& packet) {
  const auto& ethernet = header_at<EthernetHeader>(packet.data);
  return policy.traffic() != Traffic::live ||
         (!is_group(ethernet.source) && !is_group(ethernet.destination));
}

// RFC 1812 section 4.3.2.7 and RFC 4443 section 2.4: no error about an error, and in IPv4 none
// about a later fragment. Any IPv6 fragment may be the one that is too big.
bool deserves_reply(const View& view, Complaint complaint) {
  if (view.transport == Transport::fragment) {
    return view.family == Family::ipv6 && complaint == Complaint::too_big;
  }
  const bool reset = view.transport == Transport::tcp && (view.tcp().flags & tcp_flag::kRst) != 0;
  return view.transport != Transport::icmp_error && !(reset && complaint == Complaint::rejected);
}

// A refused UDP datagram gets "port unreachable", which every stack reports to the application.
// No free port is a soft error (RFC 6888 REQ-11).
IcmpHeader icmp_header_for(const View& view, Complaint complaint, uint32_t mtu) {
  const bool v4 = view.family == Family::ipv4;
  const bool udp = view.transport == Transport::udp;
  const auto either = [&](IcmpHeader for_v4, IcmpHeader for_v6) { return v4 ? for_v4 : for_v6; };
  constexpr uint8_t kHost = 1, kPort = 3, kNeedsFragmenting = 4, kProhibited = 13;
  constexpr uint8_t kProhibitedV6 = 1, kPortV6 = 4;
  switch (complaint) {
    case Complaint::rejected:
      return either({icmp_type::kUnreachable, udp ? kPort : kProhibited},
                    {icmpv6_type::kUnreachable, udp ? kPortV6 : kProhibitedV6});
    case Complaint::no_port: return {icmp_type::kUnreachable, kHost};
    case Complaint::ttl_exceeded:
      return either({icmp_type::kTimeExceeded}, {icmpv6_type::kTimeExceeded});
    case Complaint::too_big: break;
  }
  IcmpHeader header =
      either({icmp_type::kUnreachable, kNeedsFragmenting}, {icmpv6_type::kPacketTooBig});
  header.sequence = Be16::of(mtu);
  return header;
}

// A router's own address. A bridge has none, so it uses the pool's first, or else the target's.
Address error_source(const Policy& policy, const View& view, Side egress) {
  const Config& config = policy.config();
  if (policy.is_router()) {
    for (const Prefix& own : config.sides[egress].addresses) {
      if (own.address.family() == view.family) return own.address;
    }
  }
  return config.nat && view.family == Family::ipv4 ? config.nat->pool.front() : view.destination();
}

// RFC 9293 section 3.10.7.1.
void write_reset(FrameWriter& frame, const View& view) {
  const Segment segment = segment_of(view);
  TcpHeader reset{.ports = {view.ports.destination, view.ports.source},
                  .data_offset = sizeof(TcpHeader) / 4 << 4,
                  .flags = tcp_flag::kRst};
  if (segment.has(tcp_flag::kAck)) {
    reset.sequence = Be32::of(segment.acknowledgement.value);
  } else {
    reset.acknowledgement = Be32::of(segment.end().value);
    reset.flags |= tcp_flag::kAck;
  }
  frame.ip(view.destination(), view.source(), Protocol::tcp).append(reset);
}

// It quotes as much as fits the least MTU (RFC 1812 section 4.3.2.3, RFC 4443 section 2.4).
void write_error(FrameWriter& frame, const View& view, const Address& source, IcmpHeader header) {
  const bool v4 = view.family == Family::ipv4;
  const size_t room = (v4 ? 576 - sizeof(Ipv4Header) : 1280 - sizeof(Ipv6Header)) - sizeof header;
  const ConstBytes offender(view.network, view.payload + view.captured);
  frame.ip(source, view.source(), v4 ? Protocol::icmp : Protocol::icmpv6)
      .append(header)
      .append_bytes(offender.first(std::min(room, offender.size())));
}

}  // namespace

[[gnu::noinline]] void Replier::complain(const Packet& packet, const View& view,
                                         Complaint complaint, uint32_t mtu) {
  if (!has_way_back(*context_.policy, packet) || !deserves_reply(view, complaint)) return;
  if (count_ == replies_.size() || !limit_for(complaint).take(context_.now)) {
    ++context_.counters.replies_limited;
    return;
  }
  View offender = view;
  if (packet.hairpin) {
    rewrite(view, End::source, {packet.sender, packet.sender_port});
    offender.ports.source = packet.sender_port;
  }
  Reply& reply = replies_[count_++];
  FrameWriter frame(reply.data);
  const auto& ethernet = header_at<EthernetHeader>(packet.data);
  frame.append(ethernet.source).append(ethernet.destination);
  frame.append_bytes({packet.data + 2 * sizeof(Mac), view.network - sizeof(Be16)});  // the tags
  if (complaint == Complaint::rejected && view.transport == Transport::tcp) {
    write_reset(frame, offender);
  } else {
    write_error(frame, offender, error_source(*context_.policy, view, side_of(packet.ingress)),
                icmp_header_for(view, complaint, mtu));
  }
  reply.length = frame.finish().size();
  reply.egress = packet.ingress;
  reply.cause = packet.handle;
  ++context_.counters.replies_sent;
}

DropReason Replier::check_hop(const Packet& packet, const View& view, Side egress) {
  if (!context_.policy->is_router() || packet.hairpin) return DropReason::none;
  const bool v4 = view.family == Family::ipv4;
  if ((v4 ? view.ip<Ipv4>().hop_limit : view.ip<Ipv6>().hop_limit) <= 1) {
    complain(packet, view, Complaint::ttl_exceeded);
    return DropReason::ttl_exceeded;
  }
  const uint32_t mtu = context_.config().sides[egress].mtu;
  if (view.ip_length() <= mtu || (v4 && view.ip<Ipv4>().may_fragment())) return DropReason::none;
  complain(packet, view, Complaint::too_big, mtu);
  return DropReason::too_big;
}

RateLimit& Replier::limit_for(Complaint complaint) {
  if (complaint == Complaint::too_big) return oversizes_;
  return complaint == Complaint::ttl_exceeded ? expiries_ : refusals_;
}

}  // namespace cuckoowall
