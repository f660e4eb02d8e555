#include "app/daemon/state/format.h"

namespace cuckoowall::state_format {
namespace {

constexpr uint8_t kIpv6 = 0x01;
constexpr uint8_t kInbound = 0x02;
constexpr uint8_t kAnswered = 0x04;
constexpr uint8_t kOutsideAsks = 0x08;
constexpr uint8_t kMapped = 0x10;
constexpr uint8_t kAllFlags = 0x1f;

constexpr uint32_t kMaxSecondsLeft = 25 * 3600;  // above the longest timeout
constexpr uint8_t kMaxScale = 14;                // RFC 7323 section 2.3

struct Common {
  uint8_t flags;
  Protocol protocol;
  Be32 seconds_left;
};

template <class Ip>
struct Endpoints {
  Ip inside;
  Be16 inside_port;
  Ip external;
  Be16 external_port;
  Ip remote;
  Be16 remote_port;
};

struct TcpEnd {
  Be32 end;
  Be32 limit;
  Be32 max_window;
  uint8_t seen;
  uint8_t scale;
};

struct TcpPart {
  PerSide<TcpEnd> ends;
  Be32 restart_sequence;
  uint8_t restart_scale;
  TcpPhase phase;
};

static_assert(sizeof(Common) == 6 && sizeof(Endpoints<Ipv4>) == 18 &&
              sizeof(Endpoints<Ipv6>) == 54 && sizeof(TcpPart) == 34);

template <class Part>
bool take(ConstBytes& bytes, Part& part) {
  if (bytes.size() < sizeof part) return false;
  part = load<Part>(bytes.data());
  bytes = bytes.subspan(sizeof part);
  return true;
}

uint8_t flags_of(const FlowInfo& flow) {
  return (flow.tuple.inside.address.family() == Family::ipv6 ? kIpv6 : 0) |
         (flow.direction == Direction::inbound ? kInbound : 0) | (flow.answered ? kAnswered : 0) |
         (flow.tuple.query == Direction::inbound ? kOutsideAsks : 0) | (flow.mapped ? kMapped : 0);
}

template <class Ip>
Endpoints<Ip> endpoints_of(const FlowInfo& flow) {
  return {flow.tuple.inside.address.as<Ip>(), Be16::of(flow.tuple.inside.port),
          flow.external.address.as<Ip>(),     Be16::of(flow.external.port),
          flow.tuple.remote.address.as<Ip>(), Be16::of(flow.tuple.remote.port)};
}

template <class Ip>
bool take_endpoints(ConstBytes& bytes, FlowInfo& flow) {
  Endpoints<Ip> part{};
  if (!take(bytes, part)) return false;
  flow.tuple.inside = {part.inside, part.inside_port.value()};
  flow.external = {part.external, part.external_port.value()};
  flow.tuple.remote = {part.remote, part.remote_port.value()};
  return true;
}

TcpPart tcp_part_of(const TcpState& tcp) {
  TcpPart part{.restart_sequence = Be32::of(tcp.restart_sequence.value),
               .restart_scale = tcp.restart_scale,
               .phase = tcp.phase};
  for (const Side side : kSides) {
    const TcpPeer& peer = tcp.peers[side];
    part.ends[side] = {Be32::of(peer.end.value), Be32::of(peer.limit.value),
                       Be32::of(peer.max_window), tcp.seen[side], tcp.scale[side]};
  }
  return part;
}

bool take_tcp(ConstBytes& bytes, TcpState& tcp) {
  TcpPart part{};
  if (!take(bytes, part)) return false;
  for (const Side side : kSides) {
    const TcpEnd& end = part.ends[side];
    if (end.scale > kMaxScale) return false;
    tcp.peers[side] = {{end.end.value()}, {end.limit.value()}, end.max_window.value()};
    tcp.seen[side] = end.seen;
    tcp.scale[side] = end.scale;
  }
  tcp.restart_sequence = {part.restart_sequence.value()};
  tcp.restart_scale = part.restart_scale;
  tcp.phase = part.phase;
  return part.restart_scale <= kMaxScale + 1 && part.phase <= TcpPhase::closing;
}

}  // namespace

Header to_header(const Moment& saved) {
  return {Be64::of(saved.wall.time_since_epoch().count()), saved.boot_id,
          Be64::of(saved.uptime.count())};
}

std::optional<Moment> decode_header(const Header& header) {
  using std::chrono::milliseconds;
  if (header.wall_ms.value() > INT64_MAX || header.uptime_ms.value() > INT64_MAX) return {};
  return Moment{Time(milliseconds(header.wall_ms.value())), header.boot_id,
                milliseconds(header.uptime_ms.value())};
}

void append_record(std::vector<uint8_t>& bytes, const FlowInfo& flow) {
  const size_t length_at = bytes.size();
  bytes.push_back(0);
  append(bytes, Common{flags_of(flow), flow.tuple.protocol, Be32::of(flow.time_left.count())});
  visit_address(flow.tuple.inside.address,
                [&]<class Ip>(Ip) { append(bytes, endpoints_of<Ip>(flow)); });
  if (flow.tuple.protocol == Protocol::tcp) append(bytes, tcp_part_of(flow.tcp));
  bytes[length_at] = bytes.size() - length_at - 1;
}

std::optional<FlowInfo> decode_record(ConstBytes record) {
  Common common{};
  if (!take(record, common) || (common.flags & ~kAllFlags) != 0 ||
      common.seconds_left.value() > kMaxSecondsLeft) {
    return std::nullopt;
  }
  const auto has = [&](uint8_t flag) { return (common.flags & flag) != 0; };
  FlowInfo flow;
  flow.tuple.protocol = common.protocol;
  flow.tuple.query = has(kOutsideAsks) ? Direction::inbound : Direction::outbound;
  flow.direction = has(kInbound) ? Direction::inbound : Direction::outbound;
  flow.answered = has(kAnswered);
  flow.mapped = has(kMapped);
  flow.time_left = std::chrono::seconds(common.seconds_left.value());

  const bool is_whole =
      (has(kIpv6) ? take_endpoints<Ipv6>(record, flow) : take_endpoints<Ipv4>(record, flow)) &&
      (common.protocol != Protocol::tcp || take_tcp(record, flow.tcp)) && record.empty();
  if (!is_whole || (flow.mapped && has(kIpv6))) return std::nullopt;
  return flow;
}

}  // namespace cuckoowall::state_format
