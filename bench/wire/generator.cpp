#include "bench/wire/generator.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>

#include "core/net/checksum.h"

namespace cuckoowall::bench {
namespace {

using namespace std::chrono_literals;

constexpr auto kPatience = 10s;
constexpr uint16_t kArpRequest = 1;
constexpr uint16_t kArpReply = 2;

// Every frame is of the shortest size. A datagram has its UDP header in the place of the ports and
// the sequence number, and carries the rest as data. So no branch depends on the protocol.
struct Frame {
  EthernetHeader ethernet;
  Ipv4Header ip;
  TcpHeader transport;
  std::array<uint8_t, 6> data;
};
static_assert(sizeof(Frame) == Memif::kFrameSize);

enum class Stage : uint8_t { entering, leaving };

Side side_at(Stage stage, Direction direction) {
  return (stage == Stage::entering) == (direction == Direction::outbound) ? Side::inside
                                                                          : Side::outside;
}

constexpr EthernetHeader ethernet_header(Stage stage, Side side, Be16 type) {
  const Mac& box = kOwnMacs[nth_interface(side, 0)];
  const Mac& gateway = kGatewayMacs[nth_interface(side, 0)];
  return stage == Stage::entering ? EthernetHeader{box, gateway, type}
                                  : EthernetHeader{gateway, box, type};
}

// What all of a stage's frames on one side have in common.
constexpr Frame blank_frame(Stage stage, Side side) {
  return {ethernet_header(stage, side, ether_type::kIpv4),
          {.version_and_size = Ipv4Header::kPlain,
           .fragment = Be16::of(Ipv4Header::kDontFragment),
           .hop_limit = static_cast<uint8_t>(stage == Stage::entering ? 64 : 63)},
          {.data_offset = sizeof(TcpHeader) / 4 << 4, .window = Be16::of(0xffff)}};
}

// The packet as it enters a NAT router, or as it must leave one. It is written field by field and
// summed from the values, since reading back what was just written stalls.
template <Stage kStage>
void write_packet(const WirePacket& packet, uint16_t number, Frame& frame) {
  static constexpr PerSide<Frame> kBlanks{
      {blank_frame(kStage, Side::inside), blank_frame(kStage, Side::outside)}};
  constexpr Frame kBlank = kBlanks[Side::inside];
  const WireEnds& ends = packet.ends;
  const Direction direction = packet.step.direction;
  const Side side = side_at(kStage, direction);
  frame = kBlanks[side];

  const PerDirection<Ipv4*> addresses{{&frame.ip.source, &frame.ip.destination}};
  const PerDirection<Be16*> ports{
      {&frame.transport.ports.source, &frame.transport.ports.destination}};
  *addresses[direction] = ends.host[side];
  *addresses[reverse(direction)] = ends.remote;
  *ports[direction] = ends.host_port[side];
  *ports[reverse(direction)] = ends.remote_port;

  const uint16_t size = sizeof(TcpHeader) + packet.step.data;
  const Sum pseudo_header = pseudo_header_sum(ends.host[side], ends.remote, ends.protocol, size);
  frame.ip.total_length = Be16::of(size + sizeof(Ipv4Header));
  frame.ip.id = Be16::of(number);
  frame.ip.protocol = ends.protocol;
  frame.ip.checksum =
      Sum(pseudo_header)
          .add(Be16::of((Ipv4Header::kPlain + kBlank.ip.hop_limit) << 8 | sizeof(Ipv4Header)))
          .add(Be16::of(number))
          .add(kBlank.ip.fragment)
          .checksum();

  const bool udp = ends.protocol == Protocol::udp;
  const Be32 second_word = Be32::of(udp * (uint32_t{size} << 16) + !udp * packet.sequence);
  frame.transport.sequence = second_word;
  frame.transport.acknowledgement = Be32::of(packet.acknowledgement);
  frame.transport.flags = packet.step.flags;
  Be16 checksum = Sum(pseudo_header)
                      .add(ends.host_port[side])
                      .add(ends.remote_port)
                      .add(second_word)
                      .add(Be32::of(packet.acknowledgement))
                      .add(Be16::of(kBlank.transport.data_offset << 8 | packet.step.flags))
                      .add(kBlank.transport.window)
                      .checksum();
  if (checksum.raw == 0) [[unlikely]]
    checksum = udp ? never_zero(checksum) : checksum;
  static constexpr std::array kChecksumAt{offsetof(TcpHeader, checksum),
                                          offsetof(UdpHeader, checksum)};
  store(reinterpret_cast<uint8_t*>(&frame.transport) + kChecksumAt[udp], checksum);
}

std::string describe_loss(const WirePacket& packet) {
  const WireEnds& ends = packet.ends;
  return fmt::format(
      "an {} {} of {} was lost", name(packet.step.direction),
      ends.protocol == Protocol::udp ? "datagram"
                                     : fmt::format("segment with flags {:#04x} and {} bytes",
                                                   packet.step.flags, packet.step.data),
      to_string(Endpoint{ends.host[Side::inside], ends.host_port[Side::inside].value()}));
}

[[noreturn]] void refuse(std::string_view fault, ConstBytes frame) {
  throw Error::failed(fmt::format("{}: {:02x}", fault, fmt::join(frame, "")));
}

}  // namespace

WireGenerator::WireGenerator(const PerSide<std::filesystem::path>& sockets, Forwarding forwarding,
                             WireTraffic& traffic)
    : links_{{Memif(sockets[Side::inside]), Memif(sockets[Side::outside])}},
      forwarding_(forwarding),
      traffic_(traffic) {
  if (forwarding == Forwarding::unchanged) return;
  for (const Side side : kSides) greet(side);
}

// The box learns the gateway's MAC address from its request.
void WireGenerator::greet(Side side) {
  const Deadline end = deadline_in(kPatience);
  while (!has_answered_arp_[side]) {
    if (has_passed(end)) throw Error::failed(fmt::format("no answer to ARP on the {}", name(side)));
    send_arp(side, kArpRequest);
    for (const Deadline again = deadline_in(100ms); !has_answered_arp_[side] && !has_passed(again);)
      receive(reverse(direction_from(side)), nullptr);
  }
}

void WireGenerator::send_arp(Side side, uint16_t operation) {
  const EthernetHeader ethernet = ethernet_header(Stage::entering, side, ether_type::kArp);
  uint8_t* const frame = links_[side].append();
  store(frame, ethernet);
  store(frame + sizeof ethernet,
        ArpPacket{Be16::of(1), ether_type::kIpv4, sizeof(Mac), sizeof(Ipv4), Be16::of(operation),
                  ethernet.source, kGatewayAddresses[side], ethernet.destination,
                  kBoxAddresses[side]});
  links_[side].flush();
}

void WireGenerator::take_arp(Side side, ConstBytes frame) {
  const auto& arp = header_at<ArpPacket>(frame.data() + sizeof(EthernetHeader));
  if (arp.target != kGatewayAddresses[side]) return;
  if (arp.operation.value() == kArpReply) {
    has_answered_arp_[side] = true;
  } else {
    send_arp(side, kArpReply);
  }
}

// A paced packet's latency counts from when it was due, so a stall delays all that it holds up.
WireTiming WireGenerator::run(uint64_t packets, Clock::duration interval) {
  WireTiming timing;
  const bool paced = interval != Clock::duration::zero();
  if (paced) {
    timing.latencies.resize(packets);  // to take the page faults now
    timing.latencies.clear();
  }
  const auto start = Clock::now();
  auto now = start;
  auto last_work = start;
  batches_ = starved_batches_ = 0;
  for (uint64_t sent = 0; sent < packets || awaited_ != 0;) {
    size_t work = 0;
    for (const Direction direction : kDirections)
      work += receive(direction, paced ? &timing.latencies : nullptr);
    const uint64_t due = paced ? std::min<uint64_t>((now - start) / interval, packets) : packets;
    const size_t count = send(due - sent, start + interval * (sent + 1), interval);
    sent += count;
    const auto before = std::exchange(now, Clock::now());
    if (work + count != 0) {
      last_work = now;
    } else if (before - last_work > kPatience) {
      throw PacketLoss(fmt::format("{} packets did not come back", awaited_));
    }
  }
  timing.seconds = std::chrono::duration<double>(now - start).count();
  timing.starved_share = static_cast<double>(starved_batches_) / std::max<uint64_t>(batches_, 1);
  return timing;
}

// The frames are made in private memory and then copied. A store to a line that the other CPU holds
// would hold up all later ones until its prefetch had finished.
size_t WireGenerator::send(size_t most, Clock::time_point due, Clock::duration interval) {
  const size_t under_way =
      lanes_[Direction::outbound].under_way() + lanes_[Direction::inbound].under_way();
  most = std::min({most, kBatch, kWindow - under_way});
  size_t count = 0;
  while (count < most && traffic_.next(outgoing_[count])) ++count;

  std::array<Frame, kBatch> frames;
  std::array<uint8_t*, kBatch> buffers;
  for (size_t i = 0; i < count; ++i) {
    const WirePacket& packet = outgoing_[i];
    Lane& lane = lanes_[packet.step.direction];
    Sent& sent = lane[lane.sent];
    if (sent.expected == Return::required) throw PacketLoss(describe_loss(sent.packet));
    const bool is_stopped =
        packet.kind == WirePacket::Kind::unsolicited && forwarding_ == Forwarding::nat_router;
    sent = {packet,
            packet.flow != nullptr ? Return::required
            : is_stopped           ? Return::forbidden
                                   : Return::allowed,
            due};
    due += interval;
    awaited_ += packet.flow != nullptr;
    buffers[i] = links_[side_at(Stage::entering, packet.step.direction)].append();
    write_packet<Stage::entering>(packet, lane.sent++, frames[i]);
  }
  for (size_t i = 0; i < count; ++i) store(buffers[i], frames[i]);
  constexpr uint64_t kBatchesPerLook = 16;
  if (count != 0 && ++batches_ % kBatchesPerLook == 0 &&
      std::ranges::all_of(links_.values, &Memif::is_drained)) {
    starved_batches_ += kBatchesPerLook;
  }
  for (Memif& link : links_.values) link.flush();
  return count;
}

size_t WireGenerator::receive(Direction direction, std::vector<double>* latencies) {
  const Side side = side_at(Stage::leaving, direction);
  const std::span<ConstBytes> frames = incoming_;
  const size_t count = links_[side].receive(frames);
  if (count == 0) return 0;
  const auto now = latencies != nullptr ? Clock::now() : Clock::time_point();

  Lane& lane = lanes_[direction];
  std::array<Frame, kBatch> expected;
  size_t packets = 0;
  for (const ConstBytes bytes : frames.first(count)) {
    const auto& frame = header_at<Frame>(bytes.data());
    if (frame.ethernet.type == ether_type::kArp) [[unlikely]] {
      take_arp(side, bytes);
      continue;
    }
    const uint16_t number = frame.ip.id.value();
    Sent& sent = lane[number];
    if (sent.expected == Return::forbidden) refuse("this frame should not have come out", bytes);
    awaited_ -= std::exchange(sent.expected, Return::forbidden) == Return::required;
    if (static_cast<uint16_t>(number - lane.passed) < lane.under_way()) lane.passed = number + 1;
    if (sent.packet.ends.host_port[Side::outside].raw == 0)
      learn_public_endpoint(sent.packet, bytes);
    if (forwarding_ == Forwarding::nat_router) {
      write_packet<Stage::leaving>(sent.packet, number, expected[packets]);
    } else {
      write_packet<Stage::entering>(sent.packet, number, expected[packets]);
    }
    frames[packets++] = bytes;
    traffic_.arrived(sent.packet);
    if (latencies != nullptr && sent.packet.flow != nullptr)
      latencies->push_back(std::chrono::duration<double, std::micro>(now - sent.due).count());
  }
  for (size_t i = 0; i < packets; ++i) {
    if (frames[i].size() != sizeof(Frame) ||
        std::memcmp(frames[i].data(), &expected[i], sizeof(Frame)) != 0) {
      const ConstBytes right(reinterpret_cast<const uint8_t*>(&expected[i]), sizeof(Frame));
      refuse(fmt::format("the frame {:02x} came out wrong", fmt::join(right, "")), frames[i]);
    }
  }
  links_[side].release(count);
  return count;
}

// The box chooses it for a flow's first packet, and the later ones show whether it keeps to it.
void WireGenerator::learn_public_endpoint(WirePacket& packet, ConstBytes frame) const {
  const auto& headers = header_at<Frame>(frame.data());
  if (forwarding_ == Forwarding::nat_router && !traffic_.is_in_pool(headers.ip.source))
    refuse("this frame's source is not in the pool", frame);
  packet.ends.host[Side::outside] = headers.ip.source;
  packet.ends.host_port[Side::outside] = headers.transport.ports.source;
}

}  // namespace cuckoowall::bench
