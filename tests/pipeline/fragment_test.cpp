#include <algorithm>

#include <set>
#include <utility>

#include "tests/pipeline/fixture.h"

namespace cuckoowall::test {
namespace {

ON_EVERY_WORKER_COUNT(Fragments);

// The datagram that comes out when the pieces go in in this order.
Frame send_in_order(Box& box, Side side, const std::vector<Frame>& pieces,
                    const std::vector<size_t>& order) {
  std::vector<Arrival> arrivals;
  arrivals.reserve(order.size());
  for (const size_t index : order) arrivals.push_back({side, pieces[index]});
  std::vector<Frame> out;
  for (const Result* result : box.burst(arrivals)) {
    EXPECT_TRUE(meets(*result, kForward));
    out.push_back(result->frame);
  }
  return reassemble(out);
}

TEST_P(Fragments, PassInEveryOrderBothWays) {
  for (const auto& [client, server] : {std::pair(kA, kServer), std::pair(kA6, kServer6)}) {
    std::vector<size_t> order{0, 1, 2};
    uint16_t id = 0;
    do {
      const Frame query =
          send_in_order(box(), Side::inside, udp(client, server).data(100).fragments(40), order);
      EXPECT_TRUE(query.checksums_are_right());
      Frame reply = udp(server, query.source()).data(100);
      if (client == kA) reply = reply.id(++id);
      const Frame delivered = send_in_order(box(), Side::outside, reply.fragments(40), order);
      EXPECT_EQ(delivered, udp(server, client).data(100));
    } while (std::ranges::next_permutation(order).found);
  }
  EXPECT_EQ(box().usage().held_fragments, 0U);
}

TEST_P(Fragments, HairpinInEveryOrder) {
  start(nat_rules() + "filtering = endpoint-independent\n");
  const std::string a = outbound(udp(kA, kServer)).source();
  const auto pieces = udp(kA, outbound(udp(kB, kServer)).source()).data(100).fragments(40);
  std::vector<size_t> order{0, 1, 2};
  do {
    EXPECT_EQ(send_in_order(box(), Side::inside, pieces, order), udp(a, kB).data(100));
  } while (std::ranges::next_permutation(order).found);
}

TEST_P(Fragments, CarryTheLargestPing) {
  const auto pieces = ping(kA, "198.51.100.1").data(65'507).fragments(552);
  std::vector<size_t> backwards(pieces.size());
  for (size_t i = 0; i < pieces.size(); ++i) backwards[i] = pieces.size() - 1 - i;
  EXPECT_TRUE(send_in_order(box(), Side::inside, pieces, backwards).checksums_are_right());
}

TEST_P(Fragments, TimeOutAloneAndAreFreed) {
  const auto pieces = udp(kServer, outbound(udp(kA, kServer)).source()).data(100).fragments(64);
  const Result& tail = inbound(pieces[1]);
  box().wait(9s);
  EXPECT_TRUE(meets(tail, "held"));
  box().wait(2s);
  EXPECT_TRUE(meets(tail, "fragment_timeout"));
  EXPECT_EQ(box().usage().held_fragments, 0U);
}

TEST_P(Fragments, AreNotHarmedByDuplicates) {
  const auto pieces = udp(kA, kServer).data(100).fragments(40);
  std::vector<Frame> out;
  for (const size_t index : {0, 0, 1, 1, 0, 2}) out.push_back(outbound(pieces[index]).frame);
  EXPECT_EQ(out[0], out[1]);
  EXPECT_EQ(out[2], out[3]);
  EXPECT_TRUE(reassemble({out[4], out[3], out[5]}).checksums_are_right());
}

TEST_P(Fragments, ThatOverlapSpoilTheirDatagram) {
  const Frame whole = udp(kServer, outbound(udp(kA, kServer)).source()).data(100);
  EXPECT_TRUE(meets(inbound(whole.fragment(0, 40)), kForward));
  EXPECT_TRUE(meets(inbound(whole.fragment(32, 40)), "fragment_overlap"));
  EXPECT_TRUE(meets(inbound(whole.fragment(40, 68)), "fragment_overlap"));
  EXPECT_TRUE(meets(inbound(whole.fragment(0, 40)), "fragment_overlap"));

  const Result& early = inbound(whole.id(2).fragment(8, 100));
  inbound(whole.id(2).fragment(0, 40));
  EXPECT_TRUE(meets(early, "fragment_overlap"));

  inbound(whole.id(3).fragment(0, 40));
  inbound(whole.id(3).fragment(80, 28));
  EXPECT_TRUE(meets(inbound(whole.data(100).id(3).fragment(112, 8)), "fragment_overlap"))
      << "past the end";
}

TEST_P(Fragments, CannotChangeTheirPortsByASecondFirst) {
  outbound(udp(kA, kServer).data(100).fragment(0, 40));
  EXPECT_TRUE(
      meets(outbound(udp(kA, "198.51.100.1:25").data(100).fragment(0, 40)), "fragment_overlap"));
}

TEST_P(Fragments, MayNotHideTheTransportHeader) {
  EXPECT_TRUE(meets(outbound(tcp(kA, kServer).data(40).fragment(0, 8)), "fragment_tiny"));
  EXPECT_TRUE(meets(outbound(tcp(kA, kServer).scale(1).scale(1).data(40).fragment(0, 24)),
                    "fragment_tiny"));
  const Frame padded = udp(kA6, kServer6)
                           .data(40)
                           .extension(Protocol::destination_options, {0, 0, 1, 4, 0, 0, 0, 0});
  EXPECT_TRUE(meets(outbound(padded.fragment(0, 8)), "fragment_tiny"));
  EXPECT_TRUE(meets(outbound(padded.fragment(0, 16)), kForward));
  EXPECT_TRUE(meets(outbound(padded.fragment(16, 99)), kForward));
}

TEST_P(Fragments, ShareTheRefusalOfTheFirst) {
  const auto pieces = udp(kStranger, outbound(udp(kA, kServer)).source()).data(100).fragments(40);
  const Result& early = inbound(pieces[2]);
  EXPECT_TRUE(meets(inbound(pieces[0]), "unsolicited"));
  EXPECT_TRUE(meets(inbound(pieces[1]), "unsolicited"));
  EXPECT_TRUE(meets(early, "unsolicited"));
}

TEST_P(Fragments, OfAnotherProtocolDoNotJoin) {
  outbound(udp(kA, kServer).data(100).fragment(0, 40));
  EXPECT_TRUE(meets(outbound(tcp(kA, kServer).data(88).fragment(40, 68)), "held"));
}

TEST_P(Fragments, OfTwoHostsGetDifferentIdentifiers) {
  const auto id_for = [&](const std::string& client) {
    return outbound(udp(client, kServer).data(100).fragment(0, 40)).frame.view().fragment_id;
  };
  EXPECT_NE(id_for(kA), id_for(kB));
}

TEST_P(Fragments, GetIdentifiersThatNeitherRepeatNorCount) {
  std::set<uint16_t> identifiers;
  std::set<uint16_t> steps;
  uint16_t last = 0;
  for (unsigned n = 0; n < 500; ++n) {
    const auto pieces = udp(at(host(n % 7), 5000), kServer).data(64).id(n / 7).fragments(48);
    const uint16_t identifier = outbound(pieces[0]).frame.view().fragment_id;
    EXPECT_EQ(outbound(pieces[1]).frame.view().fragment_id, identifier);
    identifiers.insert(identifier);
    steps.insert(identifier - std::exchange(last, identifier));
  }
  EXPECT_EQ(identifiers.size(), 500U);
  EXPECT_GT(steps.size(), 480U);
}

TEST_P(Fragments, OfATcpSegmentCountInFull) {
  const std::string external = connect(kA, kServer);
  const auto pieces = tcp(kA, kServer, kAck).seq(1001).ack(5001).data(100).fragments(48);
  send_in_order(box(), Side::inside, pieces, {2, 0, 1});
  EXPECT_TRUE(meets(inbound(tcp(kServer, external, kAck).seq(5001).ack(1102)), "tcp_ack"));
  EXPECT_TRUE(meets(inbound(tcp(kServer, external, kAck).seq(5001).ack(1101)), kForward));
}

}  // namespace
}  // namespace cuckoowall::test
