#include "app/dataplane/link/arp_nd.h"

#include "core/net/checksum.h"

namespace cuckoowall {
namespace {

constexpr Be16 kEthernetHardware = Be16::of(1);

ControlFrame arp_message(const Interface& from, const Mac& to, Be16 operation, Ipv4 sender,
                         Ipv4 target) {
  ControlFrame message(from, to, ether_type::kArp);
  message.append(ArpPacket{.hardware_type = kEthernetHardware,
                           .protocol_type = ether_type::kIpv4,
                           .hardware_size = sizeof(Mac),
                           .protocol_size = sizeof(Ipv4),
                           .operation = operation,
                           .sender_mac = from.mac_of(sender),
                           .sender = sender,
                           .target_mac = operation == kArpReply ? to : Mac{},
                           .target = target});
  return message;
}

}  // namespace

bool is_valid(const ArpPacket& arp) {
  return arp.hardware_type == kEthernetHardware && arp.protocol_type == ether_type::kIpv4 &&
         arp.hardware_size == sizeof(Mac) && arp.protocol_size == sizeof(Ipv4) &&
         (arp.operation == kArpRequest || arp.operation == kArpReply) && !is_group(arp.sender_mac);
}

ControlFrame solicitation(const Interface& from, Ipv4 neighbour) {
  return arp_message(from, kBroadcastMac, kArpRequest, from.source_for(neighbour).v4(), neighbour);
}

ControlFrame announcement(const Interface& from, Ipv4 own) {
  return arp_message(from, kBroadcastMac, kArpRequest, own, own);
}

ControlFrame reply_to(const ArpPacket& request, const Interface& from) {
  return arp_message(from, request.sender_mac, kArpReply, request.target, request.sender);
}

namespace {

constexpr uint8_t kOnLinkHopLimit = 255;  // it proves that no router has passed the packet on

constexpr uint8_t kRouterFlag = 0x80;
constexpr uint8_t kSolicitedFlag = 0x40;
constexpr uint8_t kOverrideFlag = 0x20;

constexpr uint8_t kSourceMacOption = 1;
constexpr uint8_t kTargetMacOption = 2;
constexpr size_t kOptionUnit = 8;

struct NdHeader {
  uint8_t type;
  uint8_t code;
  Be16 checksum;
  uint8_t flags;
  std::array<uint8_t, 3> reserved;
  Ipv6 target;
};

struct MacOption {
  uint8_t type;
  uint8_t units;
  Mac mac;
};

// A hop-by-hop header with the router alert for MLD (RFC 2711), and two bytes of padding.
constexpr std::array<uint8_t, 8> kRouterAlert{
    static_cast<uint8_t>(Protocol::icmpv6), 0, 5, 2, 0, 0, 1, 0};

struct ListenerReport {
  uint8_t type = icmpv6_type::kListenerReportV2;
  uint8_t code = 0;
  Be16 checksum{};
  Be16 reserved{};
  Be16 records = Be16::of(1);
  uint8_t record_type = 4;  // CHANGE_TO_EXCLUDE_MODE with no sources: a join
  uint8_t auxiliary_length = 0;
  Be16 sources{};
  Ipv6 group{};
};

constexpr Ipv6 link_group(uint64_t id) { return {Be64::of(uint64_t{0xff02} << 48), Be64::of(id)}; }

constexpr Ipv6 kAllNodesGroup = link_group(1);
constexpr Ipv6 kAllListenerRouters = link_group(0x16);

constexpr Ipv6 solicited_node_group(const Ipv6& address) {
  return link_group(0x1ff000000 | (address.low.value() & 0xffffff));
}

// RFC 2464 section 7.
Mac mac_of_group(const Ipv6& group) {
  Mac mac{0x33, 0x33};
  store(&mac[2], Be32::of(static_cast<uint32_t>(group.low.value())));
  return mac;
}

// Sets the length and the checksum once the ICMP message, from `icmp` on, is complete.
void set_length_and_checksum(ControlFrame& message, Ipv6Header& ip, uint8_t* icmp) {
  const ConstBytes bytes(icmp, message.end());
  ip.payload_length = Be16::of(message.end() - reinterpret_cast<uint8_t*>(&ip) - sizeof ip);
  header_at<IcmpHeader>(icmp).checksum =
      pseudo_header_sum(ip.source, ip.destination, Protocol::icmpv6, bytes.size())
          .add(bytes)
          .checksum();
}

ControlFrame nd_message(const Interface& from, const Mac& to, const Ipv6& source,
                        const Ipv6& destination, const NdHeader& header) {
  ControlFrame message(from, to, ether_type::kIpv6);
  Ipv6Header& ip = message.append(
      Ipv6Header{Ipv6Header::kPlain, {}, Protocol::icmpv6, kOnLinkHopLimit, source, destination});
  uint8_t* const icmp = message.end();
  message.append(header);
  const bool solicits = header.type == icmpv6_type::kNeighbourSolicitation;
  message.append(MacOption{solicits ? kSourceMacOption : kTargetMacOption, 1, from.mac});
  set_length_and_checksum(message, ip, icmp);
  return message;
}

// False if the options are malformed.
bool find_mac(ConstBytes options, uint8_t wanted, std::optional<Mac>& mac) {
  while (!options.empty()) {
    const size_t size = options.size() < kOptionUnit ? 0 : options[1] * kOptionUnit;
    if (size == 0 || size > options.size()) return false;
    if (options[0] == wanted) mac = header_at<MacOption>(options.data()).mac;
    options = options.subspan(size);
  }
  return !mac || !is_group(*mac);
}

}  // namespace

std::optional<NdMessage> read_nd(const View& view) {
  if (!view.is_whole() || view.payload_length < sizeof(NdHeader)) return std::nullopt;
  const Ipv6Header& ip = view.ip<Ipv6>();
  const auto& header = header_at<NdHeader>(view.payload);
  const bool solicits = header.type == icmpv6_type::kNeighbourSolicitation;
  NdMessage discovery{.target = header.target, .overrides = (header.flags & kOverrideFlag) != 0};
  const ConstBytes options = ConstBytes(view.payload, view.payload_length).subspan(sizeof header);
  if (ip.hop_limit != kOnLinkHopLimit || header.code != 0 || header.target.is_multicast() ||
      ip.source.is_multicast() ||
      !find_mac(options, solicits ? kSourceMacOption : kTargetMacOption, discovery.mac)) {
    return std::nullopt;
  }
  const bool consistent =
      solicits ? ip.source != Ipv6{} ||
                     (!discovery.mac && ip.destination == solicited_node_group(header.target))
               : !ip.destination.is_multicast() || (header.flags & kSolicitedFlag) == 0;
  return consistent ? std::optional(discovery) : std::nullopt;
}

ControlFrame solicitation(const Interface& from, const Ipv6& neighbour) {
  const Ipv6 group = solicited_node_group(neighbour);
  return nd_message(from, mac_of_group(group), from.source_for(neighbour).v6(), group,
                    {.type = icmpv6_type::kNeighbourSolicitation, .target = neighbour});
}

ControlFrame announcement(const Interface& from, const Ipv6& own) {
  return nd_message(from, mac_of_group(kAllNodesGroup), own, kAllNodesGroup,
                    {.type = icmpv6_type::kNeighbourAdvertisement,
                     .flags = kRouterFlag | kOverrideFlag,
                     .target = own});
}

ControlFrame advertisement(const Interface& from, const Ipv6& own, const Ipv6& asker,
                           const Mac& to) {
  return nd_message(from, to, own, asker,
                    {.type = icmpv6_type::kNeighbourAdvertisement,
                     .flags = kRouterFlag | kSolicitedFlag | kOverrideFlag,
                     .target = own});
}

ControlFrame listener_report(const Interface& from, const Ipv6& own) {
  ControlFrame message(from, mac_of_group(kAllListenerRouters), ether_type::kIpv6);
  Ipv6Header& ip = message.append(Ipv6Header{
      Ipv6Header::kPlain, {}, Protocol::hop_by_hop, 1, from.link_local, kAllListenerRouters});
  message.append(kRouterAlert);
  uint8_t* const icmp = message.end();
  message.append(ListenerReport{.group = solicited_node_group(own)});
  set_length_and_checksum(message, ip, icmp);
  return message;
}

}  // namespace cuckoowall
