// What the screen, the rules and the limits make of NAT64 hosts.

#include <set>

#include "tests/nat64/fixture.h"

namespace cuckoowall::test {
namespace {

using Nat64Screen = Nat64Test;
ON_ONE_TO_FIVE_WORKERS(Nat64Screen);
using Nat64Rules = Nat64Test;
ON_ONE_TO_FIVE_WORKERS(Nat64Rules);
using Nat64Subscribers = Nat64Test;
ON_ONE_TO_FIVE_WORKERS(Nat64Subscribers);

// ---- Addresses that do not belong

TEST_P(Nat64Screen, DropsASourceInThePrefixFromEitherSide) {
  start(bridge64("[firewall]\ninbound = allow\n"));
  map();
  EXPECT_TRUE(is_dropped_silently(outbound(udp(embedded(kPool + ":5000"), kServer64))));
  EXPECT_TRUE(is_dropped_silently(outbound(udp(kServer64, kServer6))));
  EXPECT_TRUE(is_dropped_silently(inbound(udp(kServer64, kHost))));
  EXPECT_TRUE(meets(inbound(udp(kServer6, kHost)), kForward));
}

TEST_P(Nat64Screen, TranslatesOnlyForInsideHosts) {
  map();
  for (const char* source : {"[2001:db8::9]:5000", "[fe80::2]:5000", "[::1]:5000", "[::]:5000",
                             "[ff02::1]:5000", "[::ffff:10.0.0.2]:5000"}) {
    EXPECT_TRUE(is_dropped_silently(outbound(udp(source, kServer64)))) << source;
  }
  EXPECT_TRUE(is_dropped_silently(inbound(udp(kServer6, kServer64))));
  EXPECT_TRUE(is_dropped_silently(inbound(udp(kHost, kServer64))));
  EXPECT_EQ(box().usage().flows_v4 + box().usage().flows_v6, 1U);
}

TEST_P(Nat64Screen, RefusesAnEmbeddedAddressThatIsInsideOrTheBoxsOrNoHosts) {
  start(router64("[firewall]\ninternal = allow\n"), Traffic::live);
  for (const std::string target : {"10.0.0.2", "10.0.0.1", "203.0.113.2", "0.0.0.0", "127.0.0.1",
                                   "169.254.0.1", "224.0.0.1", "255.255.255.255"}) {
    for (const Frame& frame : {udp(kHost, embedded(at(target, 53))), ping(kHost, embedded(target))})
      EXPECT_EQ(box().outbound(frame).verdict, Verdict::drop) << target;
  }
  EXPECT_EQ(box().usage().flows_v4 + box().usage().flows_v6, 0U);
}

TEST_P(Nat64Screen, DropsAnIpv4SourceThatCannotBeOutside) {
  start(bridge64(kFullCone));
  const std::string external = map();
  for (const char* source : {"10.0.0.2:53", "0.0.0.0:53", "127.0.0.1:53", "203.0.113.1:53"})
    EXPECT_TRUE(is_dropped_silently(inbound(udp(source, external)))) << source;
}

TEST_P(Nat64Screen, LetsNoPacketFromTheWirePassForAnAlias) {
  start(bridge64("exempt = 198.51.100.0/24\n[firewall]\ninbound = allow\nmulticast = yes\n"));
  map();
  // The first hosts have the first records, in whichever shard.
  for (uint32_t bits = 0; bits < 3 << 7; ++bits) {
    const std::string alias = at(to_string(Address(Ipv4::of(0xe0000000 | bits))), 5000);
    for (const auto& [side, frame] :
         {std::pair{Side::inside, udp(alias, kServer)},
          {Side::inside, udp(alias, kServer).vlan(1).vlan(2)},
          {Side::inside, error("10.0.0.2", udp(kServer, alias), {3, 3})},
          {Side::outside, udp(kServer, alias)},
          {Side::outside, error(kFarRouter, udp(alias, kServer), {3, 3})}}) {
      EXPECT_TRUE(is_dropped_silently(*box().burst({{side, frame}})[0])) << hex(frame);
    }
  }
}

// ---- Rules

TEST_P(Nat64Rules, SeeTheIpv6HostAndTheIpv4Destination) {
  start(
      bridge64(rule("pair", "outbound", "source = fd00::2\ndestination = 198.51.100.99\n", "drop") +
               rule("list", "outbound", "destination = @bad\n", "drop") +
               "[set bad]\naddresses = 192.0.2.0/24\n" +
               rule("host", "outbound", "source = fd00:0:0:1::/64\n", "drop") +
               rule("ipv4-hosts", "outbound", "source = 0.0.0.0/0\n", "drop") +
               rule("ipv6-servers", "outbound", "destination = ::/0\n", "drop")));
  EXPECT_EQ(outbound(udp(kHost, embedded(kStranger))).rule, "pair");
  EXPECT_EQ(outbound(udp(kHost, embedded("192.0.2.7:80"))).rule, "list");
  EXPECT_EQ(outbound(udp(kNeighbour, kServer64)).rule, "host");
  EXPECT_TRUE(meets(outbound(udp(kSibling, embedded(kStranger))), kForward));
  EXPECT_TRUE(meets(outbound(udp(kHost, kServer64)), kForward));
  EXPECT_EQ(box().usage().flows_v4, 2U);
}

TEST_P(Nat64Rules, SeeAnInboundFlowLikewiseAndLogIt) {
  start(bridge64(kWebForward6 +
                 rule("no", "inbound",
                      "source = 198.51.100.99\ndestination = fd00:0:0:5::5\nlog = yes\n", "drop")));
  EXPECT_TRUE(meets(inbound(tcp(kStranger, kPublicWeb6)), "rule"));
  EXPECT_TRUE(goes(inbound(tcp(kServer, kPublicWeb6)), kServer64, kWeb6));
  const auto matches = events_of(box(), EventKind::rule_match);
  ASSERT_EQ(matches.size(), 1U);
  EXPECT_EQ(matches[0].inside, endpoint(kWeb6));
  EXPECT_EQ(matches[0].remote, endpoint(kStranger));
}

TEST_P(Nat64Rules, MatchAPingAsIcmp) {
  start(bridge64(
      "[firewall]\noutbound = drop\n" +
      rule("ping", "outbound", "protocol = icmp\nicmp_type = echo-request\nsource = fd00::2\n")));
  EXPECT_TRUE(meets(outbound(ping(kHost, kServer64)), kForward));
  EXPECT_TRUE(meets(outbound(ping(kSibling, kServer64)), "default_policy"));
  EXPECT_TRUE(meets(outbound(udp(kHost, kServer64)), "default_policy"));
}

TEST_P(Nat64Rules, MatchAPingAsIcmpv6Too) {
  start(bridge64(rule("ping", "outbound", "protocol = icmpv6\n", "drop")));
  EXPECT_TRUE(meets(outbound(ping(kHost, kServer64)), "rule"));
  EXPECT_TRUE(meets(outbound(udp(kHost, kServer64)), kForward));
}

TEST_P(Nat64Rules, RejectInTheSendersVersion) {
  start(bridge64(kWebForward6 + rule("out", "outbound", "", "reject") +
                 rule("in", "inbound", "", "reject")));
  const Frame datagram = udp(kHost, kServer64).data(30);
  EXPECT_TRUE(earns(outbound(datagram), datagram, kPortUnreachable6));
  EXPECT_TRUE(earns(outbound(ping(kHost, kServer64)), ping(kHost, kServer64), {1, 1}));
  EXPECT_TRUE(earns(inbound(udp(kServer, kPublicWeb6)), udp(kServer, kPublicWeb6), {3, 3}));
  for (const auto& [side, client, server] :
       {std::tuple{Side::inside, kHost, kServer64}, {Side::outside, kServer, kPublicWeb6}}) {
    const Result& result = checked(*box().burst({{side, tcp(client, server).seq(1000)}})[0]);
    ASSERT_EQ(result.replies.size(), 1U);
    const Frame& reset = result.replies[0];
    EXPECT_EQ(reset.source(), server);
    EXPECT_EQ(reset.destination(), client);
    EXPECT_EQ(reset.ip_payload(),
              tcp(server, client, kRst | kAck).ack(1001).window(0).ip_payload());
    EXPECT_EQ(header_at<EthernetHeader>(reset.bytes().data()).destination, kSenderMac);
  }
  EXPECT_EQ(box().usage().hosts, 0U);
}

// ---- Subscribers

TEST_P(Nat64Subscribers, KeepOnePublicAddressForAllTheirHosts) {
  start(bridge64("", kFourAddresses));
  std::set<std::string> used;
  for (unsigned network = 0; network < 40; ++network) {
    const std::string external = address_of(map(subscriber(network)));
    used.insert(external);
    for (unsigned number = 3; number < 6; ++number) {
      EXPECT_EQ(address_of(outbound(tcp(subscriber(network, number), kServer64)).source()),
                external);
      EXPECT_EQ(address_of(outbound(ping(subscriber(network, number), kServer64)).source()),
                external);
    }
  }
  EXPECT_EQ(used.size(), 4U);
}

TEST_P(Nat64Subscribers, AreLimitedAsAWhole) {
  const std::pair<const char*, const char*> limits[] = {
      {"max_ports_per_host = 2\n", "host_port_limit"},
      {"[firewall]\nmax_flows_per_host = 2\n", "host_flow_limit"},
      {"[firewall]\nmax_new_flows_per_host = 2\n", "host_rate_limit"}};
  // Three hosts of one subscriber, and the nearest that is another's.
  const std::pair<int, std::array<const char*, 4>> lengths[] = {
      {48, {"[fd00:0:2::1]:7", "[fd00:0:2:8000::1]:7", "[fd00:0:2:ffff::2]:7", "[fd00:0:3::1]:7"}},
      {56, {"[fd00::1]:7", "[fd00:0:0:80::1]:7", "[fd00:0:0:ff::2]:7", "[fd00:0:0:100::1]:7"}},
      {64, {"[fd00::1]:7", "[fd00::8000:0:0:1]:7", "[fd00::2]:7", "[fd00:0:0:1::1]:7"}},
      {128, {"[fd00::2]:7", "[fd00::2]:8", "[fd00::2]:9", "[fd00::3]:7"}}};
  for (const auto& [limit, reason] : limits) {
    for (const auto& [length, hosts] : lengths) {
      SCOPED_TRACE(limit + std::to_string(length));
      start(nat_rules() + limit + kNat64 + "subscriber_length = " + std::to_string(length) + "\n");
      for (const char* one : {hosts[0], hosts[1]}) inbound(udp(kServer, map(one)));
      EXPECT_TRUE(meets(outbound(udp(hosts[2], kServer64)), reason));
      map(hosts[3]);
    }
  }
}

TEST_P(Nat64Subscribers, GetBlocksThatAreLoggedByPrefix) {
  start(bridge64("port_block = 16\nmax_ports_per_host = 32\n", kFourAddresses));
  std::vector<Endpoint> given;
  for (unsigned number = 1; number <= 32; ++number) {
    given.push_back(endpoint(map(subscriber(7, number))));
    EXPECT_TRUE(
        goes(inbound(udp(kServer, to_string(given.back()))), kServer64, subscriber(7, number)));
  }
  const Frame extra = udp(subscriber(7, 33), kServer64);
  EXPECT_TRUE(earns(outbound(extra), extra, kAddressUnreachable6));
  const std::vector<Event> blocks = box().events();
  ASSERT_EQ(blocks.size(), 2U);
  for (const Event& block : blocks) {
    EXPECT_EQ(block.kind, EventKind::block_start);
    EXPECT_EQ(to_string(block.inside.address), "fd00:0:0:7::");
    EXPECT_EQ(block.inside_length, 64);
    EXPECT_EQ(block.external.address, given[0].address);
    EXPECT_EQ(std::ranges::count_if(given,
                                    [&](const Endpoint& one) {
                                      return one.port >= block.external.port &&
                                             one.port <= block.last_port;
                                    }),
              16);
  }
  std::vector<HostInfo> hosts;
  for (Pipeline& worker : box().cluster().workers()) {
    for (uint64_t cursor = 0;
         worker.scan_hosts(cursor, 64, [&](const HostInfo& one) { hosts.push_back(one); });)
      continue;
  }
  ASSERT_EQ(hosts.size(), 1U);
  EXPECT_EQ(hosts[0].host, prefix("fd00:0:0:7::", 64));
  EXPECT_EQ(hosts[0].ports, 32U);
  EXPECT_EQ(hosts[0].blocks.size(), 2U);
  expect_nothing_left(box());
}

TEST_P(Nat64Subscribers, TakeThePoolThatNamesThem) {
  start(
      bridge64("[pool old]\naddresses = 203.0.113.4\nhosts = 0.0.0.0/0\n"
               "[pool new]\naddresses = 203.0.113.6\nhosts = fd00:0:0:1::/64\n"));
  EXPECT_EQ(address_of(map(kNeighbour)), "203.0.113.6");
  EXPECT_EQ(address_of(map(kHost)), kPool);
  EXPECT_EQ(address_of(outbound(udp(kA, kServer)).source()), "203.0.113.4");
}

}  // namespace
}  // namespace cuckoowall::test
