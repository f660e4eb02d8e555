#include "core/net/parser.h"

#include <gtest/gtest.h>

#include <random>

#include "tests/support/frame.h"

namespace cuckoowall::test {
namespace {

ParseStatus status_of(Frame frame) {
  View view;
  return parse(frame.bytes(), frame.wire_length(), view);
}

const Frame kUdp = udp("10.0.0.2:5000", "198.51.100.1:53").data(4);
const Frame kTcp6 = tcp("[fd00::2]:5000", "[2001:db8::1]:80");
const std::vector<uint8_t> kPadding{0, 0, 1, 4, 0, 0, 0, 0};

auto fields_of(const View& view) {
  return std::tuple(view.network, view.payload, view.payload_length, view.captured,
                    view.fragment_offset, view.fragment_lead, view.ports.source.value(),
                    view.ports.destination.value(), view.family, view.protocol, view.transport,
                    bool{view.more_fragments}, bool{view.unsized});
}

TEST(Parser, AgreesWithItsQuickCaseOnWhateverThatAccepts) {
  const std::vector<Frame> common{kUdp,
                                  kUdp.vlan(3),
                                  kTcp6,
                                  kTcp6.scale(7).data(9).vlan(4),
                                  tcp("10.0.0.2:1", "192.0.2.1:2").dont_fragment(),
                                  udp("[fd00::2]:1", "[2001:db8::1]:2")};
  std::mt19937 random(1);
  size_t accepted = 0;
  for (size_t round = 0; round < 30'000; ++round) {
    std::vector<uint8_t> bytes = common[round % common.size()].bytes();
    const size_t changes = round / common.size() % 4;
    for (size_t change = 0; change < changes; ++change)
      bytes[12 + random() % (bytes.size() - 12)] ^= 1 << random() % 8;
    if (changes == 3) bytes.resize(random() % (bytes.size() + 20));
    Frame frame(bytes);
    // A wrong header checksum would hide most changes to an IPv4 header.
    if (const View view = frame.view();
        round % 5 != 0 && view.network != nullptr && view.family == Family::ipv4) {
      view.ip<Ipv4>().checksum = {};
      view.ip<Ipv4>().checksum = Sum().add_fixed<sizeof(Ipv4Header)>(view.network).checksum();
    }
    View quick;
    const auto parse_as = [&]<class Ip>(Ip) {
      uint8_t* network = nullptr;
      if (!find_common<Ip>(frame.bytes(), network)) return false;
      quick = view_of_common<Ip>(network, header_at<IpHeader<Ip>>(network).protocol);
      return has_valid_length(quick);
    };
    if (!parse_as(Ipv4{}) && !parse_as(Ipv6{})) {
      ASSERT_NE(changes, 0U);
      continue;
    }
    View full;
    ASSERT_EQ(parse(frame.bytes(), frame.wire_length(), full), ParseStatus::ok) << round;
    ASSERT_EQ(fields_of(quick), fields_of(full)) << round;
    ASSERT_TRUE(has_valid_ip_checksum(full)) << round;
    accepted += changes != 0;
  }
  EXPECT_GT(accepted, 5000U);
}

TEST(Parser, TellsACutFrameFromAShortOneAtEveryLength) {
  for (const Frame& frame :
       {udp("10.0.0.2:1", "192.0.2.1:2").ip_options({1, 1, 1, 0}).vlan(3),
        kTcp6.extension(Protocol::hop_by_hop, kPadding), ping("10.0.0.2:1", "192.0.2.1")}) {
    EXPECT_EQ(status_of(frame), ParseStatus::ok);
    for (size_t size = 0; size < frame.bytes().size(); ++size) {
      EXPECT_EQ(status_of(frame.cut(size)), ParseStatus::truncated) << size;
      EXPECT_EQ(status_of(Frame(frame.cut(size).bytes())), ParseStatus::malformed) << size;
    }
  }
}

TEST(Parser, RefusesHeadersThatContradictThemselves) {
  EXPECT_EQ(status_of(kUdp.flip(14, 0x20)), ParseStatus::malformed) << "version";
  EXPECT_EQ(status_of(kUdp.flip(14, 0x01)), ParseStatus::malformed) << "header size";
  EXPECT_EQ(status_of(kUdp.flip(17, 0x30)), ParseStatus::malformed) << "total length";
  EXPECT_EQ(status_of(kUdp.flip(39, 0x01)), ParseStatus::malformed) << "UDP length";
  EXPECT_EQ(status_of(kTcp6.flip(66, 0x10)), ParseStatus::malformed) << "TCP offset";
  EXPECT_EQ(status_of(kUdp.ip_options({7, 0, 0, 0})), ParseStatus::malformed);
  EXPECT_EQ(status_of(kUdp.ip_options({7, 5, 0, 0})), ParseStatus::malformed);
  EXPECT_EQ(status_of(ip("fd00::2", "2001:db8::1", Protocol::icmp)), ParseStatus::malformed);
  EXPECT_EQ(status_of(kUdp.data(99).fragment(16, 9)), ParseStatus::malformed) << "not of 8 bytes";
  EXPECT_EQ(status_of(kUdp.data(99).fragment(96, 15).flip(20, 0x1f).flip(21, 0xf0)),
            ParseStatus::malformed)
      << "too long";
}

// Sets the 16-bit fields at these offsets to 0.
Frame with_zeros(Frame frame, std::initializer_list<size_t> offsets) {
  for (const size_t offset : offsets) frame.bytes()[offset] = frame.bytes()[offset + 1] = 0;
  return frame;
}

TEST(Parser, TakesTheLengthOfAnOffloadedTunnelFromItsFrame) {
  const Frame udp6 = udp("[fd00::2]:5000", "[2001:db8::1]:4789");
  std::vector<Frame> frames{with_zeros(kUdp.data(2000), {16}),
                            with_zeros(kUdp.data(2000), {16, 38}),
                            with_zeros(udp6.data(2000), {18, 58})};
  for (const Protocol protocol : {Protocol::gre, Protocol::ipip, Protocol{41}, Protocol::esp}) {
    const Frame v6 = ip("fd00::2", "2001:db8::1", protocol).data(2000);
    frames.push_back(with_zeros(ip("10.0.0.2", "192.0.2.1", protocol).data(2000), {16}));
    frames.push_back(with_zeros(v6, {18}));
    frames.push_back(with_zeros(v6.extension(Protocol::destination_options, kPadding), {18}));
  }
  for (Frame& frame : frames) {
    View view;
    ASSERT_EQ(parse(frame.bytes(), frame.wire_length(), view), ParseStatus::ok);
    EXPECT_TRUE(view.unsized);
    EXPECT_EQ(view.ip_length(), frame.bytes().size() - 14);
  }
}

TEST(Parser, RefusesALengthOfZeroThatOffloadDoesNotExplain) {
  const Frame ping6 = ping("[fd00::2]:1", "2001:db8::1").extension(Protocol::hop_by_hop, kPadding);
  EXPECT_EQ(status_of(with_zeros(kUdp, {38})), ParseStatus::malformed) << "UDP's alone";
  EXPECT_EQ(status_of(with_zeros(ping("10.0.0.2:1", "192.0.2.1"), {16})), ParseStatus::malformed);
  EXPECT_EQ(status_of(with_zeros(ping6, {18})), ParseStatus::malformed);
  EXPECT_NE(status_of(with_zeros(kUdp.data(99).fragment(0, 16), {16})), ParseStatus::ok);
  EXPECT_NE(
      status_of(with_zeros(udp("[fd00::2]:1", "[2001:db8::1]:2").data(99).fragment(0, 16), {18})),
      ParseStatus::ok);
}

TEST(Parser, BoundsChainsOfTagsAndExtensionHeaders) {
  Frame chained = kTcp6;
  for (size_t n = 0; n < kMaxExtensionHeaders; ++n) {
    chained = chained.extension(Protocol::destination_options, kPadding);
  }
  EXPECT_EQ(chained.destination(), "[2001:db8::1]:80");
  EXPECT_EQ(status_of(chained.extension(Protocol::hop_by_hop, kPadding)),
            ParseStatus::header_chain);
  EXPECT_EQ(status_of(kTcp6.extension(Protocol::hop_by_hop, kPadding)
                          .extension(Protocol::destination_options, kPadding)),
            ParseStatus::header_chain);
  EXPECT_EQ(status_of(kUdp.vlan(1).vlan(2).vlan(3).vlan(4)), ParseStatus::ok);
  EXPECT_EQ(status_of(kUdp.vlan(1).vlan(2).vlan(3).vlan(4).vlan(5)), ParseStatus::header_chain);
}

TEST(Checksum, AgreesWithTheTextbookAtEveryLength) {
  for (size_t size = 0; size < 40; ++size) {
    for (const Frame& frame :
         {kUdp.data(size), kTcp6.data(size), ping("10.0.0.2:1", "192.0.2.1").data(size)}) {
      EXPECT_TRUE(has_valid_ip_checksum(frame.view()) &&
                  has_valid_transport_checksum(frame.view()));
      Frame damaged = frame.flip(frame.bytes().size() - 1, 1);
      EXPECT_FALSE(has_valid_transport_checksum(damaged.view()));
      set_checksums(damaged.view());
      EXPECT_TRUE(damaged.checksums_are_right());
    }
  }
}

TEST(Checksum, OfAPlainHeaderIsJudgedAsAnyOtherWhereverItsWordsCarry) {
  std::mt19937 random(1);
  for (int round = 0; round < 20'000; ++round) {
    std::array<uint8_t, sizeof(Ipv4Header)> bytes{};
    for (uint8_t& byte : bytes) byte = round % 2 == 0 && random() % 8 != 0 ? 0xff : random();
    auto& header = header_at<Ipv4Header>(bytes.data());
    header.version_and_size = Ipv4Header::kPlain;
    set_checksum(header);
    ASSERT_TRUE(has_valid_plain_checksum(bytes.data())) << round;
    bytes[1 + random() % (bytes.size() - 1)] ^= 1 << random() % 8;
    ASSERT_FALSE(has_valid_plain_checksum(bytes.data())) << round;
  }
}

TEST(Checksum, UpdatesToWhatItWouldCompute) {
  std::mt19937 random(1);
  Frame frame = kUdp;
  Ipv4Header& header = frame.view().ip<Ipv4>();
  for (int round = 0; round < 200'000; ++round) {
    const Ipv4 next = Ipv4::of(round % 3 == 0 ? -(random() % 2) : random());
    const Be16 updated = Sum().replace(header.source, next).update(header.checksum);
    header.source = next;
    set_checksum(header);
    ASSERT_EQ(updated.raw, header.checksum.raw);
  }
}

}  // namespace
}  // namespace cuckoowall::test
