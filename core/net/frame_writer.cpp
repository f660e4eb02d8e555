#include "core/net/frame_writer.h"

#include <algorithm>

#include "core/net/parser.h"

namespace cuckoowall {

FrameWriter& FrameWriter::append_bytes(ConstBytes bytes) {
  std::ranges::copy(bytes, buffer_.subspan(size_, bytes.size()).begin());
  size_ += bytes.size();
  return *this;
}

FrameWriter& FrameWriter::ip(const Address& source, const Address& destination, Protocol protocol) {
  family_ = source.family();
  protocol_ = protocol;
  network_ = size_ + sizeof(Be16);
  if (family_ == Family::ipv6) {
    return append(ether_type::kIpv6)
        .append(Ipv6Header{.version_class_label = Ipv6Header::kPlain,
                           .protocol = protocol,
                           .hop_limit = kHopLimit,
                           .source = source.v6(),
                           .destination = destination.v6()});
  }
  // With "don't fragment" set, the identifier may be constant (RFC 6864).
  return append(ether_type::kIpv4)
      .append(Ipv4Header{.version_and_size = Ipv4Header::kPlain,
                         .fragment = Be16::of(Ipv4Header::kDontFragment),
                         .hop_limit = kHopLimit,
                         .protocol = protocol,
                         .source = source.v4(),
                         .destination = destination.v4()});
}

Bytes FrameWriter::finish() {
  const Bytes frame = buffer_.first(size_);
  const size_t payload =
      network_ + (family_ == Family::ipv4 ? sizeof(Ipv4Header) : sizeof(Ipv6Header));
  if (family_ == Family::ipv4) {
    header_at<Ipv4Header>(&frame[network_]).total_length = Be16::of(size_ - network_);
  } else {
    header_at<Ipv6Header>(&frame[network_]).payload_length = Be16::of(size_ - payload);
  }
  if (protocol_ == Protocol::udp) {
    header_at<UdpHeader>(&frame[payload]).length = Be16::of(size_ - payload);
  }
  if (View view; parse(frame, frame.size(), view) == ParseStatus::ok) set_checksums(view);
  return frame;
}

}  // namespace cuckoowall
