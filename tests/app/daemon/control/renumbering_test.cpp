#include <gmock/gmock.h>

#include "app/daemon/control/reloader.h"
#include "config/load.h"

namespace cuckoowall {
namespace {

using ::testing::ElementsAre;
using ::testing::IsEmpty;

// `rest` starts within [nat].
std::vector<std::string> warnings_of_move(const std::string& from, const std::string& to,
                                          const std::string& rest) {
  const auto config_with = [&](const std::string& address) {
    const Loaded loaded = parse_config(
        "[inside]\naddress = 10.0.0.1/24\n[outside]\naddress = " + address + "\n[nat]\n" + rest,
        "test.ini", Purpose::check);
    if (!loaded.config) throw std::invalid_argument(loaded.errors.front());
    return loaded.config;
  };
  return renumbering_warnings(*config_with(from), *config_with(to));
}

const std::string kWebOnOwnAddress =
    "[forward web]\nprotocol = tcp, udp\nexternal = 192.0.2.2:80\ninternal = 10.0.0.9:80\n";

TEST(Renumbering, NamesWhatStaysOnTheOldAddress) {
  EXPECT_THAT(
      warnings_of_move("192.0.2.2/24", "192.0.2.3/24", "pool = 192.0.2.2\n" + kWebOnOwnAddress),
      ElementsAre("[forward web] still uses 192.0.2.2, which is no longer an [outside] address",
                  "[nat] pool still uses 192.0.2.2, which is no longer an [outside] address"));
}

TEST(Renumbering, NamesWhatStaysInTheOldSubnet) {
  const std::string mail = "[static mail]\nexternal = 192.0.2.25\ninternal = 10.0.0.25\n";
  EXPECT_THAT(warnings_of_move("192.0.2.2/24", "192.0.2.3/24", mail), IsEmpty());
  EXPECT_THAT(
      warnings_of_move("192.0.2.2/24", "198.51.100.2/24", mail),
      ElementsAre(
          "[static mail] still uses 192.0.2.25, which is no longer in an [outside] subnet"));
}

TEST(Renumbering, SaysNothingOfARoutedPoolOrAnAddressThatIsKept) {
  EXPECT_THAT(warnings_of_move("192.0.2.2/24", "198.51.100.2/24", "pool = 203.0.113.0/28\n"),
              IsEmpty());
  EXPECT_THAT(warnings_of_move("192.0.2.2/24", "198.51.100.2/24, 192.0.2.2/24", kWebOnOwnAddress),
              IsEmpty());
}

TEST(Renumbering, ShowsOnlyTheStartOfALargePool) {
  const auto warnings =
      warnings_of_move("192.0.2.2/24", "198.51.100.2/24", "pool = 192.0.2.100-192.0.2.199\n");
  ASSERT_EQ(warnings.size(), 11);
  EXPECT_EQ(warnings.back(), "and 90 more like these");
}

}  // namespace
}  // namespace cuckoowall
