#include "app/daemon/state/record.h"

#include <algorithm>
#include <bit>

namespace cuckoowall::state_format {
namespace {

// These values and structs are the bytes of a record.

// Since version 4, a record's first byte. Before that, every record was a flow.
enum class RecordKind : uint8_t { flow = 0, block = 1 };

constexpr uint8_t kIpv6 = 0x01;
constexpr uint8_t kInbound = 0x02;
constexpr uint8_t kAnswered = 0x04;
constexpr uint8_t kOutsideAsks = 0x08;
constexpr uint8_t kMapped = 0x10;
constexpr uint8_t kKnownPeer = 0x20;  // these three since version 2
constexpr uint8_t kMidstream = 0x40;
constexpr uint8_t kSimultaneous = 0x80;

// A second byte of flags, since version 4.
constexpr uint8_t kNat64 = 0x01;
constexpr uint8_t kByPinhole = 0x02;
constexpr uint8_t kInBlock = 0x04;

// Since version 4, what only some flows have comes behind one of these, in rising order of tag.
enum class PartTag : uint8_t { tcp = 1, splice = 2, routing = 3, ftp = 4, pinhole = 5 };

struct PartHeader {
  PartTag tag;
  uint8_t length;  // of what follows
};

constexpr uint32_t kMaxSecondsLeft = 25 * 3600;  // above the longest timeout
constexpr uint64_t kLatestTime = uint64_t{1}
                                 << 48;  // in milliseconds. Sums of times must not overflow
constexpr uint8_t kMaxScale = 14;        // RFC 7323 section 2.3

struct Common {
  uint8_t flags;
  Protocol protocol;
  Be32 seconds_left;
};

struct TcpEnd {
  Be32 end;
  Be32 limit;
  Be32 max_window;
  uint8_t seen;
  uint8_t scale;
};

struct TcpPart {
  PerPeer<TcpEnd> ends;
  Be32 syn_sequence;
  uint8_t syn_scale;
  TcpPhase phase;
};

// Since version 2.
using Acknowledgements = PerPeer<Be32>;

struct SplicePart {
  static constexpr uint8_t kSack = 0x01;
  static constexpr uint8_t kTimestamps = 0x02;
  static constexpr uint8_t kConnected = 0x04;

  Be32 cookie;
  Be32 sequence;
  Be32 timestamp;
  Be32 client_timestamp;
  Be16 client_mss;
  Be16 client_window;
  uint8_t client_scale;
  uint8_t flags;
};

// Since version 3, in a box that has routes.
struct RoutingPart {
  Realm realm;
  Be32 interface_tag;
};

// The subscriber's address follows it.
struct BlockPart {
  static constexpr uint8_t kIpv6Subscriber = 0x01;
  static constexpr uint8_t kResting = 0x02;

  uint8_t flags;
  Be64 since_ms;
  Ipv4 external;
  Be16 first_port;
  Be16 last_port;
  uint8_t subscriber_length;
};

static_assert(sizeof(Common) == 6 && sizeof(TcpPart) == 34 && sizeof(SplicePart) == 22 &&
              sizeof(FtpState) == 64 && sizeof(Pinhole) == 13 && sizeof(BlockPart) == 18);

uint8_t flags_of(const FlowInfo& flow) {
  return (flow.tuple.inside.address.family() == Family::ipv6 ? kIpv6 : 0) |
         (flow.direction == Direction::inbound ? kInbound : 0) | (flow.answered ? kAnswered : 0) |
         (flow.tuple.query == Direction::inbound ? kOutsideAsks : 0) | (flow.mapped ? kMapped : 0) |
         (flow.known_peer ? kKnownPeer : 0) | (flow.midstream ? kMidstream : 0) |
         (flow.simultaneous ? kSimultaneous : 0);
}

uint8_t more_flags_of(const FlowInfo& flow) {
  return (flow.tuple.is_nat64() ? kNat64 : 0) | (flow.by_pinhole ? kByPinhole : 0) |
         (flow.in_block ? kInBlock : 0);
}

void append_address(std::vector<uint8_t>& bytes, const Address& address) {
  visit_address(address, [&](auto ip) { append(bytes, ip); });
}

bool take_address(ConstBytes& bytes, Family family, Address& address) {
  const auto take_as = [&](auto ip) {
    const bool is_whole = take(bytes, ip);
    address = ip;
    return is_whole;
  };
  return family == Family::ipv4 ? take_as(Ipv4{}) : take_as(Ipv6{});
}

// The flags, the protocol, the time left and the three endpoints, with which every version starts.
bool take_head(ConstBytes& bytes, FlowInfo& flow, uint32_t version) {
  Common common{};
  uint8_t more = 0;
  if (!take(bytes, common) || (version >= 4 && !take(bytes, more)) || more >= 2 * kInBlock ||
      (version == 1 && common.flags >= kKnownPeer) ||
      common.seconds_left.value() > kMaxSecondsLeft) {
    return false;
  }
  const auto has = [&](uint8_t flag) { return (common.flags & flag) != 0; };
  flow.tuple.protocol = common.protocol;
  flow.tuple.query = has(kOutsideAsks) ? Direction::inbound : Direction::outbound;
  flow.direction = has(kInbound) ? Direction::inbound : Direction::outbound;
  flow.answered = has(kAnswered);
  flow.mapped = has(kMapped);
  flow.known_peer = has(kKnownPeer);
  flow.midstream = has(kMidstream);
  flow.simultaneous = has(kSimultaneous);
  flow.by_pinhole = (more & kByPinhole) != 0;
  flow.in_block = (more & kInBlock) != 0;
  flow.time_left = std::chrono::seconds(common.seconds_left.value());

  const bool nat64 = (more & kNat64) != 0;
  const Family inside = has(kIpv6) ? Family::ipv6 : Family::ipv4;
  const Family outside = nat64 ? Family::ipv4 : inside;
  return (!nat64 || has(kIpv6)) && (!flow.mapped || outside == Family::ipv4) &&
         take_endpoint(bytes, inside, flow.tuple.inside) &&
         take_endpoint(bytes, outside, flow.external) &&
         take_endpoint(bytes, outside, flow.tuple.remote);
}

bool has_tcp_state(const FlowInfo& flow) {
  return flow.tuple.protocol == Protocol::tcp && !flow.tuple.is_pinhole();
}

TcpPart tcp_part_of(const FlowInfo& flow) {
  TcpPart part{.syn_sequence = Be32::of(flow.syn.sequence.value),
               .syn_scale = flow.syn.scale,
               .phase = flow.tcp.phase()};
  for (const Peer peer : kPeers) {
    const TcpWindow& window = flow.tcp.windows[peer];
    part.ends[peer] = {Be32::of(window.end.value), Be32::of(window.limit.value),
                       Be32::of(window.max_window), flow.tcp.seen[peer], flow.tcp.shift(peer)};
  }
  return part;
}

// The phase follows from the flags. Version 1 could also say "closing" after a doubtful reset.
bool take_tcp(ConstBytes& bytes, FlowInfo& flow, uint32_t version) {
  TcpPart part{};
  if (!take(bytes, part)) return false;
  for (const Peer peer : kPeers) {
    const TcpEnd& end = part.ends[peer];
    if (end.scale > kMaxScale) return false;
    flow.tcp.windows[peer] = {.end = {end.end.value()},
                              .limit = {end.limit.value()},
                              .max_window = end.max_window.value()};
    flow.tcp.seen[peer] = end.seen;
    flow.tcp.set_shift(peer, end.scale);
  }
  flow.syn = {{part.syn_sequence.value()}, part.syn_scale};
  const bool right_phase =
      version == 1 ? part.phase <= TcpPhase::closing : part.phase == flow.tcp.phase();
  return part.syn_scale <= kMaxScale + 1 && right_phase;
}

SplicePart splice_part_of(const Splice& splice) {
  return {Be32::of(splice.cookie),
          Be32::of(splice.sequence),
          Be32::of(splice.timestamp),
          Be32::of(splice.client_timestamp),
          Be16::of(splice.client_mss),
          Be16::of(splice.client_window),
          splice.client_scale,
          static_cast<uint8_t>((splice.sack ? SplicePart::kSack : 0) |
                               (splice.timestamps ? SplicePart::kTimestamps : 0) |
                               (splice.connected ? SplicePart::kConnected : 0))};
}

bool take_splice(ConstBytes& bytes, FlowInfo& flow) {
  SplicePart part{};
  if (!take(bytes, part)) return false;
  flow.splice = Splice{part.cookie.value(),
                       part.sequence.value(),
                       part.timestamp.value(),
                       part.client_timestamp.value(),
                       part.client_mss.value(),
                       part.client_window.value(),
                       part.client_scale,
                       (part.flags & SplicePart::kSack) != 0,
                       (part.flags & SplicePart::kTimestamps) != 0,
                       (part.flags & SplicePart::kConnected) != 0};
  return part.client_scale <= kMaxScale + 1 && part.flags < 2 * SplicePart::kConnected;
}

bool take_standing(ConstBytes& bytes, FlowInfo& flow) {
  if (!take(bytes, flow.standing) || flow.standing > Standing::live) return false;
  return flow.tuple.protocol == Protocol::tcp ||
         (flow.standing != Standing::forbidden && !flow.midstream && !flow.simultaneous);
}

Acknowledgements acknowledgements_of(const FlowInfo& flow) {
  Acknowledgements acknowledgements;
  for (const Peer peer : kPeers) {
    acknowledgements[peer] = Be32::of(flow.tcp.windows[peer].acknowledged.value);
  }
  return acknowledgements;
}

bool take_acknowledgements(ConstBytes& bytes, FlowInfo& flow) {
  Acknowledgements acknowledgements;
  if (!take(bytes, acknowledgements)) return false;
  for (const Peer peer : kPeers) {
    flow.tcp.windows[peer].acknowledged = {acknowledgements[peer].value()};
  }
  return true;
}

// An FtpState is stored as it lies, but big-endian. This turns it either way.
FtpState with_bytes_swapped(FtpState state) {
  for (FtpStream& stream : state.streams.values) {
    stream.first = {Be32::of(stream.first.value).raw};
    stream.next = {Be32::of(stream.next.value).raw};
  }
  for (FtpEdit& edit : state.edits) edit.position = {Be32::of(edit.position.value).raw};
  state.shift = Be32::of(state.shift).raw;
  state.acknowledged = {Be32::of(state.acknowledged.value).raw};
  state.open_reply = Be16::of(state.open_reply).raw;
  return state;
}

bool take_ftp(ConstBytes& bytes, FlowInfo& flow) {
  FtpState stored;
  if (!take(bytes, stored)) return false;
  flow.ftp = with_bytes_swapped(stored);
  return true;
}

bool take_routing(ConstBytes& bytes, FlowInfo& flow) {
  RoutingPart part{};
  if (!take(bytes, part)) return false;
  flow.tuple.realm = part.realm;
  flow.remote_interface_tag = part.interface_tag.value();
  if (part.realm == Realm::internal && (flow.mapped || flow.external != flow.tuple.inside ||
                                        flow.tuple.inside.address >= flow.tuple.remote.address)) {
    return false;
  }
  if (part.realm != Realm::transit && flow.tuple.is_nat64()) return false;
  return part.realm <= Realm::local && flow.remote_interface_tag != 0;
}

// Works out what version 1 did not store. Where that is uncertain, the flow is given the benefit.
void upgrade_from_version_1(FlowInfo& flow) {
  const bool outbound = flow.direction == Direction::outbound;
  if (!flow.answered) flow.standing = outbound ? Standing::unanswered : Standing::unproven;
  if (flow.tuple.protocol != Protocol::tcp) return;
  flow.midstream = outbound && flow.tcp.both_saw(tcp_seen::kScaleUnknown);
  for (const Peer peer : kPeers) {
    // The limit is at most one window past the last acknowledgement. The next one corrects this.
    TcpWindow& window = flow.tcp.windows[peer];
    const Sequence lowest = window.limit - flow.tcp.windows[other(peer)].max_window;
    window.acknowledged = lowest <= window.end ? lowest : window.end;
  }
}

// Up to version 3 the parts had no tags, and the record's length tells which are there.
bool take_untagged_parts(ConstBytes& bytes, FlowInfo& flow, uint32_t version) {
  const bool tcp = flow.tuple.protocol == Protocol::tcp;
  if (flow.tuple.is_pinhole() || (tcp && !take_tcp(bytes, flow, version))) return false;
  if (version == 1) {
    upgrade_from_version_1(flow);
    return true;
  }
  return take_standing(bytes, flow) && (!tcp || take_acknowledgements(bytes, flow)) &&
         (!tcp || bytes.size() < sizeof(SplicePart) || take_splice(bytes, flow)) &&
         (version < 3 || bytes.empty() || take_routing(bytes, flow));
}

template <class... Pieces>
void append_part(std::vector<uint8_t>& bytes, PartTag tag, const Pieces&... pieces) {
  append(bytes, PartHeader{tag, (sizeof pieces + ...)});
  (append(bytes, pieces), ...);
}

bool take_part(PartTag tag, ConstBytes& body, FlowInfo& flow) {
  switch (tag) {
    case PartTag::tcp: return take_tcp(body, flow, kVersion) && take_acknowledgements(body, flow);
    case PartTag::splice: return has_tcp_state(flow) && take_splice(body, flow);
    case PartTag::routing: return take_routing(body, flow);
    case PartTag::ftp: return has_tcp_state(flow) && take_ftp(body, flow);
    case PartTag::pinhole:
      return take(body, flow.pinhole.emplace()) && flow.pinhole->use <= PinholeUse::tftp;
  }
  body = {};
  return tag >= PartTag{kFirstIgnorableTag};
}

bool take_tagged_parts(ConstBytes& bytes, FlowInfo& flow) {
  bool has_tcp_part = false;
  for (PartTag last{}; !bytes.empty();) {
    PartHeader part{};
    if (!take(bytes, part) || part.tag <= last || part.length > bytes.size()) return false;
    ConstBytes body = bytes.first(part.length);
    if (!take_part(part.tag, body, flow) || !body.empty()) return false;
    bytes = bytes.subspan(part.length);
    has_tcp_part |= part.tag == PartTag::tcp;
    last = part.tag;
  }
  return has_tcp_part == has_tcp_state(flow) && flow.pinhole.has_value() == flow.tuple.is_pinhole();
}

std::optional<Record> decode_flow(ConstBytes bytes, uint32_t version) {
  FlowInfo flow;
  const bool is_whole =
      take_head(bytes, flow, version) &&
      (version < 4 ? take_untagged_parts(bytes, flow, version)
                   : take_standing(bytes, flow) && take_tagged_parts(bytes, flow));
  if (!is_whole || !bytes.empty()) return std::nullopt;
  return flow;
}

std::optional<Record> decode_block(ConstBytes bytes) {
  BlockPart part{};
  if (!take(bytes, part) || part.flags >= 2 * BlockPart::kResting) return std::nullopt;
  const bool v6 = (part.flags & BlockPart::kIpv6Subscriber) != 0;
  BlockInfo block{.external = part.external,
                  .ports = {part.first_port.value(), part.last_port.value()},
                  .subscriber = {.length = part.subscriber_length},
                  .held = (part.flags & BlockPart::kResting) == 0,
                  .since = Time(std::chrono::milliseconds(part.since_ms.value()))};
  if (!take_address(bytes, v6 ? Family::ipv6 : Family::ipv4, block.subscriber.address) ||
      !bytes.empty() || part.subscriber_length > (v6 ? 128 : 32) ||
      block.ports.first > block.ports.last || part.since_ms.value() > kLatestTime) {
    return std::nullopt;
  }
  return block;
}

}  // namespace

void append_endpoint(std::vector<uint8_t>& bytes, const Endpoint& endpoint) {
  append_address(bytes, endpoint.address);
  append(bytes, Be16::of(endpoint.port));
}

bool take_endpoint(ConstBytes& bytes, Family family, Endpoint& endpoint) {
  Be16 port{};
  if (!take_address(bytes, family, endpoint.address) || !take(bytes, port)) return false;
  endpoint.port = port.value();
  return true;
}

void encode_record(std::vector<uint8_t>& bytes, const FlowInfo& flow) {
  append(bytes, RecordKind::flow);
  append(bytes, Common{flags_of(flow), flow.tuple.protocol, Be32::of(flow.time_left.count())});
  append(bytes, more_flags_of(flow));
  for (const Endpoint* end : {&flow.tuple.inside, &flow.external, &flow.tuple.remote})
    append_endpoint(bytes, *end);
  append(bytes, flow.standing);
  if (has_tcp_state(flow))
    append_part(bytes, PartTag::tcp, tcp_part_of(flow), acknowledgements_of(flow));
  if (flow.splice) append_part(bytes, PartTag::splice, splice_part_of(*flow.splice));
  if (flow.remote_interface_tag != 0) {
    append_part(bytes, PartTag::routing,
                RoutingPart{flow.tuple.realm, Be32::of(flow.remote_interface_tag)});
  }
  if (flow.ftp) {
    append_part(
        bytes, PartTag::ftp,
        std::bit_cast<std::array<uint8_t, sizeof(FtpState)>>(with_bytes_swapped(*flow.ftp)));
  }
  if (flow.pinhole) append_part(bytes, PartTag::pinhole, *flow.pinhole);
}

void encode_record(std::vector<uint8_t>& bytes, const BlockInfo& block) {
  const bool v6 = block.subscriber.address.family() == Family::ipv6;
  append(bytes, RecordKind::block);
  append(bytes, BlockPart{static_cast<uint8_t>((v6 ? BlockPart::kIpv6Subscriber : 0) |
                                               (block.held ? 0 : BlockPart::kResting)),
                          Be64::of(std::max(block.since, Time{}).time_since_epoch().count()),
                          block.external, Be16::of(block.ports.first), Be16::of(block.ports.last),
                          block.subscriber.length});
  append_address(bytes, block.subscriber.address);
}

std::optional<Record> decode_record(ConstBytes record, uint32_t version) {
  RecordKind kind = RecordKind::flow;
  if (version >= 4 && (!take(record, kind) || kind > RecordKind::block)) return std::nullopt;
  return kind == RecordKind::flow ? decode_flow(record, version) : decode_block(record);
}

}  // namespace cuckoowall::state_format
