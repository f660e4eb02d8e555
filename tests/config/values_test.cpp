#include "config/values.h"

#include "tests/config/loading.h"

namespace cuckoowall {
namespace {

using namespace std::chrono_literals;

template <class Parse>
void expect_refusals(Parse parse, const std::map<std::string, std::string>& complaints) {
  for (const auto& [text, complaint] : complaints) {
    try {
      parse(text);
      ADD_FAILURE() << text << " was accepted";
    } catch (const ValueError& error) {
      EXPECT_THAT(error.what(), HasSubstr(complaint));
    }
  }
}

TEST(Values, CountSuffixesArePowersOfTwo) {
  EXPECT_EQ(parse_count("20000"), 20000U);
  EXPECT_EQ(parse_count("128k"), 131072U);
  EXPECT_EQ(parse_count("1 M"), 1048576U);
  EXPECT_EQ(parse_count("8G"), 8589934592U);
  EXPECT_EQ(format_count(3 << 20), "3M");
  EXPECT_EQ(format_count(1000000), "1000000");
}

TEST(Values, CountsNeitherWrapNorRound) {
  expect_refusals([](std::string_view text) { return parse_count(text); },
                  {{"", "whole number"},
                   {"0", "less than 1"},
                   {"-1", "whole number"},
                   {"1.5M", "whole number"},
                   {"20,000", "without separators"},
                   {"010", "leading zero"},
                   {"18446744073709551617", "too large"},
                   {"17179869185G", "too large"}});
}

TEST(Values, DurationsNeedAUnitAndStayWithinADay) {
  EXPECT_EQ(parse_duration("1s"), 1s);
  EXPECT_EQ(parse_duration("5 MIN"), 300s);
  EXPECT_EQ(parse_duration("24h"), 86400s);
  expect_refusals(parse_duration, {{"300", "no unit"},
                                   {"0s", "1s to 24h"},
                                   {"86401s", "1s to 24h"},
                                   {"500ms", "whole number of s, m or h"},
                                   {"1h30m", "whole number of s, m or h"}});
}

TEST(Values, Endpoints) {
  EXPECT_EQ(parse_endpoint("192.0.2.1:80"), (Endpoint{ip("192.0.2.1"), 80}));
  EXPECT_EQ(parse_endpoint("[2001:DB8::1]:65535"), (Endpoint{ip("2001:db8::1"), 65535}));
  expect_refusals(parse_endpoint, {{"192.0.2.1", "address and port"},
                                   {":80", "address and port"},
                                   {"2001:db8::1:80", "[2001:db8::1]:80"},
                                   {"192.0.2.1:65536", "0 to 65535"},
                                   {"192.0.2.1:https", "did you mean 443?"},
                                   {"localhost:80", "names are not looked up"}});
}

TEST(Values, AddressRangesPrintAsTheyParse) {
  for (const char* text : {"0.0.0.0/0", "::/0", "10.0.0.0/8", "10.0.0.1", "10.0.0.1-10.0.0.2",
                           "2001:db8::/32", "2001:db8::1-2001:db8::8", "255.255.255.254/31"}) {
    EXPECT_EQ(format_range(parse_address_range(text)), text);
  }
}

TEST(Values, AddressesThatCouldMeanTwoThingsAreRefused) {
  expect_refusals(parse_address_range,
                  {{"010.0.0.1", "leading zero"},
                   {"10.0.0.5/8", "the network 10.0.0.0/8 or the host 10.0.0.5?"},
                   {"10.0.0.0/", "from 0 to 32"},
                   {"10.0.0.0/33", "from 0 to 32"},
                   {"10.0.0.0/4294967304", "from 0 to 32"},
                   {"10.0.0.0/255.255.0.0", "did you mean 10.0.0.0/16?"},
                   {"10.0.0.\uff11", "not ASCII"},
                   {"10.1", "four numbers"},
                   {"10.0.0.*", "wildcard"},
                   {"10.0.0.1-9", "in full"},
                   {"10.0.0.1-", "four numbers"},
                   {"10.0.0.9-10.0.0.1", "backwards"},
                   {"10.0.0.1-fd00::1", "mixes"}});
}

TEST(Values, PortRanges) {
  EXPECT_EQ(parse_port_range("0-65535"), (PortRange{0, 65535}));
  expect_refusals(parse_port_range, {{"90-80", "did you mean 80-90?"},
                                     {"80-", "0 to 65535"},
                                     {"-80", "0 to 65535"},
                                     {"80:90", "FIRST-LAST"},
                                     {"65616", "0 to 65535"},
                                     {"ssh", "did you mean 22?"}});
}

}  // namespace
}  // namespace cuckoowall
