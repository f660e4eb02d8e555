#include "app/tools/capture/link_type.h"

#include <gtest/gtest.h>

#include <vector>

namespace cuckoowall {
namespace {

using Octets = std::vector<uint8_t>;

CapturedFrame converted(LinkType link, const Octets& bytes, uint32_t wire_length = 0) {
  CapturedFrame frame;
  to_ethernet({.link = link, .wire_length = wire_length, .bytes = bytes}, frame);
  return frame;
}

Octets from_type_on(const CapturedFrame& frame) {
  return {frame.bytes.begin() + 12, frame.bytes.end()};
}

TEST(LinkType, CookedKeepsTheSenderAndTheType) {
  const Octets expected{2, 0, 0, 0, 0, 2, 1, 2, 3, 4, 5, 6, 8, 6, 99};
  const Octets v1{0, 4, 0, 1, 0, 6, 1, 2, 3, 4, 5, 6, 0, 0, 8, 6, 99};
  const Octets v2{8, 6, 0, 0, 0, 0, 0, 3, 0, 1, 4, 6, 1, 2, 3, 4, 5, 6, 0, 0, 99};
  EXPECT_EQ(converted(LinkType::linux_cooked, v1).bytes, expected);
  EXPECT_EQ(converted(LinkType::linux_cooked_v2, v2).bytes, expected);
}

TEST(LinkType, RawIpGoesByTheVersion) {
  EXPECT_EQ(from_type_on(converted(LinkType::raw_ip, {0x45})), (Octets{8, 0, 0x45}));
  EXPECT_EQ(from_type_on(converted(LinkType::raw_ip, {0x60})), (Octets{0x86, 0xdd, 0x60}));
  EXPECT_EQ(from_type_on(converted(LinkType::raw_ip, {0x10})), (Octets{0x88, 0xb5, 0x10}));
}

TEST(LinkType, LoopbackTakesAnySystemsFamilyInEitherByteOrder) {
  EXPECT_EQ(from_type_on(converted(LinkType::bsd_loopback, {2, 0, 0, 0, 9})), (Octets{8, 0, 9}));
  EXPECT_EQ(from_type_on(converted(LinkType::bsd_loopback, {0, 0, 0, 2, 9})), (Octets{8, 0, 9}));
  for (const uint8_t family : {24, 28, 30}) {
    EXPECT_EQ(from_type_on(converted(LinkType::openbsd_loopback, {0, 0, 0, family})),
              (Octets{0x86, 0xdd}));
  }
}

TEST(LinkType, PppTakesEveryFormOfItsHeader) {
  const std::pair<LinkType, Octets> frames[] = {
      {LinkType::ppp, {0xff, 3, 0, 0x21, 9}},
      {LinkType::ppp, {0xff, 3, 0x21, 9}},
      {LinkType::ppp, {0x21, 9}},
      {LinkType::ppp_pppd, {1, 3, 0, 0x21, 9}},
      {LinkType::ppp_with_direction, {0xff, 0, 0x21, 9}},
      {LinkType::ppp_serial, {0x8f, 0, 8, 0, 9}},
      {LinkType::cisco_hdlc_with_direction, {1, 0x0f, 0, 8, 0, 9}},
      {LinkType::netbsd_hdlc, {0x0f, 0, 8, 0, 9}},
      {LinkType::pppoe, {0x11, 0, 0, 1, 0, 2, 0x21, 9}}};
  for (const auto& [link, bytes] : frames) {
    EXPECT_EQ(from_type_on(converted(link, bytes)), (Octets{8, 0, 9}));
  }
  EXPECT_EQ(from_type_on(converted(LinkType::ppp, {0x80, 0x21, 9})), (Octets{0x88, 0xb5, 9}));
}

TEST(LinkType, NflogFindsThePacketAmongItsAttributesInEitherByteOrder) {
  // A bridge's family, the EtherType, a nested attribute, the packet with padding, and a mark.
  const Octets little{7, 0, 0, 1, 8, 0, 1, 0, 8, 6, 0, 0, 4, 0, 18, 0x80,
                      5, 0, 9, 0, 9, 0, 0, 0, 8, 0, 2, 0, 1, 1, 1,  1};
  const Octets big{7, 0, 0, 1, 0, 8, 0, 1, 8, 6, 0, 0, 0, 4, 0x80, 18,
                   0, 5, 0, 9, 9, 0, 0, 0, 0, 8, 0, 2, 1, 1, 1,    1};
  for (const Octets& bytes : {little, big}) {
    const CapturedFrame frame = converted(LinkType::nflog, bytes);
    EXPECT_EQ(from_type_on(frame), (Octets{8, 6, 9}));
    EXPECT_EQ(frame.wire_length, 15U);
  }
}

TEST(LinkType, NflogWithoutAPacketCountsAsCut) {
  for (const Octets& bytes :
       {Octets{2, 0, 0, 1, 8, 0, 1, 0, 8, 0, 0, 0}, Octets{2, 0, 0, 1, 0, 0, 9, 0, 9, 9},
        Octets{2, 0, 0, 1, 0xff, 0xff, 2, 0}}) {
    EXPECT_EQ(converted(LinkType::nflog, bytes), CapturedFrame{.wire_length = 14});
  }
}

TEST(LinkType, PppoeIsTakenOutFromUnderTheTags) {
  Octets bytes(12, 1);
  bytes.insert(bytes.end(), {0x81, 0, 0, 7, 0x88, 0x64, 0x11, 0, 0, 1, 0, 42, 0, 0x57, 9});
  CapturedFrame frame = converted(LinkType::ethernet, bytes, 66);
  strip_pppoe(frame);
  EXPECT_EQ(from_type_on(frame), (Octets{0x81, 0, 0, 7, 0x86, 0xdd, 9}));
  EXPECT_EQ(frame.wire_length, 58U);
}

TEST(LinkType, TheWireLengthChangesWithTheHeader) {
  EXPECT_EQ(converted(LinkType::raw_ip, {0x45}, 1500).wire_length, 1514U);
  EXPECT_EQ(converted(LinkType::linux_cooked_v2, Octets(30), 1520).wire_length, 1514U);
  EXPECT_EQ(converted(LinkType::raw_ip, {0x45}, UINT32_MAX).wire_length, UINT32_MAX);
  EXPECT_EQ(converted(LinkType::ethernet, Octets(60), 10).wire_length, 60U);
}

TEST(LinkType, AFrameWithoutItsWholeLinkHeaderKeepsNoBytes) {
  EXPECT_EQ(converted(LinkType::linux_cooked, Octets(15)), CapturedFrame{});
  EXPECT_EQ(converted(LinkType::linux_cooked, Octets(15), 100), CapturedFrame{.wire_length = 98});
  EXPECT_EQ(converted(LinkType::raw_ip, {}, 100), CapturedFrame{.wire_length = 114});
}

TEST(LinkType, AFrameThatOutgrowsTheLimitIsCut) {
  const CapturedFrame frame = converted(LinkType::raw_ip, Octets(kMaxCapturedLength));
  EXPECT_EQ(frame.bytes.size(), kMaxCapturedLength);
  EXPECT_EQ(frame.wire_length, kMaxCapturedLength + 14);
}

}  // namespace
}  // namespace cuckoowall
