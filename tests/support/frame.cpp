#include "tests/support/frame.h"

#include <algorithm>
#include <stdexcept>

namespace cuckoowall::test {
namespace {

using Buffer = std::vector<uint8_t>;

template <class T>
void append(Buffer& buffer, const T& value) {
  const auto* first = reinterpret_cast<const uint8_t*>(&value);
  for (size_t i = 0; i < sizeof value; ++i) buffer.push_back(first[i]);
}

template <class T>
Buffer bytes_of(const T& value) {
  Buffer buffer;
  append(buffer, value);
  return buffer;
}

uint16_t textbook_sum(ConstBytes bytes, uint64_t sum = 0) {
  for (size_t i = 0; i < bytes.size(); ++i) sum += i % 2 == 0 ? bytes[i] << 8 : bytes[i];
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >> 16);
  return sum;
}

uint16_t transport_sum(const View& view) {
  const bool v4 = view.family == Family::ipv4;
  const ConstBytes addresses(view.network + (v4 ? 12 : 8), v4 ? 8 : 32);
  const uint16_t pseudo =
      textbook_sum(addresses, static_cast<uint64_t>(view.protocol) + view.payload_length);
  return textbook_sum({view.payload, view.payload_length},
                      view.protocol == Protocol::icmp ? 0 : pseudo);
}

Be16* transport_checksum(const View& view) {
  if (!view.is_whole() || view.transport == Transport::portless) return nullptr;
  if (view.transport == Transport::tcp) return &view.tcp().checksum;
  return view.transport == Transport::udp ? &view.udp().checksum : &view.icmp().checksum;
}

std::string describe_end(const View& view, const Address& address, Be16 port) {
  const bool has_port = view.transport <= Transport::udp || port != Be16{};
  return has_port ? to_string(Endpoint{address, port.value()}) : to_string(address);
}

Ports ports_of(std::string_view source, std::string_view destination) {
  return {Be16::of(endpoint(source).port), Be16::of(endpoint(destination).port)};
}

bool is_v4(std::string_view text) { return endpoint(text).address.family() == Family::ipv4; }

}  // namespace

Endpoint endpoint(std::string_view text) {
  if (const auto address = Address::parse(text)) return {*address};
  const size_t colon = text.rfind(':');
  const size_t bracket = text.starts_with('[') ? 1 : 0;
  const auto address = Address::parse(text.substr(bracket, colon - 2 * bracket));
  if (!address) throw std::invalid_argument("not an endpoint: " + std::string(text));
  return {*address, static_cast<uint16_t>(std::stoi(std::string(text.substr(colon + 1))))};
}

View Frame::view() const {
  View view;
  parse({const_cast<uint8_t*>(bytes_.data()), bytes_.size()}, wire_, view);
  return view;
}

// Makes the lengths and checksums right for the bytes that are there.
void Frame::seal() {
  wire_ = bytes_.size();
  uint8_t* network = view().network;
  const size_t length = bytes_.data() + bytes_.size() - network;
  if (view().family == Family::ipv4) {
    auto& header = header_at<Ipv4Header>(network);
    header.total_length = Be16::of(length);
    header.checksum = {};
    header.checksum = Be16::of(~textbook_sum({network, header.size()}));
  } else {
    header_at<Ipv6Header>(network).payload_length = Be16::of(length - sizeof(Ipv6Header));
  }
  const View parsed = view();
  Be16* checksum = transport_checksum(parsed);
  if (checksum == nullptr) return;
  const bool is_udp = parsed.transport == Transport::udp;
  if (is_udp) parsed.udp().length = Be16::of(parsed.payload_length);
  *checksum = {};
  *checksum = Be16::of(~transport_sum(parsed));
  if (is_udp && *checksum == Be16{}) *checksum = Be16::of(0xffff);
}

Frame Frame::edited(auto&& edit) const {
  Frame copy = *this;
  edit(copy.view());
  copy.seal();
  return copy;
}

// `edit` sees the frame before `extra` goes in.
Frame Frame::spliced(const uint8_t* at, const Buffer& extra, auto&& edit) const {
  Frame copy = *this;
  edit(copy.view());
  copy.bytes_.insert(copy.bytes_.begin() + (at - bytes_.data()), extra.begin(), extra.end());
  copy.seal();
  return copy;
}

Frame Frame::seq(uint32_t number) const {
  return edited([&](const View& v) { v.tcp().sequence = Be32::of(number); });
}

Frame Frame::ack(uint32_t number) const {
  return edited([&](const View& v) { v.tcp().acknowledgement = Be32::of(number); });
}

Frame Frame::window(uint16_t size) const {
  return edited([&](const View& v) { v.tcp().window = Be16::of(size); });
}

Frame Frame::options(const Buffer& tcp_options) const {
  return spliced(view().payload + view().tcp().size(), tcp_options,
                 [&](const View& v) { v.tcp().data_offset += tcp_options.size() / 4 << 4; });
}

Frame Frame::data(size_t size) const {
  Buffer extra(size);
  for (size_t i = 0; i < size; ++i) extra[i] = i * 7 + i / 256;
  return spliced(bytes_.data() + bytes_.size(), extra, [](const View&) {});
}

Frame Frame::ttl(uint8_t hops) const {
  return edited([&](const View& v) {
    (v.family == Family::ipv4 ? v.ip<Ipv4>().hop_limit : v.ip<Ipv6>().hop_limit) = hops;
  });
}

Frame Frame::id(uint16_t identifier) const {
  return edited([&](const View& v) { v.ip<Ipv4>().id = Be16::of(identifier); });
}

Frame Frame::dont_fragment() const {
  return edited([](const View& v) { v.ip<Ipv4>().fragment = Be16::of(Ipv4Header::kDontFragment); });
}

Frame Frame::ip_options(const Buffer& options) const {
  return spliced(view().payload, options,
                 [&](const View& v) { v.ip<Ipv4>().version_and_size += options.size() / 4; });
}

Frame Frame::extension(Protocol kind, Buffer header) const {
  header[0] = static_cast<uint8_t>(view().ip<Ipv6>().protocol);
  return spliced(view().network + sizeof(Ipv6Header), header,
                 [&](const View& v) { v.ip<Ipv6>().protocol = kind; });
}

Frame Frame::vlan(uint16_t id, Be16 type) const {
  Buffer tagged = bytes_;
  const Buffer tag = bytes_of(VlanTag{type, Be16::of(id)});
  tagged.insert(tagged.begin() + 2 * sizeof(Mac), tag.begin(), tag.end());
  return Frame(tagged);
}

Frame Frame::flip(size_t offset, uint8_t bits) const {
  Frame copy = *this;
  copy.bytes_.at(offset) ^= bits;
  return copy;
}

Frame Frame::cut(size_t size) const {
  Frame copy = *this;
  copy.bytes_.resize(size);
  copy.bytes_.shrink_to_fit();
  return copy;
}

Frame Frame::fragment(size_t offset, size_t size) const {
  const View whole = view();
  const bool v4 = whole.family == Family::ipv4;
  const uint8_t* begin = v4 ? whole.payload : whole.network + sizeof(Ipv6Header);
  const size_t total = whole.payload + whole.payload_length - begin;
  size = std::min(size, total - offset);
  const bool more = offset + size < total;

  Frame piece(Buffer(bytes_.data(), begin));
  uint8_t* network = piece.bytes_.data() + (whole.network - bytes_.data());
  if (v4) {
    header_at<Ipv4Header>(network).fragment =
        Be16::of(offset / 8 | (more ? Ipv4Header::kMoreFragments : 0));
  } else {
    header_at<Ipv6Header>(network).protocol = Protocol::fragment;
    append(piece.bytes_, Ipv6FragmentHeader{whole.ip<Ipv6>().protocol, 0,
                                            Be16::of(offset | (more ? 1 : 0)), Be32::of(77)});
  }
  piece.bytes_.insert(piece.bytes_.end(), begin + offset, begin + offset + size);
  piece.seal();
  return piece;
}

std::vector<Frame> Frame::fragments(size_t size) const {
  std::vector<Frame> pieces{fragment(0, size)};
  while (pieces.back().view().more_fragments)
    pieces.push_back(fragment(pieces.size() * size, size));
  return pieces;
}

Frame Frame::quote() const {
  const View error = view();
  Buffer bytes(bytes_.data(), const_cast<const uint8_t*>(error.network));
  bytes.insert(bytes.end(), error.payload + sizeof(IcmpHeader), error.payload + error.captured);
  Frame quoted(bytes);
  quoted.wire_ = 0x20000;
  return quoted;
}

Buffer Frame::ip_payload() const {
  const View v = view();
  return {v.payload, v.payload + v.captured};
}

std::string Frame::source() const {
  const View v = view();
  return describe_end(v, v.source(), v.ports.source);
}

std::string Frame::destination() const {
  const View v = view();
  return describe_end(v, v.destination(), v.ports.destination);
}

bool Frame::checksums_are_right() const {
  const View v = view();
  if (v.family == Family::ipv4 && textbook_sum({v.network, v.payload}) != 0xffff) return false;
  if (transport_checksum(v) != nullptr && transport_sum(v) != 0xffff) return false;
  return v.transport != Transport::icmp_error || quote().checksums_are_right();
}

Frame ip(std::string_view source, std::string_view destination, Protocol protocol,
         const Buffer& payload) {
  const Address from = endpoint(source).address;
  const Address to = endpoint(destination).address;
  Frame frame;
  append(frame.bytes_, EthernetHeader{kReceiverMac, kSenderMac,
                                      is_v4(source) ? ether_type::kIpv4 : ether_type::kIpv6});
  if (is_v4(source)) {
    append(frame.bytes_,
           Ipv4Header{
               Ipv4Header::kPlain, 0, {}, Be16::of(1), {}, 64, protocol, {}, from.v4(), to.v4()});
  } else {
    append(frame.bytes_, Ipv6Header{Ipv6Header::kPlain, {}, protocol, 64, from.v6(), to.v6()});
  }
  frame.bytes_.insert(frame.bytes_.end(), payload.begin(), payload.end());
  frame.seal();
  return frame;
}

Frame udp(std::string_view source, std::string_view destination) {
  return ip(source, destination, Protocol::udp, bytes_of(UdpHeader{ports_of(source, destination)}));
}

Frame tcp(std::string_view source, std::string_view destination, uint8_t flags) {
  const TcpHeader header{.ports = ports_of(source, destination),
                         .data_offset = 5 << 4,
                         .flags = flags,
                         .window = Be16::of(0xffff)};
  return ip(source, destination, Protocol::tcp, bytes_of(header));
}

Frame icmp(std::string_view source, std::string_view destination, uint8_t type, uint16_t id) {
  return ip(source, destination, is_v4(source) ? Protocol::icmp : Protocol::icmpv6,
            bytes_of(IcmpHeader{.type = type, .id = Be16::of(id)}));
}

Frame ping(std::string_view source, std::string_view destination) {
  const uint8_t type = is_v4(source) ? icmp_type::kEchoRequest : icmpv6_type::kEchoRequest;
  return icmp(source, destination, type, endpoint(source).port);
}

Frame pong(std::string_view source, std::string_view destination) {
  const uint8_t type = is_v4(source) ? icmp_type::kEchoReply : icmpv6_type::kEchoReply;
  return icmp(source, destination, type, endpoint(destination).port);
}

Frame icmp_error(std::string_view source, const Frame& offender, ErrorShape shape) {
  const View view = offender.view();
  const bool v4 = view.family == Family::ipv4;
  if (shape.type == 0) shape.type = v4 ? icmp_type::kTimeExceeded : icmpv6_type::kTimeExceeded;
  Buffer payload =
      bytes_of(IcmpHeader{.type = shape.type, .code = shape.code, .sequence = Be16::of(shape.mtu)});
  payload.insert(payload.end(), view.network,
                 view.payload + std::min<size_t>(shape.quoted, view.captured));
  return ip(source, to_string(view.source()), v4 ? Protocol::icmp : Protocol::icmpv6, payload);
}

Frame arp_request(std::string_view sender, std::string_view target) {
  constexpr Mac kBroadcast{0xff, 0xff, 0xff, 0xff, 0xff, 0xff};
  Buffer bytes = bytes_of(EthernetHeader{kBroadcast, kSenderMac, ether_type::kArp});
  append(bytes, ArpPacket{Be16::of(1), ether_type::kIpv4, 6, 4, Be16::of(1), kSenderMac,
                          endpoint(sender).address.v4(), Mac{}, endpoint(target).address.v4()});
  return Frame(bytes);
}

Frame reassemble(std::vector<Frame> fragments) {
  std::ranges::sort(fragments, {}, [](const Frame& frame) { return frame.view().fragment_offset; });
  const View first = fragments.front().view();
  Buffer payload;
  for (const Frame& fragment : fragments) {
    const View view = fragment.view();
    if (view.fragment_offset != payload.size() || view.fragment_id != first.fragment_id ||
        view.source() != first.source() || view.destination() != first.destination() ||
        !fragment.checksums_are_right()) {
      throw std::invalid_argument("the fragments do not make one datagram");
    }
    payload.insert(payload.end(), view.payload, view.payload + view.captured);
  }
  // Built around other bytes and then filled in, to keep the transport checksum as it came.
  Frame whole =
      ip(to_string(first.source()), to_string(first.destination()), first.protocol, payload);
  std::ranges::copy(payload, whole.view().payload);
  return whole;
}

}  // namespace cuckoowall::test
