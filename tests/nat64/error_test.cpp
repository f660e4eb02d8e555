// How NAT64 translates ICMP errors and the packets that they quote.

#include <map>

#include "tests/nat64/fixture.h"

namespace cuckoowall::test {
namespace {

using Nat64Errors = Nat64Test;
ON_ONE_TO_FIVE_WORKERS(Nat64Errors);

using Codes = std::map<std::pair<int, int>, Message>;

// The error was forwarded as this one, but for the identifiers of both IPv4 headers.
testing::AssertionResult becomes_error(const Result& result, const Frame& offender, Message message,
                                       size_t quoted = 512) {
  if (result.verdict != Verdict::forward) return testing::AssertionFailure() << result.fate();
  const uint16_t id = offender.view().is_fragment() ? id_of(offender) : id_of(result.frame.quote());
  return becomes(result,
                 error(to_string(offender.view().destination()), offender.id(id), message, quoted));
}

// RFC 7915 section 4.2.
TEST_P(Nat64Errors, OfEveryIpv4TypeAndCodeAreTranslatedOrDropped) {
  Codes table{{{3, 2}, {4, 1, 6}},
              {{3, 3}, {1, 4}},
              {{3, 4}, too_big6(1280)},
              {{12, 0}, {4, 0}},
              {{12, 2}, {4, 0}}};
  for (const int code : {0, 1, 5, 6, 7, 8, 11, 12}) table[{3, code}] = {1, 0};
  for (const int code : {9, 10, 13, 15}) table[{3, code}] = {1, 1};
  for (uint8_t code = 0; code < 20; ++code) table[{11, code}] = {3, code};
  const Frame sent = udp(kHost, kServer64).data(20);
  const Frame left = outbound(sent).frame;
  for (const uint8_t type : {3, 4, 5, 6, 11, 12, 31, 40}) {
    for (uint8_t code = 0; code < 20; ++code) {
      const Result& result = inbound(error(kFarRouter, left, {type, code}));
      const auto found = table.find({type, code});
      if (found == table.end()) {
        EXPECT_TRUE(is_dropped_silently(result)) << Message{type, code};
      } else {
        EXPECT_TRUE(becomes(result, error(embedded(kFarRouter), sent, found->second)))
            << Message{type, code};
      }
    }
  }
}

// RFC 7915 section 5.2.
TEST_P(Nat64Errors, OfEveryIpv6TypeAndCodeAreTranslatedOrDropped) {
  Codes table{{{1, 0}, {3, 1}}, {{1, 1}, {3, 10}}, {{1, 2}, {3, 1}}, {{1, 3}, {3, 1}},
              {{1, 4}, {3, 3}}, {{4, 0}, {12, 0}}, {{4, 1}, {3, 2}}};
  for (uint8_t code = 0; code < 10; ++code) {
    table[{2, code}] = too_big4(1380);
    table[{3, code}] = {11, code};
  }
  const Frame sent = udp(kServer, map()).data(20);
  const Frame arrived = inbound(sent).frame;
  for (const uint8_t type : {1, 2, 3, 4, 5, 100, 127}) {
    for (uint8_t code = 0; code < 10; ++code) {
      const Result& result = outbound(error(kHost, arrived, {type, code, type == 2 ? 1400U : 0}));
      const auto found = table.find({type, code});
      if (found == table.end()) {
        EXPECT_TRUE(is_dropped_silently(result)) << Message{type, code};
      } else {
        EXPECT_TRUE(becomes_error(result, sent, found->second)) << Message{type, code};
      }
    }
  }
}

constexpr int kNoField = -1;

TEST_P(Nat64Errors, PointAtTheSameFieldInIpv6) {
  std::vector<int> fields{0,        1,        4, 4, kNoField, kNoField,
                          kNoField, kNoField, 7, 6, kNoField, kNoField};
  fields.resize(16, 8);
  fields.resize(20, 24);
  fields.resize(256, kNoField);
  const Frame sent = udp(kHost, kServer64);
  const Frame left = outbound(sent).frame;
  for (uint32_t pointer = 0; pointer < fields.size(); ++pointer) {
    const Result& result = inbound(error(kServer, left, {12, 0, pointer << 24}));
    if (fields[pointer] == kNoField) {
      EXPECT_TRUE(is_dropped_silently(result)) << pointer;
    } else {
      const Message expected{4, 0, static_cast<uint32_t>(fields[pointer])};
      EXPECT_TRUE(becomes(result, error(kServer64, sent, expected))) << pointer;
    }
  }
}

TEST_P(Nat64Errors, PointAtTheSameFieldInIpv4) {
  std::vector<int> fields{0, 1, kNoField, kNoField, 2, 2, 9, 8};
  fields.resize(24, 12);
  fields.resize(40, 16);
  fields.resize(300, kNoField);
  const Frame sent = udp(kServer, map());
  const Frame arrived = inbound(sent).frame;
  for (uint32_t pointer = 0; pointer < fields.size(); ++pointer) {
    const Result& result = outbound(error(kHost, arrived, {4, 0, pointer}));
    if (fields[pointer] == kNoField) {
      EXPECT_TRUE(is_dropped_silently(result)) << pointer;
    } else {
      const Message expected{12, 0, static_cast<uint32_t>(fields[pointer]) << 24};
      EXPECT_TRUE(becomes_error(result, sent, expected)) << pointer;
    }
  }
  EXPECT_TRUE(is_dropped_silently(outbound(error(kHost, arrived, {4, 0, 0x10006}))));
}

TEST_P(Nat64Errors, RestoreTheQuoteHoweverLittleOfItThereIs) {
  for (const Frame& sent : {udp(kHost, kServer64).data(99), tcp(kHost, kServer64).data(99),
                            ping(kHost, kServer64).data(99)}) {
    const Frame left = outbound(sent).frame;
    const bool is_tcp = sent.view().transport == Transport::tcp;
    const Frame answer = is_tcp ? tcp(kServer, left.source(), kSyn | kAck).ack(1).data(99)
                         : sent.view().transport == Transport::udp
                             ? udp(kServer, left.source()).data(99)
                             : pong(kServer, left.source()).data(99);
    const Frame arrived = inbound(answer).frame;
    for (const size_t quoted : {8, 9, 16, 18, 20, 51, 512}) {
      EXPECT_TRUE(becomes(inbound(error(kFarRouter, left, kExpired4, quoted)),
                          error(embedded(kFarRouter), sent, kExpired6, quoted)))
          << quoted;
      EXPECT_TRUE(becomes_error(outbound(error(kHost, arrived, kExpired6, quoted)), answer,
                                kExpired4, quoted))
          << quoted;
    }
    // This one ends in the middle of TCP's checksum.
    EXPECT_TRUE(
        goes(inbound(error(kFarRouter, left, kExpired4, 17)), embedded(kFarRouter), "fd00::2"));
    EXPECT_TRUE(goes(outbound(error(kHost, arrived, kExpired6, 17)), kPool, address_of(kServer)));
  }
}

TEST_P(Nat64Errors, AreDroppedUnlessTheyQuoteAFlow) {
  const std::string external = map();
  const Frame left = udp(external, kServer);
  const Frame arrived = udp(kServer64, kHost);
  for (const Frame& frame :
       {error(kFarRouter, left, kExpired4, 0), error(kFarRouter, left, kExpired4, 3),
        error(kFarRouter, udp(external, kStranger), kExpired4),
        error(kFarRouter, tcp(external, kServer), kExpired4),
        error(kFarRouter, error(kPool, udp(kServer, external), kExpired4), kExpired4),
        error(kFarRouter, left.data(64).fragment(32, 64), kExpired4)}) {
    EXPECT_TRUE(is_dropped_silently(inbound(frame))) << hex(frame);
  }
  const auto sent_to = [](const Frame& frame, const std::string& destination) {
    return with(frame,
                [&](const View& view) { view.ip<Ipv6>().destination = address(destination).v6(); });
  };
  const Frame native = udp("[2001:db8::c633:6401]:80", kHost);
  for (const Frame& frame :
       {error(kHost, arrived, kExpired6, 0), error(kHost, arrived, kExpired6, 3),
        error(kHost, udp(embedded(kStranger), kHost), kExpired6),
        error(kSibling, udp(kServer64, kSibling), kExpired6),
        error(kHost, error(kServer64, udp(kHost, kServer64), kExpired6), kExpired6),
        sent_to(error(kHost, arrived, kExpired6), embedded(kFarRouter)),
        sent_to(error(kHost, native, kExpired6), address_of(kServer64))}) {
    EXPECT_TRUE(is_dropped_silently(outbound(frame))) << hex(frame);
  }
  EXPECT_EQ(box().usage().flows_v4, 1U);
}

TEST_P(Nat64Errors, FromAnInsideRouterLeaveFromTheFlowsPublicAddress) {
  const Frame sent = udp(kServer, map());
  const Frame arrived = inbound(sent).frame;
  for (const char* router : {"fd00::fe", "fd00:1::1", "fd00:2::1", "fd00:3::1", "2001:db8:f::1"}) {
    EXPECT_TRUE(becomes_error(outbound(error(router, arrived, kExpired6)), sent, kExpired4))
        << router;
  }
}

TEST_P(Nat64Errors, LoseTheOptionsOfBothHeadersAndOnlyTheOuterOnesHop) {
  start(router64(), Traffic::live);
  const std::string external = map();
  const Frame left = with_class(udp(external, kServer), 0x28).ttl(1).ip_options(kRecordRoute);
  EXPECT_TRUE(
      becomes(inbound(error(kFarRouter, left, kExpired4).ip_options(kRecordRoute)),
              error(embedded(kFarRouter), with_class(udp(kHost, kServer64), 0x28).ttl(1), kExpired6)
                  .ttl(63)));
  const Frame arrived = udp(kServer64, kHost).ttl(1).extension(Protocol::hop_by_hop, kPadding);
  const Result& result =
      outbound(error(kHost, arrived, kExpired6).extension(Protocol::hop_by_hop, kPadding));
  ASSERT_TRUE(meets(result, kForward));
  const Frame quoted = udp(kServer, external).ttl(1).id(id_of(result.frame.quote()));
  EXPECT_TRUE(becomes(result, error(kPool, quoted, kExpired4).ttl(63)));
}

TEST_P(Nat64Errors, QuoteAFirstFragmentAsOne) {
  const Frame sent = udp(kHost, kServer64).data(2000);
  const Result& left = outbound(sent.fragment(0, 1232));
  const Result& back = inbound(error(kFarRouter, left.frame, {11, 1}));
  ASSERT_TRUE(goes(back, embedded(kFarRouter), "fd00::2"));
  Frame expected = sent.fragment(0, 1232);
  store(expected.view().payload - 4, Be32::of(back.frame.quote().view().fragment_id));
  EXPECT_TRUE(becomes(back, error(embedded(kFarRouter), expected, {3, 1})));

  const Frame answer = udp(kServer, left.source()).data(2000).id(0xabcd).fragment(0, 1000);
  EXPECT_TRUE(becomes_error(outbound(error(kHost, inbound(answer).frame, {3, 1}, 400)), answer,
                            {11, 1}, 400));
}

TEST_P(Nat64Errors, AreCutToFitEveryIpv6Link) {
  const Frame sent = sized(udp(kHost, kServer64), 1500);
  const Frame left = outbound(sent).frame;
  for (const size_t quoted : {1192, 1193, 1440}) {
    EXPECT_TRUE(becomes(inbound(error(kFarRouter, left, kExpired4, quoted)),
                        error(embedded(kFarRouter), sent, kExpired6, 1192)))
        << quoted;
  }
}

// RFC 4884: the quote is padded to the length that the header states, and the extension follows.
TEST_P(Nat64Errors, LoseTheirExtensions) {
  const Frame sent = udp(kHost, kServer64).data(300);
  const Frame left = outbound(sent).frame;
  EXPECT_TRUE(becomes(inbound(error(kFarRouter, left, {11, 0, 128 / 4 << 16}, 108).data(12)),
                      error(embedded(kFarRouter), sent, kExpired6, 108)));
  const Frame answer = udp(kServer, left.source()).data(300);
  EXPECT_TRUE(becomes_error(
      outbound(error(kHost, inbound(answer).frame, {3, 0, 128 / 8 << 24}, 88).data(12)), answer,
      kExpired4, 88));
}

TEST_P(Nat64Errors, NeitherEndNorRefreshAFlow) {
  const std::string external = map();
  box().wait(290s);
  for (int round = 0; round < 2; ++round) {
    EXPECT_TRUE(meets(inbound(error(kServer, udp(external, kServer), {3, 3})), kForward));
    EXPECT_TRUE(meets(outbound(error(kHost, udp(kServer64, kHost), {1, 4})), kForward));
  }
  box().wait(14s);
  EXPECT_TRUE(meets(inbound(udp(kServer, external)), "unsolicited"));
}

}  // namespace
}  // namespace cuckoowall::test
