#include "config/fields.h"
#include "tests/config/loading.h"

namespace cuckoowall {
namespace {

Loaded load_set_file(const std::string& text) {
  return load_text(with_inside("[set s]\nfile = s.txt"), {{"s.txt", text}});
}

std::string addresses_of(const Loaded& loaded) {
  return loaded.config ? format_addresses(*loaded.config->sets.at(0).addresses)
                       : loaded.errors.at(0);
}

void expect_set(std::string_view addresses, std::initializer_list<std::string> files) {
  for (const std::string& file : files) {
    const Loaded loaded = load_set_file(file);
    EXPECT_EQ(addresses_of(loaded), addresses) << file;
    EXPECT_THAT(loaded.warnings, IsEmpty()) << file;
  }
}

void expect_set_errors(std::initializer_list<Mistake> mistakes) {
  for (const auto& [file, line, message] : mistakes) {
    EXPECT_THAT(
        load_set_file(file).errors,
        ElementsAre(testing::AllOf(StartsWith("/etc/fw/s.txt:" + std::to_string(line) + ": "),
                                   HasSubstr(std::string(message)))))
        << file;
  }
}

TEST(SetTable, FirstAndLastAddressAreARange) {
  expect_set("198.51.100.10-198.51.100.20, 203.0.113.7",
             {
                 "first,last\n198.51.100.10,198.51.100.20\n203.0.113.7,203.0.113.7\n",
                 "Start IP;End IP\r\n198.51.100.10;198.51.100.20\r\n203.0.113.7;\r\n;\r\n",
                 "ip_from\tip_to\n198.51.100.10\t198.51.100.20\n203.0.113.7\t203.0.113.7",
                 "\"startIp\", \"endIp\"\n\"198.51.100.10\", \"198.51.100.20\"\n\"203.0.113.7\"\n",
                 "end,start\n198.51.100.20,198.51.100.10\n203.0.113.7,203.0.113.7\n",
                 ("Our block list\n\nsep=;\nid;from;to\n1;198.51.100.10;198.51.100.20\n"
                  ";203.0.113.7;203.0.113.7\n; a comment\n# another\n"),
                 ("first,last,comment,first_seen\n"
                  "198.51.100.10,198.51.100.20,\"a, \"\"b\"\"\n192.0.2.1\",1700000000\n"
                  "203.0.113.7,203.0.113.7,192.0.2.2,1700000001\n"),
                 "first,last\n198.51.100.10,198.51.100.20 # a, b\nfirst,last\n203.0.113.7\n",
                 "ip_from,ip_to,country\n3325256714,3325256724,NZ\n3405803783,3405803783,NZ\n",
             });
}

TEST(SetTable, WithoutAHeaderRangesAreKnownByTheirSubnets) {
  expect_set("198.51.100.0/24, 2001:db8::/112",
             {
                 "198.51.100.0,198.51.100.255,NZ\n2001:db8::,2001:db8::ffff,NZ\n",
                 "198.51.100.0;198.51.100.255\n2001:db8::;2001:db8::ffff\n",
                 "C\xf4te d'Ivoire\t198.51.100.0\t198.51.100.255\nNZ\t2001:db8::\t2001:db8::ffff\n",
                 ("\"198.51.100.0\",\"198.51.100.255\",\"3325256704\",\"3325256959\"\n"
                  "\"2001:db8::\",\"2001:db8::ffff\",\"\",\"\"\n"),
                 ("281474007000064,281474007000319\n42540766411282592856903984951653826560,"
                  "42540766411282592856903984951653892095\n"),
             });
  expect_set("198.51.100.0/24",
             {"\"3325256704\",\"3325256959\",\"NZ\",\"New Zealand\"\n",
              "\"3,325,256,704\",3325256959.0\n", "Report,,\n198.51.100.0,198.51.100.255,NZ\n"});
}

TEST(SetTable, OneColumnHoldsAddressesPrefixesAndRanges) {
  expect_set("198.51.100.0/24, 203.0.113.7",
             {
                 "IP Address\n198.51.100.0/24\n203.0.113.7\n",
                 "network,country\n198.51.100.0/24,NZ\n203.0.113.7/32,NZ\n",
                 "Eintrag;Grund\n198.51.100.0 - 198.51.100.255;a, b\n203.0.113.7;01.02.2024\n",
                 "2024-01-01 10:00:00,198.51.100.0/24,443\n2024-01-02 10:00:00,203.0.113.7,22\n",
                 "198.51.100.0/24\t9\n203.0.113.7\t8\n",
                 "network,netmask\n198.51.100.0,255.255.255.0\n203.0.113.7,255.255.255.255\n",
                 "address;prefix length\n198.51.100.0;24\n203.0.113.7;/32\n",
                 "network,broadcast\n198.51.100.0,198.51.100.255\n203.0.113.7,\n",
             });
  expect_set("203.0.113.7", {"ip\n3405803783\n", "ip,last_seen\n203.0.113.7,1700000000\n"});
}

TEST(SetTable, ColumnsThatCouldBeReadInTwoWaysAreAnError) {
  expect_set_errors({
      {"src,dst\n198.51.100.0,198.51.100.255\n", 2, "column 'src' and column 'dst' both hold"},
      {"198.51.100.4,198.51.100.8,resolvers\n", 1, "separate addresses or the ends of a range"},
      {"198.51.100.4;198.51.100.8\n", 1, "add a header line"},
      {"198.51.100.0,255.255.255.0,NZ\n", 1, "network and mask"},
      {"1700000000,1700000500\n", 1, "add a header line"},
      {"3405803783,NZ\n", 1, "column 1 has numbers"},
      {"198.51.100.0,24\n", 1, "column 2 could give the size of a network"},
      {"ip,count\n198.51.100.0,256\n", 2, "column 'count' could give the size"},
      {"start,country\n198.51.100.0,NZ\n", 2, "seems to start a range"},
  });
}

TEST(SetTable, ABadRowIsNamedByItsLine) {
  const std::string start = "first,last,note\n192.0.2.0,192.0.2.9,\"two\nlines\"\n";
  expect_set_errors({
      {start + "198.51.100.9,198.51.100.1\n", 4, "runs backwards"},
      {start + "198.51.100.9,2001:db8::1\n", 4, "mixes IPv4 and IPv6"},
      {start + "198.51.100.9,198.51.100.256\n", 4, "'198.51.100.256' is not an address"},
      {start + ",198.51.100.9\n", 4, "column 'first' has no address"},
      {start + "198.51.100.1,198.51.100.9,\"open\n198.51.100.20,198.51.100.29,\"b\"\n", 4, "quote"},
      {"first,last\n198.51.100.0,255\n", 2, "'255' is not an address"},
      {"from,to\n3325256704,3325256959\n3.33E+09,3.33E+09\n", 3, "a spreadsheet has rounded"},
      {"from,to\n3325256704,4294967296\n", 2, "too large for an IPv4 address"},
      {"from,to\n3.325256704E+09,3325256959\n", 2, "a spreadsheet has rounded"},
      {start + "#N/A,198.51.100.9\n", 4, "'#N/A' is not"},
      {"first,last\n-,-\n198.51.100.0,198.51.100.9\n", 2, "'-' is not an address"},
      {"first,last\n", 1, "the file has no addresses"},
      {"network,mask\n198.51.100.0,255.0.255.0\n", 2, "is not a netmask"},
  });
}

TEST(SetTable, ABadEntryOfAListPassesNeitherForAHeaderNorForARemark) {
  expect_set_errors({
      {"example.net\n192.0.2.1\n", 1, "names are not looked up"},
      {"0.0.0.0\tads.example.net\n", 1, "names are not looked up"},
      {"localhost\n192.0.2.1\n", 1, "names are not looked up"},
      {"192.0.2.O\n192.0.2.1\n", 1, "'192.0.2.O' is not an address"},
      {"192.0.2.1, 192.0.2\n", 1, "'192.0.2' is not an address"},
      {"192.0.2.1\n192.0.2.2, all\n", 2, "'all' is not an address"},
      {"3405803783\n", 1, "did you mean 203.0.113.7?"},
  });
}

TEST(SetList, TwoAddressesOnALineStayTwoHostsWithAWarning) {
  for (const char* line : {"198.51.100.0,198.51.100.255", "198.51.100.0\t198.51.100.255",
                           "198.51.100.0 198.51.100.255", "\"198.51.100.0\",\"198.51.100.255\""}) {
    const Loaded loaded = load_set_file(std::string("# ranges\n") + line);
    EXPECT_EQ(addresses_of(loaded), "198.51.100.0, 198.51.100.255");
    EXPECT_THAT(loaded.warnings,
                ElementsAre(StartsWith("/etc/fw/s.txt:2: warning: 198.51.100.0 and 198.51.100.255 "
                                       "are read as two hosts, not as a range")));
  }
}

TEST(SetList, OtherLinesThatMayBeRangesGetOneWarning) {
  const std::pair<const char*, const char*> cases[] = {
      {"192.0.2.3,192.0.2.9\n192.0.2.20,192.0.2.30\n", "not as a range"},
      {"2001:db8::,2001:db8::ffff\n", "not as a range"},
      {"192.0.2.0 ; 192.0.2.255\n", "a host and a comment"},
      {"192.0.2.0;NZ;192.0.2.255\n", "a host and a comment"},
      {"192.0.2.0,255.255.255.0\n", "not as a network and its mask"}};
  for (const auto& [file, warning] : cases) {
    EXPECT_THAT(load_set_file(file).warnings, ElementsAre(HasSubstr(warning))) << file;
  }
}

TEST(SetList, LinesThatCannotBeRangesGetNoWarning) {
  expect_set("192.0.2.1, 192.0.2.5, 192.0.2.9",
             {"192.0.2.1, 192.0.2.5, 192.0.2.9\n", "192.0.2.9, 192.0.2.1\n192.0.2.5\n",
              "192.0.2.1 ; SBL1\n192.0.2.5;NZ\n192.0.2.9 # 192.0.2.20\n",
              "192.0.2.1/32, 192.0.2.5\n192.0.2.9 ; near 192.0.2.20\n"});
  expect_set("192.0.2.4/31", {"192.0.2.4, 192.0.2.5\n"});
}

}  // namespace
}  // namespace cuckoowall
