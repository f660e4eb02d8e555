#include "pipeline/services/port_control.h"

#include <algorithm>

namespace cuckoowall {
namespace {

constexpr uint16_t kAnnouncementPort = 5350;
constexpr uint8_t kResponseBit = 0x80;  // in the opcode of both protocols
constexpr std::chrono::seconds kLongestLease = std::chrono::hours(24);

// The payload of a response. An empty one is not sent.
class PortControlMessage {
 public:
  static constexpr size_t kMaxSize = 1100;  // RFC 6887 section 7

  // Starts as a copy of the request, or of as much of it as fits.
  void copy(ConstBytes request) {
    size_ = std::min(request.size(), kMaxSize);
    std::ranges::copy(request.first(size_), bytes_.begin());
  }
  void pad_to(size_t size) { size_ = std::max(size_, size); }
  template <class Part>
  void append(const Part& part) {
    store(&bytes_[size_], part);
    size_ += sizeof part;
  }
  template <class Header>
  Header& header() {
    return header_at<Header>(bytes_.data());
  }
  ConstBytes bytes() const { return {bytes_.data(), size_}; }

 private:
  std::array<uint8_t, kMaxSize> bytes_{};
  size_t size_ = 0;
};

// One request, with what both protocols need to answer it.
struct PortControlRequest {
  ConstBytes bytes;
  Address host;
  uint32_t epoch;
  Context& context;
  Leases& leases;

  LeaseAnswer ask(const LeaseRequest& request) const {
    const LeaseAnswer answer = leases.request(request);
    if (answer.result != LeaseAnswer::Result::granted) {
      ++context.counters.leases_refused;
    } else if (request.lifetime.count() != 0) {
      ++context.counters.leases_granted;
    }
    return answer;
  }
};

// ---- NAT-PMP (RFC 6886 section 3)

namespace nat_pmp {

constexpr uint8_t kVersion = 0;
constexpr uint8_t kAddress = 0, kMapUdp = 1, kMapTcp = 2;

enum class Result : uint8_t {
  success = 0,
  refused = 2,
  network_failure = 3,
  out_of_resources = 4,
  unsupported_opcode = 5,
};

struct Header {
  uint8_t version;
  uint8_t opcode;
  Be16 result;  // reserved in a request
};

struct Mapping {
  Be16 inside_port;
  Be16 external_port;
  Be32 lifetime;
};

Header response_header(uint8_t opcode, Result result) {
  return {kVersion, static_cast<uint8_t>(opcode | kResponseBit),
          Be16::of(static_cast<uint16_t>(result))};
}

Result result_of(const LeaseAnswer& answer) {
  switch (answer.result) {
    case LeaseAnswer::Result::granted: return Result::success;
    case LeaseAnswer::Result::not_authorized: return Result::refused;
    case LeaseAnswer::Result::no_address: return Result::network_failure;
    default: return Result::out_of_resources;
  }
}

void write_address(PortControlMessage& response, const LeaseAnswer& answer, uint32_t epoch) {
  const Result result = result_of(answer);
  response.append(response_header(kAddress, result));
  response.append(Be32::of(epoch));
  response.append(result == Result::success ? answer.external.address.v4() : Ipv4{});
}

// A lease is never longer than was asked for, so there is no least lifetime here.
LeaseAnswer map(const PortControlRequest& request, Protocol protocol, const Mapping& asked) {
  const std::chrono::seconds lifetime(asked.lifetime.value());
  if (asked.inside_port != Be16{}) {
    return request.ask({.pinhole = {PinholeUse::nat_pmp},
                        .protocol = protocol,
                        .inside = {request.host, asked.inside_port.value()},
                        .lifetime = std::min(lifetime, kLongestLease),
                        .suggested = {Ipv4{}, asked.external_port.value()}});
  }
  if (lifetime.count() != 0) return {LeaseAnswer::Result::not_authorized};
  request.leases.end_nat_pmp_leases(request.host.v4(), protocol);
  return {};
}

void respond(const PortControlRequest& request, PortControlMessage& response) {
  const uint8_t opcode = request.bytes[1];
  if (opcode == kAddress) {
    write_address(response, request.leases.public_address_of(request.host.v4()), request.epoch);
  } else if (opcode != kMapUdp && opcode != kMapTcp) {
    response.copy(request.bytes);
    response.pad_to(sizeof(Header));
    response.header<Header>() = response_header(opcode, Result::unsupported_opcode);
  } else if (request.bytes.size() >= sizeof(Header) + sizeof(Mapping)) {
    const auto asked = load<Mapping>(&request.bytes[sizeof(Header)]);
    const LeaseAnswer answer =
        map(request, opcode == kMapUdp ? Protocol::udp : Protocol::tcp, asked);
    const bool mapped = result_of(answer) == Result::success && asked.lifetime != Be32{};
    response.append(response_header(opcode, result_of(answer)));
    response.append(Be32::of(request.epoch));
    response.append(mapped ? Mapping{asked.inside_port, Be16::of(answer.external.port),
                                     Be32::of(answer.lifetime.count())}
                           : Mapping{asked.inside_port});
  }
}

}  // namespace nat_pmp

// ---- PCP (RFC 6887)

namespace pcp {

constexpr uint8_t kVersion = 2;
constexpr uint8_t kAnnounce = 0, kMap = 1, kPeer = 2;
constexpr uint8_t kPreferFailure = 2, kFirstOptional = 128;
constexpr std::chrono::seconds kShortestLease{120};  // section 15

// Section 7.4.
enum class Result : uint8_t {
  success = 0,
  unsupported_version = 1,
  not_authorized = 2,
  malformed_request = 3,
  unsupported_opcode = 4,
  unsupported_option = 5,
  malformed_option = 6,
  network_failure = 7,
  no_resources = 8,
  unsupported_protocol = 9,
  over_quota = 10,
  cannot_provide_external = 11,
  address_mismatch = 12,
};

struct RequestHeader {
  uint8_t version;
  uint8_t opcode;
  Be16 reserved;
  Be32 lifetime;
  Ipv6 client;
};

struct ResponseHeader {
  uint8_t version;
  uint8_t opcode;
  uint8_t reserved;
  Result result;
  Be32 lifetime;
  Be32 epoch;
  std::array<uint8_t, 12> client_tail;  // zeros, unless the request could not be parsed
};

// What follows the header in MAP and PEER, both ways.
struct Mapping {
  std::array<uint8_t, 12> nonce;
  Protocol protocol;
  std::array<uint8_t, 3> reserved;
  Be16 inside_port;
  Be16 external_port;
  Ipv6 external;
};

// What follows that in PEER.
struct RemotePeer {
  Be16 port;
  Be16 reserved;
  Ipv6 address;
};

struct OptionHeader {
  uint8_t code;
  uint8_t reserved;
  Be16 length;  // without the padding
};

static_assert(sizeof(RequestHeader) == 24 && sizeof(ResponseHeader) == 24);
static_assert(sizeof(Mapping) == 36 && sizeof(RemotePeer) == 20);

constexpr size_t padded(size_t size) { return (size + 3) / 4 * 4; }

// An IPv4 address is written as ::ffff:a.b.c.d (section 5).
Ipv6 field_of(const Address& address) {
  if (address.family() == Family::ipv6) return address.v6();
  return Ipv6::of(Uint128{0xffff} << 32 | address.number());
}

std::optional<Ipv4> ipv4_in(const Ipv6& field) {
  if (field.number() >> 32 != 0xffff) return {};
  return Ipv4::of(static_cast<uint32_t>(field.number()));
}

Result result_of(const LeaseAnswer& answer) {
  switch (answer.result) {
    case LeaseAnswer::Result::granted: return Result::success;
    case LeaseAnswer::Result::not_authorized: return Result::not_authorized;
    case LeaseAnswer::Result::no_address: return Result::network_failure;
    case LeaseAnswer::Result::no_resources: return Result::no_resources;
    case LeaseAnswer::Result::over_quota: return Result::over_quota;
    case LeaseAnswer::Result::not_as_suggested: break;
  }
  return Result::cannot_provide_external;
}

// How long the client should expect the same error again.
std::chrono::seconds lifetime_of_error(Result result) {
  const bool passing = result == Result::network_failure || result == Result::no_resources ||
                       result == Result::over_quota || result == Result::cannot_provide_external;
  return passing ? std::chrono::seconds(30) : std::chrono::minutes(30);
}

ResponseHeader response_header(uint8_t opcode, Result result, std::chrono::seconds lifetime,
                               uint32_t epoch) {
  return {.version = kVersion,
          .opcode = static_cast<uint8_t>(opcode | kResponseBit),
          .result = result,
          .lifetime = Be32::of(lifetime.count()),
          .epoch = Be32::of(epoch)};
}

// Takes one request through the checks of section 8.2, and then those of its opcode.
class Exchange {
 public:
  Exchange(const PortControlRequest& request, PortControlMessage& response)
      : request_(request), response_(response), opcode_(request.bytes[1]) {}

  void respond() {
    if (request_.bytes[0] == kVersion && request_.bytes.size() < sizeof(RequestHeader)) return;
    if (const Result result = parse(); result != Result::success) {
      refuse(result);
    } else if (opcode_ == kAnnounce) {
      response_.append(response_header(opcode_, result, {}, request_.epoch));
    } else if (const Result fault = make_lease_request(); fault != Result::success) {
      refuse(fault);
    } else if (const LeaseAnswer answer = request_.ask(lease_); result_of(answer) == result) {
      grant(answer);
    } else {
      const bool held = answer.result == LeaseAnswer::Result::not_authorized;
      refuse(result_of(answer), held ? answer.lifetime : std::chrono::seconds());
    }
  }

 private:
  template <class Part>
  bool take(Part& part) {
    if (rest_.size() < sizeof part) return false;
    part = load<Part>(rest_.data());
    rest_ = rest_.subspan(sizeof part);
    return true;
  }

  Result parse() {
    if (rest_[0] != kVersion) return Result::unsupported_version;
    if (rest_.size() > PortControlMessage::kMaxSize || rest_.size() % 4 != 0 || !take(header_)) {
      return Result::malformed_request;
    }
    if (opcode_ > kPeer) return Result::unsupported_opcode;
    if ((opcode_ != kAnnounce && !take(mapping_)) || (opcode_ == kPeer && !take(peer_))) {
      return Result::malformed_request;
    }
    parsed_ = true;
    // Another NAT lies between, which would not know of the mapping.
    if (header_.client != field_of(request_.host)) return Result::address_mismatch;
    return parse_options();
  }

  // THIRD_PARTY is among the unsupported ones, as section 13.1 asks of a server that forbids it.
  Result parse_options() {
    for (OptionHeader option{}; take(option);) {
      const size_t size = padded(option.length.value());
      if (size > rest_.size()) return Result::malformed_option;
      rest_ = rest_.subspan(size);
      if (option.code >= kFirstOptional) continue;
      if (option.code != kPreferFailure || opcode_ == kAnnounce) return Result::unsupported_option;
      if (opcode_ == kPeer) return Result::malformed_request;
      if (size != 0 || prefers_failure_ || mapping_.external_port == Be16{} ||
          header_.lifetime == Be32{}) {
        return Result::malformed_option;
      }
      prefers_failure_ = true;
    }
    return Result::success;
  }

  Result make_lease_request() {
    const bool peer = opcode_ == kPeer;
    const bool any_protocol = mapping_.protocol == Protocol{};
    const bool any_port = mapping_.inside_port == Be16{};
    if (peer ? any_protocol || any_port || peer_.port == Be16{} : any_protocol && !any_port) {
      return Result::malformed_request;
    }
    if (any_port || (mapping_.protocol != Protocol::tcp && mapping_.protocol != Protocol::udp)) {
      return Result::unsupported_protocol;
    }
    if (from_ipv6() && !request_.context.config().nat64) return Result::not_authorized;
    lease_ = {.pinhole = {peer ? PinholeUse::pcp_peer : PinholeUse::pcp_map, mapping_.nonce},
              .protocol = mapping_.protocol,
              .inside = {request_.host, mapping_.inside_port.value()}};
    if (peer) {
      const std::optional<Ipv4> remote = remote_address();
      if (!remote || !remote->is_routable()) return Result::malformed_request;
      lease_.remote = {*remote, peer_.port.value()};
    }
    if (header_.lifetime == Be32{}) return Result::success;
    lease_.lifetime =
        std::clamp(std::chrono::seconds(header_.lifetime.value()), kShortestLease, kLongestLease);
    return read_suggestion();
  }

  // Even an empty suggestion names a family. An IPv4 host that writes :: can only mean IPv4.
  Result read_suggestion() {
    const std::optional<Ipv4> address = ipv4_in(mapping_.external);
    if (!address && (from_ipv6() || mapping_.external != Ipv6{})) {
      return Result::cannot_provide_external;
    }
    lease_.suggested = {address.value_or(Ipv4{}), mapping_.external_port.value()};
    // PEER suggests an endpoint to restore a connection, which no other would (section 12.3).
    lease_.only_as_suggested =
        prefers_failure_ || (opcode_ == kPeer && lease_.suggested != Endpoint{});
    return Result::success;
  }

  bool from_ipv6() const { return request_.host.family() == Family::ipv6; }

  // A NAT64 host may know its peer only by the address that DNS64 made.
  std::optional<Ipv4> remote_address() const {
    const std::optional<Nat64Config>& nat64 = request_.context.config().nat64;
    if (!from_ipv6() || !nat64) return ipv4_in(peer_.address);
    const std::optional<Ipv4> address = nat64->prefix.contains(peer_.address)
                                            ? nat64->prefix.extract(peer_.address)
                                            : ipv4_in(peer_.address);
    return address && nat64->prefix.may_embed(*address) ? address : std::nullopt;
  }

  // It repeats the options that were heeded, and no others.
  void grant(const LeaseAnswer& answer) {
    const bool deleted = lease_.lifetime.count() == 0;
    response_.append(response_header(opcode_, Result::success,
                                     deleted ? lease_.lifetime : answer.lifetime, request_.epoch));
    mapping_.reserved = {};
    if (!deleted) {
      mapping_.external_port = Be16::of(answer.external.port);
      mapping_.external = field_of(answer.external.address);
    }
    response_.append(mapping_);
    if (opcode_ == kPeer) response_.append(RemotePeer{peer_.port, {}, peer_.address});
    if (prefers_failure_) response_.append(OptionHeader{kPreferFailure});
  }

  // An error is a copy of the request under a new header, by which the client knows it again.
  void refuse(Result result, std::chrono::seconds lifetime = {}) {
    response_.copy(request_.bytes);
    response_.pad_to(std::max(padded(response_.bytes().size()), sizeof(ResponseHeader)));
    ResponseHeader header = response_header(
        opcode_, result, lifetime.count() != 0 ? lifetime : lifetime_of_error(result),
        request_.epoch);
    if (!parsed_) header.client_tail = response_.header<ResponseHeader>().client_tail;
    response_.header<ResponseHeader>() = header;
  }

  const PortControlRequest& request_;
  PortControlMessage& response_;
  uint8_t opcode_;
  ConstBytes rest_ = request_.bytes;
  RequestHeader header_{};
  Mapping mapping_{};
  RemotePeer peer_{};
  bool parsed_ = false;
  bool prefers_failure_ = false;
  LeaseRequest lease_;
};

}  // namespace pcp

void write_port_control(FrameWriter& frame, const Address& source, const Endpoint& destination,
                        const PortControlMessage& message) {
  frame.ip(source, destination.address, Protocol::udp)
      .append(UdpHeader{.ports = {Be16::of(kPortControlPort), Be16::of(destination.port)}})
      .append_bytes(message.bytes());
}

std::span<const AddressPool> address_pools_of(const Config& config) {
  return config.nat ? std::span(config.nat->pools) : std::span<const AddressPool>();
}

bool grants_leases(const Config& config) {
  return std::ranges::any_of(address_pools_of(config), &AddressPool::pcp);
}

// Whether the leases on one pool of `before` can all stand under `after`.
bool keeps_leases(const Config& before, const AddressPool& pool, const Policy& after) {
  if (!pool.pcp) return true;
  if (!before.nat) return false;
  const auto addresses = std::span(before.nat->pool).subspan(pool.first, pool.size);
  return std::ranges::any_of(address_pools_of(after.config()), [&](const AddressPool& heir) {
    const auto is_inherited = [&](Ipv4 address) {
      const PublicMap::Entry* entry = after.public_map().find(address);
      return entry != nullptr && heir.has_index(entry->pool_index);
    };
    return heir.pcp && std::ranges::all_of(addresses, is_inherited) && heir.ports == pool.ports &&
           heir.hosts == pool.hosts && heir.port_block == pool.port_block &&
           heir.deterministic == pool.deterministic &&
           heir.deterministic_ports == pool.deterministic_ports;
  });
}

}  // namespace

[[gnu::noinline]] DropReason PortControl::serve(const Packet& packet, const View& view) {
  if (!view.is_whole()) return DropReason::truncated;
  if (context_.policy->traffic() != Traffic::inside_capture &&
      !has_valid_transport_checksum(view)) {
    return DropReason::bad_checksum;
  }
  const ConstBytes bytes(view.payload + sizeof(UdpHeader), view.payload + udp_length(view));
  if (bytes.size() < 2 || (bytes[1] & kResponseBit) != 0) return DropReason::malformed;

  const PortControlRequest request{bytes, view.source(), epoch(), context_, leases_};
  PortControlMessage response;
  if (bytes[0] == nat_pmp::kVersion && view.family == Family::ipv4) {
    nat_pmp::respond(request, response);
  } else {
    pcp::Exchange(request, response).respond();
  }
  if (response.bytes().empty()) return DropReason::malformed;
  replier_.send(packet, view, Reply::Way::back, [&](FrameWriter& frame) {
    write_port_control(frame, view.destination(), {view.source(), view.ports.source.value()},
                       response);
  });
  return DropReason::none;
}

uint32_t PortControl::epoch() const {
  const Time start = std::min(context_.now, std::max(context_.started, leases_lost_));
  return std::chrono::floor<std::chrono::seconds>(context_.now - start).count();
}

void PortControl::note_reload(const Policy& previous) {
  const Config& before = previous.config();
  const bool kept = std::ranges::all_of(address_pools_of(before), [&](const AddressPool& pool) {
    return keeps_leases(before, pool, *context_.policy);
  });
  if (kept && grants_leases(before)) return;
  leases_lost_ = context_.now;
  announcing_ = {};
}

// Ten rounds, with a pause that doubles (RFC 6887 section 14.1.3, RFC 6886 section 3.2.1). A round
// takes a few addresses in each millisecond, since there may be thousands of interfaces.
[[gnu::noinline]] void PortControl::tick() {
  using namespace std::chrono_literals;
  constexpr uint32_t kRounds = 10;
  constexpr size_t kAddressesAtOnce = 4;
  auto& [rounds, interface, address, due] = announcing_;
  if (rounds == kRounds || context_.now < due || context_.worker != 0 ||
      context_.policy->traffic() != Traffic::live || !grants_leases(context_.config())) {
    return;
  }
  const Config& config = context_.config();
  due = context_.now + 1ms;
  for (size_t sent = 0; interface < config.in_order.size(); ++interface, address = 0) {
    const InterfaceConfig& link = config[config.in_order[interface]];
    for (; link.side() == Side::inside && address < link.addresses.size(); ++address) {
      if (sent++ == kAddressesAtOnce) return;
      announce(link.id, link.addresses[address].address);
    }
  }
  interface = 0;
  due = context_.now + 250ms * (1 << rounds++);
}

// A client heeds only what comes from the address that it sends its requests to.
void PortControl::announce(InterfaceId interface, const Address& source) {
  constexpr Mac kAllHostsMac{0x01, 0x00, 0x5e, 0, 0, 1}, kAllNodesMac{0x33, 0x33, 0, 0, 0, 1};
  constexpr Ipv4 kAllHosts = Ipv4::of(0xe0000001);
  constexpr Ipv6 kAllNodesGroup = Ipv6::of(Uint128{0xff02} << 112 | 1);
  const Config& config = context_.config();
  const bool v4 = source.family() == Family::ipv4;
  if (!config.nat || (!v4 && !config.nat64)) return;
  const auto send = [&](const PortControlMessage& message) {
    replier_.send_to_group(interface, v4 ? kAllHostsMac : kAllNodesMac, [&](FrameWriter& frame) {
      write_port_control(frame, source,
                         {v4 ? Address(kAllHosts) : kAllNodesGroup, kAnnouncementPort}, message);
    });
  };
  PortControlMessage restart;
  restart.append(pcp::response_header(pcp::kAnnounce, pcp::Result::success, {}, epoch()));
  send(restart);

  // NAT-PMP's names the public address, so it can be sent only if all hosts have the same.
  const std::vector<AddressPool>& pools = config.nat->pools;
  if (!v4 || pools.size() != 1 || pools[0].size != 1) return;
  PortControlMessage address;
  nat_pmp::write_address(address, {.external = {config.nat->pool[pools[0].first]}}, epoch());
  send(address);
}

}  // namespace cuckoowall
