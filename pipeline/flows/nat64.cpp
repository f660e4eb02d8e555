#include "pipeline/flows/nat64.h"

#include "pipeline/nat/rewrite.h"
#include "pipeline/routing/topology.h"

namespace cuckoowall {
namespace {

constexpr uint32_t kFragmentData = kLeastIpv6Mtu - sizeof(Ipv6Header) - sizeof(Ipv6FragmentHeader);

// The IP header of a frame, behind any tags, if it is of this version and its fixed part is there.
template <class Ip>
IpHeader<Ip>* header_of(const Packet& packet) {
  constexpr Be16 kType = Ip::kFamily == Family::ipv4 ? ether_type::kIpv4 : ether_type::kIpv6;
  for (uint32_t at = sizeof(EthernetHeader); at + sizeof(IpHeader<Ip>) <= packet.length;
       at += sizeof(VlanTag)) {
    const Be16 type = load<Be16>(packet.data + at - sizeof(Be16));
    if (type == kType) return &header_at<IpHeader<Ip>>(packet.data + at);
    if (!announces_tag(type)) break;
  }
  return nullptr;
}

bool may_enter(const Packet& packet) {
  return side_of(packet.ingress) == Side::inside && !packet.is_from_kernel() && !packet.from_ipv6;
}

bool is_for_alias(const Packet& packet) {
  const Ipv4Header* ip = header_of<Ipv4>(packet);
  return ip != nullptr && is_alias(ip->destination);
}

// Whether a common packet has all of its checksum field, and will fit IPv4's length field.
bool has_plain_length(const Ipv6Header& ip) {
  const uint32_t length = ip.payload_length.value();
  return Range<uint32_t>{sizeof(TcpHeader), 0xffff - sizeof(Ipv4Header)}.contains(length) ||
         (length < sizeof(TcpHeader) && ip.protocol == Protocol::udp);
}

}  // namespace

Nat64::Nat64(Context& context, Flows<Ipv4>& flows, Replier& replier,
             std::shared_ptr<const AliasDirectory> directory, const TableSetup& setup,
             uint64_t seed)
    : context_(context),
      flows_(flows),
      replier_(replier),
      aliases_(context, std::move(directory), setup),
      prefix_(context.config().nat64->prefix),
      id_state_(seed) {}

// ---- From IPv6

// As in the flow lookup, each loop reads the memory that the one before it asked for.
[[gnu::noinline, gnu::flatten]] Nat64::Entered Nat64::enter_common(Packet* packets,
                                                                   uint8_t** networks,
                                                                   const FlowKey<Ipv6>* keys,
                                                                   Mask outbound,
                                                                   FlowKey<Ipv4>* new_keys) {
  const Nat64Prefix prefix = prefix_;
  std::array<const Ipv4*, kMaxPackets> chains;
  for (const size_t i : SetBits(outbound)) {
    if (prefix.contains(keys[i].remote)) {
      chains[i] = &aliases_.chain_of(keys[i].inside);
      prefetch(chains[i]);
    } else {
      outbound ^= Mask{1} << i;
    }
  }
  for (const size_t i : SetBits(outbound)) prefetch(&aliases_[*chains[i]]);
  Mask others = 0;
  for (const size_t i : SetBits(outbound)) {
    const FlowKey<Ipv6>& key = keys[i];
    Ipv4 alias = aliases_.find(key.inside, *chains[i]);
    if (aliases_[alias].stamp != stamp_for(packets[i])) [[unlikely]]
      alias = admit_source(packets[i], key.inside);
    if (alias == Ipv4{} || !has_plain_length(header_at<Ipv6Header>(networks[i]))) [[unlikely]] {
      others |= Mask{1} << i;
      continue;
    }
    const Ipv4 remote = prefix.extract(key.remote);
    store(&new_keys[i], alias.bits.raw | uint64_t{remote.bits.raw} << 32);
    store(&new_keys[i].inside_port, load<uint64_t>(&key.inside_port));
    packets[i].from_ipv6 = true;
    networks[i] = translate_common(packets[i], networks[i], {alias, remote}, next_id());
  }
  return {outbound ^ others, others};
}

// A new host's packet is parsed no further than a known host's, so that it fares the same whether
// or not an earlier one of its burst has opened a flow. 0.0.0.0 leaves the decision to `enter`.
[[gnu::noinline]] Ipv4 Nat64::admit_source(Packet& packet, const Ipv6& source) {
  Ipv4 alias{};
  find_source(packet, source, alias);
  return alias;
}

[[gnu::noinline]] std::optional<Decision> Nat64::enter(Packet& packet) {
  if (!may_enter(packet)) return {};
  // A source like this could pass for an IPv6 host's.
  if (const Ipv4Header* ip = header_of<Ipv4>(packet); ip != nullptr && is_alias(ip->source))
    return DropReason::unroutable;
  Ipv6Header* header = header_of<Ipv6>(packet);
  if (header == nullptr || !prefix_.contains(header->destination)) return {};
  if (uint8_t* network = nullptr;
      !find_common<Ipv6>(packet.bytes(), network) || !has_plain_length(*header))
    return enter_in_full(packet);
  // As in a burst, the IPv4 path will judge its transport header.
  Ipv4 alias{};
  if (const auto decision = find_source(packet, header->source, alias)) return decision;
  translate_common(packet, reinterpret_cast<uint8_t*>(header),
                   {alias, prefix_.extract(header->destination)}, next_id());
  packet.from_ipv6 = true;
  return {};
}

std::optional<Decision> Nat64::enter_in_full(Packet& packet) {
  View view;
  View quote;
  const ParseStatus status = parse(packet.bytes(), packet.wire_length, view);
  if (const auto bad = screen_form(*context_.policy, status, view); bad != DropReason::none)
    return bad;
  const Ipv6Header& ip = view.ip<Ipv6>();
  Ipv4 alias{};
  const auto decision = view.transport == Transport::icmp_error
                            ? find_quoted(packet, view, quote, alias)
                            : find_source(packet, ip.source, alias);
  if (decision) return decision;
  const Ipv4 remote = prefix_.extract(ip.destination);
  const uint32_t mtu =
      view.transport == Transport::icmp_error ? mtu_across(packet, {alias, remote}) : ~0U;
  const uint64_t id_state = id_state_;
  const DropReason reason =
      translate_to<Ipv4>(packet, view, quote, {{alias, remote}, {remote, alias}, mtu, next_id()});
  if (reason != DropReason::none) id_state_ = id_state;  // a replay may offer the packet again
  if (reason == DropReason::no_ports) replier_.complain(packet, view, Complaint::no_protocol);
  packet.from_ipv6 = reason == DropReason::none;
  return packet.from_ipv6 ? std::nullopt : std::optional<Decision>(reason);
}

// The largest IPv6 packet that a router could take in by this packet's link, and send its way.
uint32_t Nat64::mtu_across(const Packet& packet, const FlowKey<Ipv4>& key) const {
  if (!context_.policy->is_router() || !context_.config().has(packet.ingress)) return ~0U;
  const uint32_t inside = context_.config()[packet.ingress].mtu;
  const NextHopId next = Topology(context_).next_hop(key, Direction::outbound, {});
  if (next < NextHopId::first_real || context_.policy->find_public(key.remote) != nullptr)
    return inside;
  return std::min(inside, (*context_.routes)[next].hop.mtu + kHeaderGrowth);
}

// The IPv4 path trusts an alias, so this is where its host's address is screened. A source within
// the prefix could make a packet go round for ever (RFC 6146 section 5.4).
std::optional<Decision> Nat64::find_source(Packet& packet, const Ipv6& source, Ipv4& alias) {
  const Policy& policy = *context_.policy;
  if (!source.is_routable()) return DropReason::unroutable;
  if (!Topology(context_).accepts(packet.ingress, source) || policy.is_own(source) ||
      prefix_.contains(source)) {
    return DropReason::spoofed;
  }
  const uint8_t owner = policy.owner_of(policy.subscriber_of(source));
  if (owner != context_.worker) return hand_off(packet, owner);
  alias = aliases_.find_or_add(source);
  if (alias == Ipv4{}) return DropReason::table_full;
  if (aliases_[alias].users != 0) aliases_[alias].stamp = stamp_for(packet);
  return {};
}

// An error may come from any router on the way to the host whose packet it quotes.
std::optional<Decision> Nat64::find_quoted(Packet& packet, const View& error, View& quote,
                                           Ipv4& alias) {
  const Policy& policy = *context_.policy;
  const Topology topology(context_);
  const Ipv6& router = error.ip<Ipv6>().source;
  if (!router.is_routable() && !router.is_link_local()) return DropReason::unroutable;
  if (policy.is_own(router) || prefix_.contains(router) ||
      (topology.is_inside(router) && !topology.accepts(packet.ingress, router))) {
    return DropReason::spoofed;
  }
  if (const auto bad = screen_error(policy, error, quote); bad != DropReason::none) return bad;
  const Ipv6& host = quote.ip<Ipv6>().destination;
  const uint8_t owner = policy.owner_of(policy.subscriber_of(host));
  if (owner != context_.worker) return hand_off(packet, owner);
  alias = aliases_.find(host);
  if (alias == Ipv4{}) return DropReason::icmp_no_flow;
  aliases_.keep(alias);
  return {};
}

std::optional<uint8_t> Nat64::owner_of(const Packet& packet) const {
  const Ipv6Header* ip = header_of<Ipv6>(packet);
  if (!may_enter(packet) || ip == nullptr || !prefix_.contains(ip->destination)) return {};
  return context_.policy->owner_of(context_.policy->subscriber_of(ip->source));
}

// A router further on may fragment the packet, and hosts that share an address must not pick the
// same identifier often. This is the wyrand generator, of which only 16 bits are shown.
Be16 Nat64::next_id() {
  id_state_ += 0xa0761d6478bd642f;
  const Uint128 product = Uint128{id_state_} * (id_state_ ^ 0xe7037ed1a0b428db);
  return {static_cast<uint16_t>(product >> 64 ^ product)};
}

// ---- To IPv6

[[gnu::noinline, gnu::flatten]] Mask Nat64::leave_common(Packet* packets, uint8_t* const* networks,
                                                         Mask inbound) {
  const Policy& policy = *context_.policy;
  const Nat64Prefix prefix = prefix_;
  const bool routed = policy.is_routed();
  const uint32_t link_mtu = mtu_for_nat64(policy, policy.hop(Direction::inbound));
  const uint32_t lowest_mtu = policy.config().nat64->lowest_mtu;
  for (const size_t i : SetBits(inbound)) {
    Packet& packet = packets[i];
    const auto& ip = header_at<Ipv4Header>(networks[i]);
    if (!is_alias(ip.destination) || packet.verdict != Verdict::forward) continue;
    const uint32_t mtu =
        routed ? route(packet, view_of_common<Ipv4>(networks[i], ip.protocol)).mtu : link_mtu;
    const uint32_t size = ip.total_length.value() + kHeaderGrowth;
    if (size > mtu || (size > lowest_mtu && ip.may_fragment()) ||
        (ip.protocol == Protocol::udp &&
         header_at<UdpHeader>(networks[i] + sizeof ip).checksum == Be16{})) [[unlikely]] {
      inbound ^= Mask{1} << i;
      continue;
    }
    translate_common(packet, networks[i],
                     {prefix.embed(ip.source), aliases_[ip.destination].address});
  }
  return inbound;
}

[[gnu::noinline]] void Nat64::leave_for_inside(Packet& packet) {
  if (packet.is_from_kernel() || !is_for_alias(packet)) return;
  const DropReason reason = leave_slowly(packet);
  if (reason == DropReason::none) return;
  --context_.counters[Verdict::forward];
  context_.counters.conclude(packet, reason);
  packet.next_hop = NextHopId::unset;
}

// The quick case of the packet path has routed the alias as if it were an IPv4 host.
[[gnu::noinline]] Hop Nat64::route(Packet& packet, const View& view) const {
  FlowKey<Ipv4> key;
  make_key(view, Direction::inbound, key);
  packet.next_hop = Topology(context_).next_hop(key, Direction::inbound, {});
  const NextHop& next = (*context_.routes)[packet.next_hop];
  packet.egress = next.interface;
  return next.hop;
}

[[gnu::noinline]] DropReason Nat64::leave_slowly(Packet& packet) {
  View view;
  if (parse(packet.bytes(), packet.wire_length, view) != ParseStatus::ok)
    return DropReason::malformed;
  const Policy& policy = *context_.policy;
  Hop hop = policy.is_routed() ? route(packet, view) : policy.hop(Direction::inbound);
  hop.mtu = mtu_for_nat64(policy, hop);
  const bool may_fragment = view.ip<Ipv4>().may_fragment();
  const uint32_t size = sizeof(Ipv4Header) + view.payload_length + growth_of(view);
  const bool error = view.transport == Transport::icmp_error;  // which is cut to fit
  if (hop.mtu == 0 || (size > hop.mtu && !may_fragment && !error))
    return refuse_hop(packet, view, hop);

  const bool splits = may_fragment && !error && view.captured == view.payload_length &&
                      size > std::min(hop.mtu, context_.config().nat64->lowest_mtu);
  if (splits && !replier_.has_room(view.payload_length / kFragmentData))
    return DropReason::no_buffer;
  Translation<Ipv6> translation{.mtu = hop.mtu, .fragment_header = splits};
  if (policy.is_router() && !packet.is_hairpin() && context_.config().has(packet.ingress))
    translation.mtu = std::min(hop.mtu, context_.config()[packet.ingress].mtu + kHeaderGrowth);
  const Ipv4 source = view.ip<Ipv4>().source;
  // An error from a router with a private address is still needed, so it comes in the box's name.
  translation.addresses.source =
      error && !prefix_.may_embed(source) ? own_source(packet.egress, view) : prefix_.embed(source);
  const DropReason reason = make_ipv6(packet, view, translation);
  if (reason == DropReason::none && splits) fragment(packet);
  return reason;
}

// The sender must be shown its packet as it sent it.
DropReason Nat64::refuse_hop(const Packet& packet, const View& view, Hop hop) {
  FlowKey<Ipv4> key;
  make_key(view, Direction::inbound, key);
  const Slot slot = view.has_ports() ? flows_.table().find(key) : kNoSlot;
  if (slot == kNoSlot) return hop.mtu == 0 ? DropReason::no_route : DropReason::too_big;
  rewrite(view, End::destination, flows_.table().value(slot).external);
  Ipv4Header& ip = view.ip<Ipv4>();
  ip.hop_limit += context_.policy->hop(Direction::inbound, packet.is_hairpin()).cost;
  set_checksum(ip);
  if (hop.mtu == 0) return replier_.check_hop(packet, view, hop);

  replier_.complain(packet, view, Complaint::too_big, hop.mtu - growth_of(view));
  return DropReason::too_big;
}

// For an error to an alias. A bridge has no address, and speaks for the quoted packet's target.
Ipv6 Nat64::own_source(InterfaceId interface, const View& error) const {
  if (const auto own = own_error_source(*context_.policy, Family::ipv6, interface))
    return own->v6();
  return prefix_.embed(header_at<Ipv4Header>(error.payload + sizeof(IcmpHeader)).destination);
}

// `translation` needs only its source address.
DropReason Nat64::make_ipv6(Packet& packet, const View& view, Translation<Ipv6> translation) {
  View quote;
  translation.addresses.destination = aliases_.host_of(view.ip<Ipv4>().destination);
  if (view.transport == Transport::icmp_error) {
    if (parse_quote(view, quote) != ParseStatus::ok) return DropReason::malformed;
    translation.quoted = {translation.addresses.destination,
                          prefix_.embed(quote.ip<Ipv4>().destination)};
  }
  return translate_to(packet, view, quote, translation);
}

// The packet has a fragment header. It keeps the first piece, and the others follow as replies.
void Nat64::fragment(Packet& packet) {
  uint8_t* const network = reinterpret_cast<uint8_t*>(header_of<Ipv6>(packet));
  auto& ip = header_at<Ipv6Header>(network);
  auto& header = header_at<Ipv6FragmentHeader>(network + sizeof ip);
  const ConstBytes headers(packet.data, network + sizeof ip + sizeof header);
  const ConstBytes data = ConstBytes(packet.bytes()).subspan(headers.size());
  const uint16_t whole = header.offset_and_more.value();
  const auto describe_piece = [&](size_t offset) {
    const ConstBytes piece =
        data.subspan(offset, std::min<size_t>(kFragmentData, data.size() - offset));
    ip.payload_length = Be16::of(sizeof header + piece.size());
    header.offset_and_more = Be16::of((whole + offset) | (offset + piece.size() < data.size()));
    return piece;
  };
  for (size_t offset = kFragmentData; offset < data.size(); offset += kFragmentData) {
    replier_.send_behind(packet, headers, describe_piece(offset));
  }
  packet.length = packet.wire_length = headers.size() + describe_piece(0).size();
}

[[gnu::noinline]] void Nat64::translate_replies() {
  replier_.edit_replies([&](Reply& reply) {
    Packet packet{.data = reply.data.data(), .length = reply.length, .wire_length = reply.length};
    if (reply.next_hop == NextHopId::as_addressed || !is_for_alias(packet)) return true;
    std::array<uint8_t, kHeadroom + sizeof reply.data> buffer;
    packet.data = std::ranges::copy_backward(reply.bytes(), buffer.end()).out;
    View view;
    if (parse(packet.bytes(), packet.length, view) != ParseStatus::ok) return false;
    const Ipv6 source = view.transport == Transport::icmp_error
                            ? own_source(reply.egress, view)
                            : prefix_.embed(view.ip<Ipv4>().source);
    if (make_ipv6(packet, view, {.addresses = {source}, .is_own = true}) != DropReason::none)
      return false;
    reply.length = packet.length;
    std::ranges::copy(packet.bytes(), reply.data.begin());
    return true;
  });
}

}  // namespace cuckoowall
