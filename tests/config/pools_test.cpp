// Pools and forwards that follow the outside addresses, whether the file gives those or Linux does.

#include "tests/config/routing.h"

namespace cuckoowall {
namespace {

// The other keys start on line 3.
std::string pool(std::string_view name, std::string_view addresses, std::string_view keys = "") {
  return fmt::format("[pool {}]\naddresses = {}\n{}\n", name, addresses, keys);
}

std::string second_uplink() {
  return interface("dsl", Side::outside, "198.51.100.2/24, 198.51.100.3/24");
}

TEST(Pools, ComeInFileOrderBeforeThatOfNat) {
  const Config config =
      valid(with_router("[nat]\npool = 192.0.2.9\nmax_ports_per_host = 100\n" +
                        pool("a", "192.0.2.0/30", "hosts = 10.0.0.0/25\ninterface = outside") +
                        pool("b", "192.0.2.4", "hosts = all\nmax_ports_per_host = 7") +
                        pool("c", "192.0.2.5", "max_ports_per_host = none")));
  EXPECT_THAT(pools_of(config), ElementsAre("a 192.0.2.0/30 outside", "b 192.0.2.4 any",
                                            "c 192.0.2.5 any", "nat 192.0.2.9 any"));
  const std::vector<AddressPool>& pools = config.nat->pools;
  EXPECT_EQ(format_addresses(pools[0].hosts), "10.0.0.0/25");
  EXPECT_TRUE(pools[1].hosts.empty());
  EXPECT_EQ(pools[0].max_ports_per_host, 100U);
  EXPECT_EQ(pools[1].max_ports_per_host, 7U);
  EXPECT_EQ(pools[2].max_ports_per_host, std::nullopt);
  EXPECT_FALSE(config.nat->has_default_pool);
}

TEST(Pools, ByDefaultAreOneForEachUplink) {
  EXPECT_THAT(pools_of(valid(with_router("[nat]"))), ElementsAre("nat 203.0.113.2 any"));
  EXPECT_THAT(pools_of(valid(with_router("[nat]\n" + second_uplink()))),
              ElementsAre("nat 203.0.113.2 outside", "nat 198.51.100.2 dsl"));
  EXPECT_THAT(pools_of(valid(with_router(pool("a", "203.0.113.2") + second_uplink()))),
              ElementsAre("a 203.0.113.2 any", "nat 198.51.100.2 dsl"));
}

TEST(Pools, MistakesGiveOneErrorWithItsCause) {
  std::string crowd;
  for (int i = 0; i <= 256; ++i)
    crowd += pool(std::to_string(i), fmt::format("198.18.{}.{}", i / 256, i % 256));
  expect_errors({
      {with_router("[pool a]"), 1, "needs 'addresses = ...'"},
      {with_router(pool("a", "192.0.2.0/30") + pool("b", "192.0.2.2/31")), 5,
       "192.0.2.2 is also in [pool a]"},
      {with_router(pool("a", "192.0.2.1") + "[nat]\npool = 192.0.2.1"), 5, "also in [pool a]"},
      {with_router(pool("a", "10.0.10.9")), 2, "in the inside networks"},
      {with_router(pool("a", "198.51.100.1") + second_uplink() + "gateway = 198.51.100.1"), 2,
       "the outside gateway's"},
      {with_router(pool("a", "192.0.2.1", "interface = dmz")), 3, "is an inside interface"},
      {with_router(pool("a", "192.0.2.1", "interface = wan")), 3, "did you mean outside?"},
      {with_router(pool("a", "192.0.2.1", "filtering = address")), 3, "it belongs in [nat]"},
      {with_router(pool("a", "192.0.2.1", "boxes = 1")), 3, "unknown key"},
      {with_router(pool("a", "198.18.0.0/16") + pool("b", "192.0.2.1")), 5,
       "in all pools together"},
      {with_router(pool("a", "192.0.2.1") +
                   "[static s]\nexternal = 192.0.2.1\ninternal = 10.0.0.5"),
       5, "in the NAT's pool"},
      {with_router(crowd), 769, "limit of 256 [pool] sections"},
  });
}

TEST(Pools, ThatServeNobodyAndHostsWithNoneAreAWarning) {
  const std::string staff = "hosts = 10.0.0.0/24";
  expect_warnings({
      {with_router(pool("a", "203.0.113.2", staff)), 1, "the hosts '10.0.10.0/24' fit no pool"},
      {with_router(pool("a", "192.0.2.1", "hosts = 172.16.0.0/12")), 1,
       "no IPv4 address of the inside"},
      {with_router(pool("a", "192.0.2.1") + pool("b", "192.0.2.2", staff)), 4,
       "[pool b] can never be chosen: each of its hosts fits [pool a]"},
      {with_router(pool("a", "192.0.2.1", "hosts = 10.0.0.0/8") + "[nat]\npool = 192.0.2.2"), 5,
       "[nat] pool can never be chosen"},
      {with_router(pool("a", "192.0.2.1", "max_ports_per_host = 64K")), 3,
       "more than the 64512 ports"},
  });
  expect_no_messages(with_router(pool("a", "192.0.2.1", staff) + pool("b", "192.0.2.2", staff)));
  expect_no_messages(with_router(pool("a", "192.0.2.1", "interface = dsl") +
                                 pool("b", "192.0.2.2", staff) + second_uplink()));
}

TEST(Forwards, WithNoAddressTakeTheFirstOfEachUplink) {
  EXPECT_THAT(
      forwards_of(valid(
          with_router("[nat]\n" + second_uplink() + tcp_forward("web", ":443", "10.0.10.5:8443")))),
      ElementsAre("web 203.0.113.2:443 10.0.10.5:8443", "web 198.51.100.2:443 10.0.10.5:8443"));
}

TEST(Forwards, WithNoAddressYieldToThoseWithOneAndToStatics) {
  const Config config =
      valid(with_router("[nat]\npool = 192.0.2.1\n" + second_uplink() +
                        tcp_forward("all", ":80-89", "10.0.0.5:1080-1089") +
                        tcp_forward("one", "203.0.113.2:85", "10.0.0.6:85") +
                        "[static s]\nexternal = 198.51.100.2\ninternal = 10.0.0.7"));
  EXPECT_THAT(forwards_of(config), ElementsAre("one 203.0.113.2:85 10.0.0.6:85",
                                               "all 203.0.113.2:80-84 10.0.0.5:1080-1084",
                                               "all 203.0.113.2:86-89 10.0.0.5:1086-1089"));
}

TEST(Forwards, WithNoAddressAreCheckedLikeOthers) {
  const std::string web = tcp_forward("web", ":443", "10.0.0.5:443");
  expect_errors({
      {with_router(web + tcp_forward("b", ":440-449", "10.0.0.6:440-449") + "[nat]"), 7,
       "overlaps [forward web]"},
      {with_router(tcp_forward("web", ":443", "10.7.0.5:443") + "[nat]"), 4,
       "not in any inside interface's networks"},
      {with_router(tcp_forward("web", ":443", ":443") + "[nat]"), 4, "needs an address and a port"},
      {with_inside(web + "[nat]\npool = 192.0.2.1"), 3, "no outside interface has an IPv4 address"},
  });
}

class KernelAddresses : public testing::Test {
 protected:
  static KernelAddress on(std::optional<InterfaceId> id, std::string_view prefix,
                          std::optional<Mac> mac = {}) {
    return {id, parse_prefix(prefix), mac};
  }

  Config with(const std::vector<KernelAddress>& addresses,
              const std::vector<Ipv4>& lingering = {}) const {
    return with_kernel_addresses(file_, addresses, lingering);
  }

  static constexpr InterfaceId kLab = nth_interface(Side::inside, 1);
  const std::string text_ =
      "[inside]\nkernel = lan0\naddress = 10.0.0.1/24\nnetworks = 10.0.0.0/16\n[outside]\nkernel = "
      "wan0\naddress = kernel\n" +
      interface("lab", Side::inside, "kernel") + "kernel = lab0\n" +
      pool("listed", "192.0.2.9", "hosts = 10.0.0.9") +
      tcp_forward("web", ":443", "172.16.0.5:443");
  const Config file_ = valid(text_);
};

TEST_F(KernelAddresses, AreNotNeededToLoadTheFile) {
  expect_no_messages(text_);
  EXPECT_THAT(pools_of(with({})), ElementsAre("listed 192.0.2.9 any"));
  EXPECT_THAT(forwards_of(with({})), IsEmpty());
  EXPECT_EQ(with({}).interfaces, file_.interfaces);
}

TEST_F(KernelAddresses, ReachThePoolTheForwardsAndTheNetworks) {
  const Config config =
      with({on(kOutside, "2001:db8::2/64"), on(kOutside, "203.0.113.7/24"),
            on(kOutside, "203.0.113.8/32"), on(kLab, "172.16.0.1/24"), on(kLab, "fe80::1/64")});
  EXPECT_THAT(pools_of(config), ElementsAre("listed 192.0.2.9 any", "nat 203.0.113.7 any"));
  EXPECT_THAT(forwards_of(config), ElementsAre("web 203.0.113.7:443 172.16.0.5:443",
                                               "web 203.0.113.8:443 172.16.0.5:443"));
  EXPECT_EQ(format_addresses(config.networks), "10.0.0.0/16, 172.16.0.0/24");
  EXPECT_THAT(settings_needing_restart(config, file_), IsEmpty());
  EXPECT_EQ(print_config(config), print_config(file_));
}

TEST_F(KernelAddresses, ThatLingerStayPublicButAreInNoPool) {
  const Config config =
      with({on(kOutside, "203.0.113.7/24")},
           {ip("203.0.113.6").v4(), ip("203.0.113.7").v4(), ip("10.0.0.77").v4()});
  EXPECT_THAT(config.nat->pool,
              ElementsAre(ip("192.0.2.9").v4(), ip("203.0.113.7").v4(), ip("203.0.113.6").v4()));
  EXPECT_THAT(pools_of(config), ElementsAre("listed 192.0.2.9 any", "nat 203.0.113.7 any"));
  EXPECT_THAT(forwards_of(config),
              ElementsAre(HasSubstr("203.0.113.7:443"), HasSubstr("203.0.113.6:443")));
}

TEST_F(KernelAddresses, NeverChangeAListedPool) {
  const std::vector addresses{on(kOutside, "203.0.113.7/24")};
  const Config config = with_kernel_addresses(valid(text_ + "[nat]\npool = 192.0.2.1"), addresses,
                                              std::vector{ip("203.0.113.6").v4()});
  EXPECT_THAT(config.nat->pool, ElementsAre(ip("192.0.2.9").v4(), ip("192.0.2.1").v4()));
  EXPECT_THAT(pools_of(with({on(kOutside, "192.0.2.9/24")})), ElementsAre("listed 192.0.2.9 any"));
}

TEST_F(KernelAddresses, OnTheOutsideAreNeverInTheInsideNetworks) {
  EXPECT_EQ(sources_of(with({on(kOutside, "10.0.128.2/17")}), "inside"), "10.0.0.0/17");
  EXPECT_EQ(sources_of(with({on(kOutside, "10.0.0.2/8")}), "inside"),
            "10.0.0.0/31, 10.0.0.3-10.0.255.255");
  EXPECT_EQ(sources_of(with({on(kLab, "192.0.2.10/30")}), "lab"), "192.0.2.8, 192.0.2.10/31");
}

TEST_F(KernelAddresses, CountOnceAndOnlyOnAKnownInterface) {
  const Config config = with({on(kOutside, "203.0.113.7/24"), on(kOutside, "203.0.113.7/32"),
                              on(InterfaceId{77}, "198.18.0.1/24"), on({}, "127.0.0.1/8"),
                              on({}, "198.19.0.1/32"), on({}, "198.19.0.1/24")});
  EXPECT_EQ(format_prefixes(config[kOutside].addresses), "203.0.113.7/24");
  EXPECT_THAT(config.loopbacks, ElementsAre(ip("198.19.0.1")));
}

TEST_F(KernelAddresses, OfAStaticInterfaceFollowItsOwn) {
  const Mac mac{0, 0, 0x5e, 0, 1, 7};
  const Config config =
      with({on(kInside, "10.0.0.252/32"), on(kInside, "fe80::1/64"),
            on(kInside, "10.0.0.254/32", mac), on(kInside, "10.0.0.253/32", mac)});
  EXPECT_EQ(format_prefixes(config[kInside].addresses),
            "10.0.0.1/24, 10.0.0.252/32, fe80::1/64, 10.0.0.254/32, 10.0.0.253/32");
  EXPECT_THAT(config[kInside].virtual_macs, ElementsAre(mac));
}

}  // namespace
}  // namespace cuckoowall
