#include "app/daemon/sync/messages.h"

#include <algorithm>
#include <concepts>
#include <utility>

#include "app/daemon/state/record.h"

namespace cuckoowall::sync_format {
namespace {

using state_format::append;
using state_format::take;

static_assert(state_format::kVersion == 4, "version 1 of the sync format has version 4's flows");

// These values and structs are the bytes of a message.

enum class Type : uint8_t {
  welcome = 1,
  settings = 2,
  heartbeat = 3,
  applied = 4,
  copy_begin = 5,
  copy_end = 6,
  copy_wanted = 7,
  flow_changed = 8,
  flow_copied = 9,
  flow_end = 10,
  port_in_use = 11,
  port_question = 12,
  port_answer = 13,
  block_resting = 14,
  goodbye = 15,
  first_ignorable = 0x80,
};

struct MessageHeader {
  Type type;
  Be16 length;  // of what follows
};

// The inside and the remote endpoint follow it.
struct TuplePart {
  static constexpr uint8_t kInsideIpv6 = 0x01;
  static constexpr uint8_t kRemoteIpv6 = 0x02;
  static constexpr uint8_t kOutsideAsks = 0x04;
  static constexpr unsigned kRealmShift = 3;   // two bits
  static constexpr unsigned kEndingShift = 5;  // the rest

  uint8_t flags;
  Protocol protocol;
};

struct PortPart {
  Ipv4 address;
  Be16 port;
  Protocol protocol;
};

// The subject follows it.
struct FingerprintPart {
  Be64 digest;
  NodeSet nodes;
  uint8_t subject_length;
};

static_assert(sizeof(MessageHeader) == 3 && sizeof(PortPart) == 7 && sizeof(FingerprintPart) == 10);

// Each `write` appends a message's body, and returns its type. Each `read` is its reverse.

Type write(std::vector<uint8_t>& /*bytes*/, Ignorable /*message*/) { return Type::first_ignorable; }
Type write(std::vector<uint8_t>& /*bytes*/, CopyBegin /*message*/) { return Type::copy_begin; }
Type write(std::vector<uint8_t>& /*bytes*/, CopyEnd /*message*/) { return Type::copy_end; }
Type write(std::vector<uint8_t>& /*bytes*/, CopyWanted /*message*/) { return Type::copy_wanted; }
Type write(std::vector<uint8_t>& /*bytes*/, Goodbye /*message*/) { return Type::goodbye; }

Type write(std::vector<uint8_t>& bytes, Welcome welcome) {
  append(bytes, welcome.saw_you_leave);
  return Type::welcome;
}

Type write(std::vector<uint8_t>& bytes, PortAnswer answer) {
  append(bytes, answer.in_use);
  return Type::port_answer;
}

bool read(ConstBytes& body, bool& flag) {
  uint8_t byte = 0;
  if (!take(body, byte)) return false;
  flag = byte == 1;
  return byte <= 1;
}

Type write(std::vector<uint8_t>& bytes, Heartbeat heartbeat) {
  append(bytes, Be64::of(heartbeat.number));
  return Type::heartbeat;
}

Type write(std::vector<uint8_t>& bytes, Applied applied) {
  append(bytes, Be64::of(applied.number));
  return Type::applied;
}

template <std::unsigned_integral Number>
bool read(ConstBytes& body, Number& number) {
  BigEndian<Number> stored{};
  if (!take(body, stored)) return false;
  number = stored.value();
  return true;
}

// What does not fit in one message is left out, and so is not compared.
Type write(std::vector<uint8_t>& bytes, const Settings& settings) {
  const size_t limit = bytes.size() + UINT16_MAX;
  for (const Fingerprint& fingerprint : settings.fingerprints) {
    const auto subject = std::string_view(fingerprint.subject).substr(0, UINT8_MAX);
    if (bytes.size() + sizeof(FingerprintPart) + subject.size() > limit) break;
    append(bytes, FingerprintPart{Be64::of(fingerprint.digest), fingerprint.nodes,
                                  static_cast<uint8_t>(subject.size())});
    bytes.insert(bytes.end(), subject.begin(), subject.end());
  }
  return Type::settings;
}

bool read(ConstBytes& body, Settings& settings) {
  while (!body.empty()) {
    FingerprintPart part{};
    if (!take(body, part) || part.subject_length > body.size()) return false;
    settings.fingerprints.push_back(
        {{body.begin(), body.begin() + part.subject_length}, part.nodes, part.digest.value()});
    body = body.subspan(part.subject_length);
  }
  return true;
}

Type write(std::vector<uint8_t>& bytes, const FlowUpdate& update) {
  append(bytes, Be32::of(update.term));
  state_format::encode_record(bytes, update.flow);
  return update.copied ? Type::flow_copied : Type::flow_changed;
}

bool read(ConstBytes& body, FlowUpdate& update) {
  if (!read(body, update.term)) return false;
  const auto record = state_format::decode_record(std::exchange(body, {}));
  const FlowInfo* flow = record ? std::get_if<FlowInfo>(&*record) : nullptr;
  if (flow != nullptr) update.flow = *flow;
  return flow != nullptr;
}

// A tuple's `link` is left out, as in a flow's record: only the box's own flows have one.
Type write(std::vector<uint8_t>& bytes, const FlowEnd& end) {
  const Tuple& tuple = end.tuple;
  const unsigned flags =
      (tuple.inside.address.family() == Family::ipv6 ? TuplePart::kInsideIpv6 : 0) |
      (tuple.remote.address.family() == Family::ipv6 ? TuplePart::kRemoteIpv6 : 0) |
      (tuple.query == Direction::inbound ? TuplePart::kOutsideAsks : 0) |
      static_cast<unsigned>(tuple.realm) << TuplePart::kRealmShift |
      static_cast<unsigned>(end.why) << TuplePart::kEndingShift;
  append(bytes, TuplePart{static_cast<uint8_t>(flags), tuple.protocol});
  state_format::append_endpoint(bytes, tuple.inside);
  state_format::append_endpoint(bytes, tuple.remote);
  return Type::flow_end;
}

bool read(ConstBytes& body, FlowEnd& end) {
  Tuple& tuple = end.tuple;
  TuplePart part{};
  if (!take(body, part)) return false;
  const auto has = [&](uint8_t flag) { return (part.flags & flag) != 0; };
  const Family inside = has(TuplePart::kInsideIpv6) ? Family::ipv6 : Family::ipv4;
  const Family remote = has(TuplePart::kRemoteIpv6) ? Family::ipv6 : Family::ipv4;
  tuple.protocol = part.protocol;
  tuple.query = has(TuplePart::kOutsideAsks) ? Direction::inbound : Direction::outbound;
  tuple.realm = static_cast<Realm>(part.flags >> TuplePart::kRealmShift & 3U);
  end.why = static_cast<Ending>(part.flags >> TuplePart::kEndingShift);
  const bool is_nat64 = inside == Family::ipv6 && tuple.realm == Realm::transit;
  return tuple.realm <= Realm::local && end.why <= Ending::killed &&
         (inside == remote || is_nat64) &&
         state_format::take_endpoint(body, inside, tuple.inside) &&
         state_format::take_endpoint(body, remote, tuple.remote);
}

void append_port(std::vector<uint8_t>& bytes, const PublicPort& port) {
  append(bytes, PortPart{port.address, Be16::of(port.port), port.protocol});
}

bool read(ConstBytes& body, PublicPort& port) {
  PortPart part{};
  if (!take(body, part)) return false;
  port = {part.address, part.port.value(), part.protocol};
  return port.protocol == Protocol::icmp || port.protocol == Protocol::tcp ||
         port.protocol == Protocol::udp;
}

Type write(std::vector<uint8_t>& bytes, const PortInUse& in_use) {
  append_port(bytes, in_use.port);
  return Type::port_in_use;
}

Type write(std::vector<uint8_t>& bytes, const PortQuestion& question) {
  append_port(bytes, question.port);
  return Type::port_question;
}

Type write(std::vector<uint8_t>& bytes, const BlockResting& block) {
  append_port(bytes, block.port);
  append(bytes, Be16::of(std::clamp<int64_t>(block.time_left.count(), 0, UINT16_MAX)));
  return Type::block_resting;
}

bool read(ConstBytes& body, BlockResting& block) {
  uint16_t seconds = 0;
  if (!read(body, block.port) || !read(body, seconds)) return false;
  block.time_left = std::chrono::seconds(seconds);
  return true;
}

bool read(Type type, ConstBytes& body, Message& message) {
  switch (type) {
    case Type::welcome: return read(body, message.emplace<Welcome>().saw_you_leave);
    case Type::settings: return read(body, message.emplace<Settings>());
    case Type::heartbeat: return read(body, message.emplace<Heartbeat>().number);
    case Type::applied: return read(body, message.emplace<Applied>().number);
    case Type::copy_begin: message = CopyBegin{}; return true;
    case Type::copy_end: message = CopyEnd{}; return true;
    case Type::copy_wanted: message = CopyWanted{}; return true;
    case Type::flow_changed:
    case Type::flow_copied: {
      FlowUpdate& update = message.emplace<FlowUpdate>();
      update.copied = type == Type::flow_copied;
      return read(body, update);
    }
    case Type::flow_end: return read(body, message.emplace<FlowEnd>());
    case Type::port_in_use: return read(body, message.emplace<PortInUse>().port);
    case Type::port_question: return read(body, message.emplace<PortQuestion>().port);
    case Type::port_answer: return read(body, message.emplace<PortAnswer>().in_use);
    case Type::block_resting: return read(body, message.emplace<BlockResting>());
    case Type::goodbye: message = Goodbye{}; return true;
    case Type::first_ignorable: break;
  }
  message = Ignorable{};
  body = {};
  return type >= Type::first_ignorable;
}

}  // namespace

void encode(std::vector<uint8_t>& bytes, const Message& message) {
  const size_t start = bytes.size();
  append(bytes, MessageHeader{});
  const Type type = std::visit([&](const auto& kind) { return write(bytes, kind); }, message);
  const size_t length = bytes.size() - start - sizeof(MessageHeader);
  store(&bytes[start], MessageHeader{type, Be16::of(length)});
}

Decoded decode(ConstBytes& bytes, Message& message) {
  ConstBytes rest = bytes;
  MessageHeader header{};
  if (!take(rest, header) || header.length.value() > rest.size()) return Decoded::incomplete;
  ConstBytes body = rest.first(header.length.value());
  if (!read(header.type, body, message) || !body.empty()) return Decoded::malformed;
  bytes = rest.subspan(header.length.value());
  return Decoded::whole;
}

}  // namespace cuckoowall::sync_format
