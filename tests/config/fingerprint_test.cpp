#include "config/fingerprint.h"

#include "tests/config/routing.h"

namespace cuckoowall {
namespace {

using Edits = std::vector<std::pair<std::string_view, std::string_view>>;

std::string cluster() {
  return every_sync_setting() +
         "[set bad]\naddresses = 198.18.0.0/24, 2001:db8:bad::/48\n"
         "[set worse]\naddresses = 198.18.9.9\n"
         "[rule block]\ndirection = outbound\ndestination = @bad, @worse\naction = drop\n"
         "[rule web]\ndirection = outbound\nfrom = inside\nprotocol = tcp\n"
         "destination_port = 80, 443\naction = allow\n"
         "[static mail]\nexternal = 192.0.2.25\ninternal = 100.64.0.25\n";
}

std::vector<Fingerprint> fingerprints_after(const Edits& edits) {
  std::string text = cluster();
  for (const auto& [from, to] : edits) text.replace(text.find(from), from.size(), to);
  return fingerprints_of(valid(text));
}

// What node 2 and node 3, whose file has the edits, say of each other.
std::vector<std::string> differences_after(Edits edits) {
  edits.emplace_back("node = 2", "node = 3");
  const std::vector<Fingerprint> two = fingerprints_after({});
  const std::vector<Fingerprint> three = fingerprints_after(edits);
  const NodeSet both = NodeSet::of(2) | NodeSet::of(3);
  EXPECT_EQ(differences(two, three, both).size(), differences(three, two, both).size());
  return differences(two, three, both);
}

TEST(Fingerprints, AreTheSameInEveryRelease) {
  std::vector<std::string> listed;
  for (const auto& [subject, nodes, digest] : fingerprints_after({}))
    listed.push_back(fmt::format("{} {:x} {:x}", subject, nodes.bits, digest));
  EXPECT_THAT(listed, ElementsAre("the rules ff e88df0661f780f3d", "[timeouts] ff d36306ce35face9f",
                                  "[nat] ff a1ed891efc8cbe99", "[pool south] 6 33f261e44285889",
                                  "[nat] pool 7 743354f45ab56a2a",
                                  "the forwards and statics ff b1d7620bba95c9ec"));
}

TEST(Fingerprints, IgnoreWhatIsEachBoxsOwnOrHasNoMeaning) {
  const Edits edits{
      {"100.64.0.1/16", "100.64.0.2/16\ndevice = tap:x"},
      {"wan0", "wan1"},
      {"[nat]", "[system]\nworkers = 3\n[log]\nfile = syslog # all of it\n[nat]"},
      {"ready_timeout = never", ""},
      {"203.0.113.128/31", "203.0.113.129, 203.0.113.128\ndrain = 203.0.113.129"},
      {"[pool south]", "[pool South]"},
      {"[rule block]", "[rule renamed]\nlog = yes"},
      {"@bad, @worse", "@worse, @bad"},
      {"198.18.0.0/24,", "198.18.0.128/25, 198.18.0.0/25,"},
      {"80, 443", "443, 80"},
      {"[static", "[set unused]\naddresses = 192.0.2.0/24\n[static"},
      {"100.64.0.21:21", "100.64.0.29:21"},  // on a pool that node 2 does not hold
  };
  EXPECT_THAT(differences_after(edits), IsEmpty());
}

TEST(Fingerprints, NameTheSubjectThatDiffers) {
  const std::array<std::string_view, 3> cases[] = {
      {"198.18.9.9", "198.18.9.8", "the rules"},
      {"2001:db8:bad::", "2001:db9:bad::", "the rules"},
      {"destination = @bad", "source = @bad", "the rules"},
      {"80, 443", "80", "the rules"},
      {"from = inside\n", "", "the rules"},
      {"action = drop", "action = reject", "the rules"},
      {"helpers = ftp", "helpers = ftp\ninbound = allow", "the rules"},
      {"helpers = ftp", "helpers = tftp", "the rules"},
      {"[static", "[timeouts]\nudp = 1m\n[static", "[timeouts]"},
      {"[nat]", "[nat]\nfiltering = address", "[nat]"},
      {"100.64.0.1/16", "100.64.0.1/16, fd00::1/64\n[nat64]", "[nat64]"},
      {"203.0.113.128/31", "203.0.113.128", "[nat] pool"},
      {"port_block = 512", "port_block = 256", "[pool south]"},
      {"100.64.64.0/18", "100.64.64.0/19", "[pool south]"},
      {"203.0.113.64/30", "203.0.113.66/31, 203.0.113.64/31", "[pool south]"},
      {"nodes = 2, 3", "nodes = 1, 3", "[pool south]"},
      {"nodes = 3, 1", "nodes = 3, 2", "[pool north]"},
      {"203.0.113.1:21", "203.0.113.65:21", "[pool south]"},
      {"100.64.0.22:21", "100.64.0.29:21", "the forwards and statics"},
      {"external = :443", "external = :444", "the forwards and statics"},
      {"100.64.0.25", "100.64.0.26", "the forwards and statics"},
  };
  for (const auto& [from, to, subject] : cases)
    EXPECT_THAT(differences_after({{from, to}}), ElementsAre(subject)) << to;
}

TEST(Fingerprints, HeedTheOrderOfRulesWithinOneDirectionOnly) {
  const auto of = [](const std::string& rules) {
    return fingerprints_of(valid(with_inside(rules)));
  };
  const std::string allow = "[rule a]\ndirection = outbound\nprotocol = tcp\naction = allow\n";
  const std::string drop = "[rule b]\ndirection = outbound\nsource = 10.0.0.9\naction = drop\n";
  const std::string inbound = "[rule c]\ndirection = inbound\nprotocol = udp\naction = allow\n";
  EXPECT_NE(of(allow + drop), of(drop + allow));
  EXPECT_EQ(of(allow + inbound), of(inbound + allow));
}

TEST(Fingerprints, StayWhenLinuxsAddressesChange) {
  std::string text = cluster();
  text.replace(text.find("pool = "), 0, "# ");
  const Config file = valid(text);
  const std::vector<KernelAddress> leased{{kOutside, parse_prefix("192.0.2.21/24")}};
  const Config live = with_kernel_addresses(file, leased, std::vector{parse_ipv4("192.0.2.8")});
  ASSERT_GT(live.nat->pools.size(), file.nat->pools.size());
  EXPECT_EQ(fingerprints_of(live), fingerprints_of(file));
}

}  // namespace
}  // namespace cuckoowall
