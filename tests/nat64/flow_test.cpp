// NAT64's mappings and flows (RFC 6146).

#include <map>
#include <random>

#include "tests/nat64/fixture.h"

namespace cuckoowall::test {
namespace {

using Nat64 = Nat64Test;
ON_ONE_TO_FIVE_WORKERS(Nat64);

TEST_P(Nat64, KeepsOneMappingForEveryDestination) {
  for (const auto make :
       {udp, ping, +[](std::string_view from, std::string_view to) { return tcp(from, to); }}) {
    const Result& first = outbound(make(kHost, kServer64));
    EXPECT_TRUE(
        becomes(outbound(make(kHost, embedded(kStranger))), make(first.source(), kStranger)));
  }
  EXPECT_EQ(box().usage().mappings, 3U);
  EXPECT_EQ(box().usage().flows_nat64, 6U);
  EXPECT_EQ(box().counters().nat64_flows_created, 6U);
}

TEST_P(Nat64, SharesThePoolWithIpv4HostsAndGivesNoPortTwice) {
  std::map<std::string, std::string> owners;
  for (unsigned number = 0; number < 100; ++number) {
    for (const std::string& inside :
         {subscriber(number), subscriber(number, 3), at(host(number), 5000)}) {
      const Result& result = outbound(udp(inside, for_host(inside, kServer)));
      EXPECT_TRUE(owners.emplace(result.source(), inside).second) << inside;
    }
  }
  for (const auto& [external, inside] : owners)
    EXPECT_TRUE(goes(inbound(udp(kServer, external)), for_host(inside, kServer), inside));
  expect_nothing_left(box());
}

TEST_P(Nat64, KeepsAPortsParityAndGivesOutNoneBelow1024) {
  for (const unsigned port : {53, 500, 1023, 1024, 5000, 5001, 65535}) {
    for (const unsigned network : {1, 2}) {
      const uint16_t given = endpoint(map(subscriber(network, 2, port))).port;
      EXPECT_EQ(given % 2U, port % 2);
      EXPECT_GE(given, 1024);
    }
  }
}

TEST_P(Nat64, FiltersAsConfigured) {
  const std::string other_port = at(address_of(kServer), 81);
  for (const std::string mode : {"address-and-port", "address", "endpoint-independent"}) {
    start(bridge64("filtering = " + mode + "\n"));
    const std::string external = map();
    EXPECT_EQ(bool(goes(inbound(udp(other_port, external)), embedded(other_port), kHost)),
              mode != "address-and-port");
    EXPECT_EQ(bool(goes(inbound(udp(kStranger, external)), embedded(kStranger), kHost)),
              mode == "endpoint-independent");
    EXPECT_TRUE(is_dropped_silently(inbound(tcp(kServer, external))));
    EXPECT_TRUE(is_dropped_silently(inbound(udp(kServer, at(kPool, endpoint(external).port ^ 1)))));
    expect_nothing_left(box());
  }
}

TEST_P(Nat64, PassesOnlyTheEchoRepliesThatWereAskedFor) {
  const std::string external = outbound(ping(kHost, kServer64)).source();
  EXPECT_TRUE(is_dropped_silently(inbound(pong(kStranger, external))));
  EXPECT_TRUE(is_dropped_silently(inbound(pong(kServer, at(kPool, endpoint(external).port ^ 1)))));
  EXPECT_TRUE(goes(inbound(pong(kServer, external)), address_of(kServer64), kHost));
}

TEST_P(Nat64, KeepsAnIdleFlowForItsTimeoutAndItsMappingNoLonger) {
  const auto lasts = [&](std::chrono::seconds timeout) {
    box().wait(timeout - 1s);
    EXPECT_EQ(box().usage().mappings, 1U) << timeout.count();
    box().wait(5s);
    EXPECT_EQ(box().usage().mappings, 0U) << timeout.count();
  };
  const std::string external = map();
  box().wait(200s);
  inbound(udp(kServer, external));
  lasts(300s);
  outbound(ping(kHost, kServer64));
  lasts(60s);
  outbound(tcp(kHost, kServer64));
  lasts(240s);

  Connection idle(Side::inside, kHost, kServer64);
  ASSERT_TRUE(idle.open(box()));
  lasts(7440s);
  Connection half_closed(Side::inside, kHost, kServer64);
  ASSERT_TRUE(half_closed.open(box()));
  half_closed.server(box(), kFin | kAck);
  lasts(7440s);
  Connection closed(Side::inside, kHost, kServer64);
  ASSERT_TRUE(closed.open(box()) && closed.talk(box()) && closed.close(box()));
  lasts(240s);
  Connection reset(Side::inside, kHost, kServer64);
  ASSERT_TRUE(reset.open(box()));
  EXPECT_TRUE(goes(reset.client(box(), kRst), reset.client_as_seen(), kServer));
  lasts(240s);
  Connection revived(Side::inside, kHost, kServer64);
  ASSERT_TRUE(revived.open(box()));
  EXPECT_TRUE(goes(revived.server(box(), kRst), kServer64, kHost));
  ASSERT_TRUE(revived.talk(box()));
  lasts(7440s);
}

TEST_P(Nat64, ChecksTcpWindows) {
  const std::string external = outbound(tcp(kHost, kServer64).seq(1000)).source();
  inbound(tcp(kServer, external, kSyn | kAck).seq(5000).ack(1001));
  EXPECT_TRUE(meets(outbound(tcp(kHost, kServer64, kAck).seq(1001).ack(5001)), kForward));
  EXPECT_TRUE(meets(inbound(tcp(kServer, external, kAck).seq(9'000'000).ack(1001)), "tcp_window"));
  EXPECT_TRUE(meets(outbound(tcp(kHost, kServer64, kAck).seq(9'000'000).ack(5001)), "tcp_window"));
  EXPECT_TRUE(meets(outbound(tcp(kHost, embedded(kStranger), kAck)), "tcp_no_flow"));
}

TEST_P(Nat64, OpensSimultaneouslyAfterASilentlyDroppedSyn) {
  const std::string external = outbound(tcp(kHost, embedded(kStranger))).source();
  EXPECT_TRUE(is_dropped_silently(inbound(tcp(kServer, external).seq(5000))));
  box().wait(7s);
  EXPECT_TRUE(box().repeats().empty());
  EXPECT_TRUE(goes(outbound(tcp(kHost, kServer64).seq(1000)), external, kServer));
  EXPECT_TRUE(goes(inbound(tcp(kServer, external).seq(5000)), kServer64, kHost));
  EXPECT_TRUE(
      goes(outbound(tcp(kHost, kServer64, kSyn | kAck).seq(1000).ack(5001)), external, kServer));
  EXPECT_TRUE(
      goes(inbound(tcp(kServer, external, kSyn | kAck).seq(5000).ack(1001)), kServer64, kHost));
}

TEST_P(Nat64, ResetsOrPicksUpALostConnectionAsConfigured) {
  const Frame segment = tcp(kHost, kServer64, kAck).seq(1001).ack(5001);
  start(bridge64("[firewall]\ntcp_midstream = reject\n"));
  const Result& refused = outbound(segment);
  ASSERT_EQ(refused.replies.size(), 1U);
  EXPECT_EQ(refused.replies[0].source(), kServer64);
  EXPECT_EQ(refused.replies[0].destination(), kHost);
  EXPECT_TRUE(refused.replies[0].checksums_are_right());
  start(bridge64(kMidstream));
  const std::string external = outbound(segment).source();
  EXPECT_TRUE(goes(inbound(tcp(kServer, external, kAck).seq(5001).ack(1001)), kServer64, kHost));
}

TEST_P(Nat64, ForwardsAPortToAnIpv6Host) {
  start(bridge64(kWebForward6));
  for (int round = 0; round < 2; ++round) {
    Connection visit(Side::outside, kStranger, kPublicWeb6);
    ASSERT_TRUE(visit.open(box()) && visit.talk(box()));
    EXPECT_EQ(visit.client_as_seen(), embedded(kStranger));
    EXPECT_TRUE(goes(visit.server(box(), kAck), kPublicWeb6, kStranger));
    EXPECT_TRUE(becomes(inbound(udp(kStranger, kPublicWeb6)), udp(embedded(kStranger), kWeb6)));
    EXPECT_EQ(map(kWeb6), kPublicWeb6);
    expect_nothing_left(box());
  }
}

TEST_P(Nat64, ProxiesHandshakesInBothDirections) {
  start(bridge64(kWebForward6 + "syn_proxy = yes\n" + tcp_rule("outbound", 80, "allow") +
                 "syn_proxy = yes\n"));
  for (Connection connection : {Connection(Side::outside, kStranger, kPublicWeb6),
                                Connection(Side::inside, kHost, kServer64)}) {
    const Result& syn = checked(connection.client(box(), kSyn));
    ASSERT_TRUE(meets(syn, "syn_proxy"));
    ASSERT_EQ(syn.replies.size(), 1U);
    EXPECT_TRUE(syn.replies[0].checksums_are_right());
    checked(connection.client(box(), kAck));
    ASSERT_TRUE(connection.has_reached_server());

    // The server is slow, so the box sends the SYN again.
    const size_t before = box().repeats().size();
    box().wait(3s);
    ASSERT_GT(box().repeats().size(), before);
    EXPECT_EQ(box().repeats().back().source(), connection.client_as_seen());
    EXPECT_TRUE(box().repeats().back().checksums_are_right());
    EXPECT_FALSE(shows_alias(box().repeats().back()));

    for (const Frame& frame : pieces_of(checked(connection.server(box(), kSyn | kAck))))
      EXPECT_TRUE(frame.checksums_are_right());
    EXPECT_TRUE(connection.talk(box()) && connection.talk(box()) && connection.close(box()));
    EXPECT_NE(is_ipv6(connection.client_as_seen()), is_ipv6(syn.replies[0].destination()));
  }
}

TEST_P(Nat64, HonoursACookieThoughOtherHostsHaveComeAndGone) {
  start(bridge64(tcp_rule("outbound", 80, "allow") + "syn_proxy = yes\n"));
  Connection slow(Side::inside, kHost, kServer64);
  slow.client(box(), kSyn);
  box().wait(15s);
  for (unsigned network = 1; network < 30; ++network) map(subscriber(network));
  slow.client(box(), kAck);
  EXPECT_TRUE(slow.has_reached_server());
}

TEST_P(Nat64, AnswersOtherProtocolsWithPortUnreachable) {
  start(bridge64("portless = yes\n"));
  for (const uint8_t protocol : {4, 33, 41, 47, 50, 132}) {
    const Frame frame = ip(kHost, kServer64, Protocol{protocol});
    EXPECT_TRUE(earns(outbound(frame), frame, kPortUnreachable6)) << +protocol;
  }
  map();
  EXPECT_TRUE(is_dropped_silently(inbound(ip(kServer, kPool, Protocol{132}))));
}

TEST_P(Nat64, AnswersWithAddressUnreachableWhenNoPortIsLeft) {
  start(bridge64("ports = 2000-2007\n"));
  for (unsigned network = 0; network < 8; ++network) map(subscriber(network));
  const Frame frame = udp(subscriber(8), kServer64);
  const Result& result = outbound(frame);
  EXPECT_TRUE(meets(result, "ports_exhausted"));
  EXPECT_TRUE(earns(result, frame, kAddressUnreachable6));
  expect_nothing_left(box());
}

TEST_P(Nat64, TranslatesForExemptDestinationsToo) {
  start(bridge64("exempt = 198.51.100.0/24\n"));
  const std::string external = map();
  EXPECT_EQ(address_of(external), kPool);
  EXPECT_TRUE(goes(inbound(udp(kServer, external)), kServer64, kHost));
}

TEST_P(Nat64, LogsAndListsTheIpv6Host) {
  const std::string external = map();
  const std::vector<FlowInfo> flows = box().flows();
  ASSERT_EQ(flows.size(), 1U);
  EXPECT_EQ(flows[0].tuple, (Tuple{Protocol::udp, endpoint(kHost), endpoint(kServer)}));
  EXPECT_EQ(flows[0].external, endpoint(external));
  const Pipeline& owner =
      box().cluster().workers()[box().cluster().policy().owner_of(flows[0].tuple)];
  EXPECT_EQ(owner.external_of(flows[0].tuple), endpoint(external));
  box().wait(310s);
  ASSERT_EQ(box().events().size(), 2U);
  for (const Event& event : box().events()) {
    EXPECT_EQ(event.inside, endpoint(kHost));
    EXPECT_EQ(event.external, endpoint(external));
  }
}

// Such a capture shows the servers' packets as they were after translation.
TEST_P(Nat64, FollowsACaptureOfTheInside) {
  start(bridge64(), Traffic::inside_capture);
  const Frame query = udp(kHost, kServer64).data(30);
  EXPECT_EQ(address_of(outbound(query).source()), kPool);
  outbound(ping(kHost, kServer64));
  outbound(tcp(kHost, kServer64));
  for (const Frame& answer :
       {udp(kServer64, kHost).data(30), pong(kServer64, kHost),
        tcp(kServer64, kHost, kSyn | kAck).ack(1), error(embedded(kFarRouter), query, {3, 0})}) {
    EXPECT_TRUE(becomes(inbound(answer), answer));
  }
  for (const Frame& whole : {udp(kServer64, kHost).data(2000), pong(kServer64, kHost).data(2000)}) {
    std::vector<const Result*> results;
    for (const Frame& piece : whole.fragments(1232)) results.push_back(&inbound(piece));
    ASSERT_TRUE(meets(*results[0], kForward) && meets(*results[1], kForward)) << hex(whole);
    EXPECT_TRUE(equals(reassemble({results[0]->frame, results[1]->frame}), whole));
  }
  const Frame full = sized(udp(kServer64, kHost), 1500);
  EXPECT_TRUE(becomes(inbound(full), full));
  EXPECT_TRUE(meets(inbound(udp(embedded(kStranger), kHost)), "unsolicited"));
}

// Hosts come and go in bursts, so that aliases are reused while other hosts still have theirs.
TEST_P(Nat64, GivesNoHostThePacketsOfAnother) {
  std::mt19937 random(GetParam());
  std::map<std::string, std::pair<std::string, Time>> latest;  // by public endpoint
  for (int round = 0; round < 40; ++round) {
    std::vector<Arrival> calls(1 + random() % 80);
    for (Arrival& call : calls) {
      const unsigned network = random() % 60;
      call = {Side::inside, udp(subscriber(network, 2 + random() % 4), kServer64)};
    }
    const auto results = box().burst(calls);
    for (size_t i = 0; i < calls.size(); ++i) {
      ASSERT_TRUE(meets(checked(*results[i]), kForward));
      latest[results[i]->source()] = {calls[i].frame.source(), box().now()};
    }
    for (auto& [external, user] : latest) {
      if (box().now() - user.second > 304s) {
        EXPECT_TRUE(meets(inbound(udp(kServer, external)), "unsolicited"));
      } else if (random() % 4 == 0) {
        EXPECT_TRUE(goes(inbound(udp(kServer, external)), kServer64, user.first));
        user.second = box().now();
      }
    }
    box().wait(140s);
  }
  expect_nothing_left(box());
}

}  // namespace
}  // namespace cuckoowall::test
