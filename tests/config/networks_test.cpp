#include <random>

#include "config/fields.h"
#include "config/set_algebra.h"
#include "tests/config/loading.h"

namespace cuckoowall {
namespace {

std::string networks_of(const std::string& text) {
  expect_no_messages(text);
  return format_addresses(valid(text).networks);
}

// The text starts on line 8.
std::string nat_router_with(const std::string& outside, const std::string& text) {
  return "[inside]\naddress = 10.255.0.1/29, 10.0.0.1/24\nnetworks = 10.0.0.0/24\n"
         "gateway = 10.255.0.2\n[outside]\naddress = " +
         outside + "\n[nat]\n" + text;
}

TEST(Networks, ExcludeWhatFollowsAnExclamationMark) {
  EXPECT_EQ(networks_of("[inside]\nnetworks = !192.0.2.0/30, 192.0.2.0/24, !192.0.2.254"),
            "192.0.2.4-192.0.2.253, 192.0.2.255");
  EXPECT_EQ(networks_of("[inside]\nnetworks = fd00::/8 !fd80::/9"), "fd00::/9");
  EXPECT_EQ(networks_of("[inside]\naddress = 10.0.0.1/24\nnetworks = !10.0.0.128/25\n"
                        "[outside]\naddress = 192.0.2.2/24"),
            "10.0.0.0/25");
}

TEST(Networks, MistakenExclusionsAreNamed) {
  expect_errors({
      {"[inside]\nnetworks = 192.0.2.0/24 except 192.0.2.1", 2, "write it as !192.0.2.1"},
      {"[inside]\nnetworks = 192.0.2.0/24, ! 192.0.2.1", 2, "write it as !192.0.2.1"},
      {"[inside]\nnetworks = 192.0.2.0/25, !192.0.2.0/24", 2, "no address is left"},
      {"[inside]\nnetworks = !192.0.2.1", 1, "the inside networks are missing"},
      {rule_with("source = !10.0.0.1"), 4, "only [inside] networks can exclude"},
  });
  expect_warnings(
      {{"[inside]\nnetworks = 192.0.2.0/24, !192.0.3.1", 2, "in none of the networks"}});
}

TEST(Networks, OfABridgeLeaveOutItsGateways) {
  const std::string text =
      "[inside]\ndevice = tap:a\nnetworks = 192.0.2.0/24, fd00::/126\n"
      "[outside]\ndevice = tap:b\ngateway = 192.0.2.1, fd00::3\n";
  EXPECT_EQ(networks_of(text), "192.0.2.0, 192.0.2.2-192.0.2.255, fd00::-fd00::2");
  EXPECT_EQ(networks_of(print_config(valid(text))), networks_of(text));
  expect_no_messages(text, Purpose::run);
}

TEST(Networks, OfARouterShouldNotHoldItsOutsideGateway) {
  expect_warnings(
      {{"[inside]\naddress = 10.0.0.1/24\nnetworks = 10.0.0.0/8\n"
        "[outside]\naddress = 10.9.0.2/30\ngateway = 10.9.0.1",
        6, "add !10.9.0.1 to networks"}});
}

TEST(Networks, ThatAreAWholeSubnetOfABridgeGetANote) {
  const auto notes = [](const std::string& rest) { return load_text("[inside]\n" + rest).notes; };
  expect_only(notes("networks = 192.0.2.0/24, fd00::/64"), {"", 2, "note: all of 192.0.2.0/24"});
  expect_only(notes("networks = 192.0.2.0/24, fd00::/64\n[outside]\ngateway = 192.0.2.1"),
              {"", 2, "note: all of fd00::/64"});
  for (const char* rest : {"networks = 192.0.2.0/24, !192.0.2.128", "networks = 192.0.2.7",
                           "networks = 192.0.2.2-192.0.2.254",
                           "networks = 192.0.2.0/24\n[outside]\ngateway = 198.51.100.1",
                           "networks = 10.0.0.0/24\n[nat]\npool = 192.0.2.1",
                           "address = 10.0.0.1/24\n[outside]\naddress = 192.0.2.2/24"}) {
    EXPECT_THAT(notes(rest), IsEmpty()) << rest;
  }
}

TEST(Networks, SubtractionAgreesWithTestingEachNumber) {
  std::mt19937 random(1);
  const auto some_set = [&] {
    std::vector<Range<uint32_t>> ranges(random() % 6);
    for (auto& range : ranges) {
      const auto [first, last] = std::minmax({uint32_t(random() % 32), uint32_t(random() % 32)});
      range = {~std::min(last, first + 8), ~first};  // up to the largest number
    }
    return RangeSet(ranges);
  };
  for (int round = 0; round < 500; ++round) {
    const auto set = some_set();
    const auto holes = some_set();
    const auto rest = without(set, holes);
    for (uint32_t number = ~40U; number != 1; ++number) {
      ASSERT_EQ(rest.contains(number), set.contains(number) && !holes.contains(number));
    }
  }
}

TEST(PublicAddresses, ThatTheLinkReservesAreAWarning) {
  const std::string link = "203.0.113.2/24";
  const std::string forward = "[forward f]\nprotocol = tcp\n";
  expect_warnings({
      {nat_router_with(link, "pool = 203.0.113.252/30"), 8,
       "203.0.113.255 is the broadcast address of 203.0.113.0/24"},
      {nat_router_with(link, "pool = 203.0.113.0/30"), 8, "203.0.113.0 is the network address"},
      {nat_router_with("192.0.2.2/24, 203.0.113.2/30", "pool = 203.0.113.3"), 8, "broadcast"},
      {nat_router_with(link, "pool = 10.255.0.1"), 8, "the box's own on the inside"},
      {nat_router_with(link, "pool = 10.255.0.2"), 8, "the inside gateway's"},
      {nat_router_with(link, "[static s]\nexternal = 203.0.113.0\ninternal = 10.0.0.5"), 9,
       "network address"},
      {nat_router_with(link, forward + "external = 203.0.113.255:80\ninternal = 10.0.0.5:80"), 10,
       "broadcast address"},
      {nat_router_with(link, forward + "external = 203.0.113.2:80\ninternal = 10.0.0.255:80"), 11,
       "internal address 10.0.0.255 is the broadcast address"},
      {nat_router_with(link, forward + "external = 203.0.113.2:80\ninternal = 10.0.0.1:80"), 11,
       "internal address 10.0.0.1 is the box's own"},
      {nat_router_with(link + "\ngateway = 203.0.113.255", ""), 7, "broadcast address"},
      {nat_router_with(link, "exempt = 10.0.0.8/29, 2001:db8::/32"), 8, "exempt has no effect"},
  });
}

TEST(PublicAddresses, MayEndASubnetThatIsRoutedOrHasNoBroadcast) {
  expect_no_messages(nat_router_with("192.0.2.2/30", "pool = 203.0.113.0/24"));
  expect_no_messages(nat_router_with("203.0.113.2/23", "pool = 203.0.112.255-203.0.113.0"));
  expect_no_messages(nat_router_with("203.0.113.255/31\ngateway = 203.0.113.254", ""));
  expect_no_messages(nat_router_with("203.0.113.0/32", ""));
}

}  // namespace
}  // namespace cuckoowall
