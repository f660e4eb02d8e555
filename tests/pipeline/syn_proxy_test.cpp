// The SYN proxy, as dialogues between a client, the box and a server.

#include <map>

#include "tests/pipeline/fixture.h"

namespace cuckoowall::test {
namespace {

using Octets = std::vector<uint8_t>;

constexpr std::string_view kTaken = "syn_proxy";
constexpr uint8_t kMss = 2, kScale = 3, kSackPermitted = 4, kSack = 5, kTimestamps = 8;

// TCP options by their kind, each with its numbers.
using Options = std::map<uint8_t, std::vector<uint32_t>>;

size_t width_of(uint8_t kind) { return kind == kScale ? 1 : kind == kMss ? 2 : 4; }

Frame with(const Frame& frame, const Options& options) {
  Octets bytes;
  for (const auto& [kind, numbers] : options) {
    bytes.push_back(kind);
    bytes.push_back(2 + numbers.size() * width_of(kind));
    for (const uint32_t number : numbers) {
      for (size_t byte = width_of(kind); byte-- != 0;) bytes.push_back(number >> 8 * byte);
    }
  }
  bytes.resize((bytes.size() + 3) / 4 * 4, 1);
  return frame.options(bytes);
}

Options options_in(const Frame& frame) {
  const Octets bytes = frame.ip_payload();
  Options options;
  for (size_t at = sizeof(TcpHeader); at < frame.view().tcp().size();) {
    const uint8_t kind = bytes[at++];
    if (kind <= 1) continue;
    const size_t end = at - 1 + bytes[at];
    std::vector<uint32_t>& numbers = options[kind];
    for (++at; at < end;) {
      uint32_t& number = numbers.emplace_back();
      for (size_t byte = 0; byte < width_of(kind); ++byte) number = number << 8 | bytes[at++];
    }
  }
  return options;
}

uint16_t window_of(const Frame& frame) { return frame.view().tcp().window.value(); }

// The frame has the endpoints, flags and numbers of `expected`, and right checksums.
testing::AssertionResult is_like(const Frame& frame, const Frame& expected) {
  const auto describe = [](const Frame& one) {
    return one.source() + " > " + one.destination() + " flags " + std::to_string(flags_of(one)) +
           " seq " + std::to_string(sequence_of(one)) + " ack " +
           std::to_string(one.view().tcp().acknowledgement.value());
  };
  if (describe(frame) == describe(expected) && frame.checksums_are_right())
    return testing::AssertionSuccess();
  return testing::AssertionFailure() << describe(frame) << ", not " << describe(expected);
}

const Options kClientOffer{
    {kMss, {1412}}, {kScale, {9}}, {kSackPermitted, {}}, {kTimestamps, {100, 0}}};
const Options kServerOffer{
    {kMss, {1460}}, {kScale, {10}}, {kSackPermitted, {}}, {kTimestamps, {70'000, 101}}};

Options without(Options options, uint8_t kind) {
  options.erase(kind);
  return options;
}

std::string proxy_rules() { return nat_rules() + kWebForward + "syn_proxy = yes\n"; }

// The client starts at 1000 and the server at 5000.
class Proxy : public BoxTest {
 protected:
  void SetUp() override { start(proxy_rules()); }

  static Frame client(uint8_t flags) { return tcp(kStranger, kPublicWeb, flags).seq(1001); }
  static Frame server(uint8_t flags) { return tcp(kWeb, kStranger, flags).seq(5001).ack(1001); }
  static Frame to_server(uint8_t flags) { return tcp(kStranger, kWeb, flags).seq(1001); }
  static Frame to_client(uint8_t flags) { return tcp(kPublicWeb, kStranger, flags).ack(1001); }

  // The three steps of the handshake. The first two give what the box sends in return.
  Frame send_syn(const Options& offer = {}) {
    const Result& result = inbound(with(client(kSyn).seq(1000), offer));
    EXPECT_TRUE(meets(result, kTaken));
    const Frame& answer = result.replies.at(0);
    cookie_ = sequence_of(answer);
    ack_ = client(kAck).ack(cookie_ + 1).window(100);
    if (offer.contains(kTimestamps)) {
      stamp_ = options_in(answer).at(kTimestamps)[0];
      ack_ = with(ack_, {{kTimestamps, {101, stamp_}}});
    }
    return answer;
  }
  Frame send_ack() {
    const Result& result = inbound(ack_);
    EXPECT_TRUE(meets(result, kTaken));
    return result.replies.at(0);
  }
  const Result& send_syn_ack(const Options& offer = {}) {
    return outbound(with(server(kSyn | kAck).seq(5000).window(64'000), offer));
  }

  void shake_hands(const Options& client_offer = {}, const Options& server_offer = {}) {
    start(proxy_rules());
    send_syn(client_offer);
    send_ack();
    EXPECT_TRUE(meets(send_syn_ack(server_offer), kForward));
  }

  uint32_t cookie_ = 0;
  uint32_t stamp_ = 0;  // the timestamp that came with the cookie
  Frame ack_;
};
INSTANTIATE_TEST_SUITE_P(Workers, Proxy, worker_counts({1, 2, 3, 5}));

TEST_P(Proxy, CompletesBothHandshakesWithEveryOption) {
  const Frame answer = send_syn(kClientOffer);
  EXPECT_TRUE(is_like(answer, to_client(kSyn | kAck).seq(cookie_)));
  EXPECT_EQ(window_of(answer), 0);
  EXPECT_EQ(
      options_in(answer),
      (Options{{kMss, {1460}}, {kScale, {7}}, {kSackPermitted, {}}, {kTimestamps, {stamp_, 100}}}));

  const Frame call = send_ack();
  EXPECT_TRUE(is_like(call, to_server(kSyn).seq(1000)));
  EXPECT_EQ(window_of(call), 100 << 9);
  EXPECT_EQ(
      options_in(call),
      (Options{{kMss, {1412}}, {kScale, {9}}, {kSackPermitted, {}}, {kTimestamps, {101, 0}}}));

  const Result& opened = send_syn_ack(kServerOffer);
  EXPECT_TRUE(meets(opened, kForward));
  EXPECT_TRUE(is_like(opened.frame, to_client(kAck).seq(cookie_ + 1)));
  EXPECT_EQ(window_of(opened.frame), 64'000 >> 7);
  EXPECT_EQ(options_in(opened.frame), (Options{{kTimestamps, {stamp_, 101}}}));
  EXPECT_TRUE(is_like(opened.replies.at(0), to_server(kAck).ack(5001)));
  EXPECT_EQ(options_in(opened.replies.at(0)), (Options{{kTimestamps, {101, 70'000}}}));
}

TEST_P(Proxy, ShiftsTheServersNumbersInHeadersSackBlocksAndTimestamps) {
  shake_hands(kClientOffer, kServerOffer);
  const Frame down =
      outbound(with(server(kAck).window(50), {{kSack, {1011, 1021}}, {kTimestamps, {70'005, 101}}})
                   .data(900))
          .frame;
  EXPECT_TRUE(is_like(down, to_client(kAck).seq(cookie_ + 1)));
  EXPECT_EQ(window_of(down), 50 << (10 - 7));
  EXPECT_EQ(options_in(down), (Options{{kSack, {1011, 1021}}, {kTimestamps, {stamp_ + 5, 101}}}));

  const Options heard{{kSack, {cookie_ + 201, cookie_ + 301, cookie_ + 501, cookie_ + 901}},
                      {kTimestamps, {102, stamp_ + 5}}};
  const Frame up = inbound(with(client(kAck).ack(cookie_ + 101).window(100), heard)).frame;
  EXPECT_TRUE(is_like(up, to_server(kAck).ack(5101)));
  EXPECT_EQ(window_of(up), 100);
  EXPECT_EQ(options_in(up),
            (Options{{kSack, {5201, 5301, 5501, 5901}}, {kTimestamps, {102, 70'005}}}));
  EXPECT_TRUE(meets(inbound(client(kAck).ack(cookie_ + 2000)), "tcp_ack"));
}

TEST_P(Proxy, OffersNeitherEndAnOptionThatTheClientLacks) {
  for (const uint8_t kind : {kScale, kSackPermitted, kTimestamps}) {
    start(proxy_rules());
    for (const Frame& frame : {send_syn(without(kClientOffer, kind)), send_ack()}) {
      EXPECT_EQ(options_in(frame).size(), 3U);
      EXPECT_FALSE(options_in(frame).contains(kind));
    }
    EXPECT_EQ(window_of(send_syn_ack(without(kServerOffer, kind)).frame),
              kind == kScale ? 64'000 : 500);
  }
}

TEST_P(Proxy, RoundsTheMssDownForAClientWithoutTimestamps) {
  for (const auto& [offered, given] :
       {std::pair(1412U, 1400U), {1460, 1460}, {9000, 8960}, {1219, 536}}) {
    start(proxy_rules());
    send_syn({{kMss, {offered}}});
    EXPECT_EQ(options_in(send_ack()), (Options{{kMss, {given}}}));
  }
  start(proxy_rules());
  send_syn();
  EXPECT_EQ(options_in(send_ack()), (Options{{kMss, {536}}}));
}

TEST_P(Proxy, AnnouncesNoMoreThanTheClampOrTheServersKnownMss) {
  shake_hands(kClientOffer, {{kMss, {1300}}});
  EXPECT_EQ(options_in(inbound(tcp(kServer, kPublicWeb)).replies.at(0)), (Options{{kMss, {1300}}}));
  start(proxy_rules() + "[firewall]\ntcp_mtu = 1400\n");
  for (const Frame& frame : {send_syn(kClientOffer), send_ack()})
    EXPECT_EQ(options_in(frame).at(kMss).at(0), 1360U);
}

TEST_P(Proxy, RemovesFromTheClientsSegmentsWhatTheServerLacks) {
  for (const auto& [offer, used] : {std::pair(kSackPermitted, kSack), {kTimestamps, kTimestamps}}) {
    shake_hands(kClientOffer, without(kServerOffer, offer));
    const Result& up = inbound(with(ack_, {{kSack, {cookie_ + 11, cookie_ + 21}}}));
    EXPECT_TRUE(goes(up, kStranger, kWeb));
    EXPECT_EQ(options_in(up.frame),
              without({{kSack, {5011, 5021}}, {kTimestamps, {101, 70'000}}}, used));
  }
}

TEST_P(Proxy, ConvertsWindowsForAServerThatDoesNotScale) {
  shake_hands(kClientOffer, without(kServerOffer, kScale));
  EXPECT_EQ(window_of(inbound(ack_).frame), 100 << 9);
  EXPECT_EQ(window_of(inbound(ack_.window(1000)).frame), 0xffff);
  for (const auto& [sent, seen] : {std::pair(12'800, 100), {5, 1}, {0, 0}}) {
    EXPECT_EQ(window_of(outbound(server(kAck).window(sent)).frame), seen);
  }
}

TEST_P(Proxy, KeepsNothingOfAFloodAndLetsARealClientThrough) {
  for (unsigned port = 1; port <= 500; ++port) {
    const Result& syn = inbound(tcp(at("192.0.2.1", port), kPublicWeb));
    ASSERT_TRUE(meets(syn, kTaken));
    ASSERT_EQ(syn.replies.size(), 1U);
  }
  EXPECT_EQ(box().counters().flows_created + box().usage().hosts, 0U);
  box().wait(2s);
  EXPECT_TRUE(box().repeats().empty());
  Connection connection(Side::outside, kStranger, kPublicWeb);
  EXPECT_TRUE(connection.open(box()) && connection.talk(box()) && connection.close(box()));
}

TEST_P(Proxy, RefusesACookieThatIsChangedOrIsAnotherConnections) {
  send_syn();
  std::vector<Frame> wrong{ack_.seq(1002), ack_.flip(51), client(kRst | kAck).ack(cookie_ + 1),
                           tcp("198.51.100.99:4445", kPublicWeb, kAck).seq(1001).ack(cookie_ + 1),
                           tcp("198.51.100.98:4444", kPublicWeb, kAck).seq(1001).ack(cookie_ + 1)};
  for (unsigned bit = 0; bit < 32; ++bit) wrong.push_back(ack_.ack((cookie_ ^ 1U << bit) + 1));
  for (const Frame& frame : wrong) EXPECT_TRUE(meets(inbound(frame), "unsolicited"));
  EXPECT_EQ(box().counters().replies_sent, 1U);
  send_ack();
}

TEST_P(Proxy, HonoursACookieFor32SecondsAndNotFor64) {
  for (const auto phase : {0s, 31s, 40s}) {
    for (const auto age : {32s, 64s, 128s}) {
      start(proxy_rules()).wait(phase);
      send_syn();
      box().wait(age);
      EXPECT_TRUE(meets(inbound(ack_), age == 32s ? kTaken : "unsolicited"));
    }
  }
}

TEST_P(Proxy, DoesNotReopenAClosedConnectionForACopyOfItsAck) {
  shake_hands();
  outbound(server(kRst));
  EXPECT_TRUE(inbound(ack_).replies.empty());
  EXPECT_EQ(box().counters().flows_created, 1U);
}

TEST_P(Proxy, TakesAWindowProbeInPlaceOfALostAck) {
  send_syn();
  ack_ = ack_.seq(1000);
  EXPECT_TRUE(is_like(send_ack(), to_server(kSyn).seq(1000)));
}

TEST_P(Proxy, CallsASilentServerAgainEachSecondSixTimes) {
  send_syn(kClientOffer);
  const Frame call = send_ack();
  box().wait(999ms);
  EXPECT_TRUE(box().repeats().empty());
  for (size_t second = 1; second <= 10; ++second) {
    box().wait(1s);
    EXPECT_EQ(box().repeats(), std::vector(std::min<size_t>(second, 6), call));
  }
  EXPECT_EQ(send_ack(), call);  // and whenever the client probes
}

TEST_P(Proxy, StopsCallingOnceEitherEndHasSpokenOrTheFlowIsRevoked) {
  for (int way = 0; way < 4; ++way) {
    start(proxy_rules());
    send_syn();
    send_ack();
    if (way == 0) send_syn_ack();
    if (way == 1) outbound(server(kRst | kAck).seq(0));
    if (way == 2) inbound(client(kRst));
    if (way == 3) box().reload(nat_rules());
    box().wait(1s);
    EXPECT_TRUE(box().repeats().empty()) << way;
  }
}

TEST_P(Proxy, AnswersARepeatedSynAckAgain) {
  shake_hands(kClientOffer, kServerOffer);
  const Result& again = send_syn_ack(kServerOffer);
  EXPECT_TRUE(is_like(again.frame, to_client(kAck).seq(cookie_ + 1)));
  EXPECT_TRUE(is_like(again.replies.at(0), to_server(kAck).ack(5001)));
}

TEST_P(Proxy, ResetsTheClientAtItsNextNumberIfTheServerRefuses) {
  send_syn();
  send_ack();
  EXPECT_TRUE(meets(outbound(server(kRst | kAck).seq(0).ack(77)), "tcp_ack"));
  const Result& reset = outbound(server(kRst | kAck).seq(0));
  EXPECT_TRUE(meets(reset, kForward));
  EXPECT_TRUE(is_like(reset.frame, to_client(kRst | kAck).seq(cookie_ + 1)));
}

TEST_P(Proxy, ClearsAnOlderConnectionThatTheServerStillHas) {
  send_syn();
  send_ack();
  const Result& challenge = outbound(server(kAck).ack(424'242));
  EXPECT_TRUE(meets(challenge, kTaken));
  EXPECT_TRUE(is_like(challenge.replies.at(0), to_server(kRst).seq(424'242)));
  EXPECT_TRUE(meets(send_syn_ack(), kForward));
}

TEST_P(Proxy, ServesTheSameEndpointsAgainAfterACloseOrAClientsRestart) {
  for (uint32_t round = 0; round < 4; ++round) {
    Connection connection(Side::outside, kStranger, kPublicWeb, round * 900'000'000);
    EXPECT_TRUE(connection.open(box()) && connection.talk(box())) << round;
    EXPECT_EQ(connection.is_proxied(),
              round != 2);  // a SYN on a live flow is the server's to judge
    if (round != 1) {
      EXPECT_TRUE(connection.close(box()));
    }
  }
  EXPECT_EQ(box().usage().flows_v4, 1U);
}

TEST_P(Proxy, GivesEachEndItsOwnNumbersInAQuotedSegment) {
  shake_hands();
  const Frame down = outbound(server(kAck).data(1000)).frame;
  for (const size_t quoted : {8, 1020}) {
    const Result& error = inbound(icmp_error("192.0.2.9", down, {3, 4, 576, quoted}));
    EXPECT_TRUE(goes(error, "192.0.2.9", "10.0.0.5"));
    EXPECT_EQ(load<Be32>(&error.frame.bytes().at(14 + 20 + 8 + 20 + 4)).value(), 5001U);
  }
  const Result& error = outbound(icmp_error("10.0.0.9", inbound(ack_.data(100)).frame));
  EXPECT_TRUE(goes(error, "203.0.113.1", "198.51.100.99"));
  EXPECT_EQ(sequence_of(error.frame.quote()), 1001U);
}

TEST_P(Proxy, AdjustsAFragmentedSegment) {
  shake_hands();
  std::vector<Frame> pieces;
  for (const Frame& piece : server(kAck).data(90).fragments(48))
    pieces.push_back(outbound(piece).frame);
  EXPECT_TRUE(is_like(reassemble(pieces), to_client(kAck).seq(cookie_ + 1)));
  EXPECT_TRUE(is_like(inbound(ack_.ack(cookie_ + 91)).frame, to_server(kAck).ack(5091)));
}

TEST_P(Proxy, GuardsRulesInBothDirectionsAndVersionsAcrossAReloadAndARestart) {
  const auto rules = [](const std::string& key) {
    return nat_rules() + kMailStatic + tcp_rule("outbound", 80, "allow") + key +
           tcp_rule("inbound", 25, "allow") + key;
  };
  const std::string guarded = rules("syn_proxy = yes\n");
  for (Connection connection :
       {Connection(Side::inside, kA, kServer), Connection(Side::inside, kA6, kServer6),
        Connection(Side::outside, kStranger, "203.0.113.30:25"),
        Connection(Side::outside, kServer6, "[fd00::2]:25")}) {
    EXPECT_TRUE(meets(connection.client(start(guarded), kSyn), kTaken));
    EXPECT_EQ(box().usage().mappings + box().counters().flows_created, 0U);
    box().reload(guarded);
    ASSERT_TRUE(connection.open(box()) && connection.talk(box()));
    EXPECT_FALSE(connection.client_as_seen().starts_with("10."));
    EXPECT_TRUE(box().flows().at(0).splice);
    box().reload(rules(""));
    EXPECT_TRUE(connection.talk(box()));
    restart(rules(""));
    EXPECT_TRUE(connection.talk(box()) && connection.close(box()));
  }
}

TEST_P(Proxy, AnswersNoSynAndHonoursNoCookieThatARuleRefuses) {
  send_syn();
  box().reload(proxy_rules() + tcp_rule("inbound", 8443, "drop"));
  EXPECT_TRUE(meets(inbound(ack_), "rule"));
  EXPECT_TRUE(meets(inbound(client(kSyn)), "rule"));
  EXPECT_EQ(box().counters().replies_sent, 1U);
}

TEST_P(Proxy, LeavesHairpinsAlone) {
  EXPECT_EQ(outbound(tcp(kA, kPublicWeb)).destination(), kWeb);
  EXPECT_EQ(box().counters().replies_sent, 0U);
}

}  // namespace
}  // namespace cuckoowall::test
