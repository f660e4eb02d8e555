#include "app/daemon/log/json.h"

#include <gmock/gmock.h>

namespace cuckoowall {
namespace {

using ::testing::HasSubstr;

constexpr Time kLeapDay{std::chrono::milliseconds(1709251199007)};

Event match_of(std::string_view rule) {
  Event event{.time = kLeapDay,
              .kind = EventKind::rule_match,
              .protocol = Protocol::tcp,
              .inside = {*Address::parse("2001:db8::5"), 22},
              .remote = {*Address::parse("2001:db8:1::7"), 50000},
              .direction = Direction::inbound,
              .action = Action::reject};
  rule.copy(event.rule.data(), kMaxNameLength);
  return event;
}

TEST(EventJson, DescribesAMapping) {
  const Event event{.time = kLeapDay,
                    .kind = EventKind::mapping_end,
                    .protocol = Protocol::udp,
                    .inside = {*Address::parse("10.0.0.5"), 5000},
                    .external = {*Address::parse("203.0.113.8"), 6000}};
  EXPECT_EQ(to_json_line(event),
            R"({"time":"2024-02-29T23:59:59.007Z","event":"mapping_end","protocol":"udp",)"
            R"("inside_address":"10.0.0.5","inside_port":5000,)"
            R"("external_address":"203.0.113.8","external_port":6000})"
            "\n");
}

TEST(EventJson, DescribesARuleMatch) {
  EXPECT_EQ(to_json_line(match_of("no-ssh")),
            R"({"time":"2024-02-29T23:59:59.007Z","event":"rule_match","protocol":"tcp",)"
            R"("inside_address":"2001:db8::5","inside_port":22,)"
            R"("remote_address":"2001:db8:1::7","remote_port":50000,)"
            R"("direction":"inbound","rule":"no-ssh","action":"reject"})"
            "\n");
}

TEST(EventJson, KeepsARuleNameAsText) {
  EXPECT_THAT(to_json_line(match_of("a\"b\\c\n\xff{}")),
              HasSubstr("\"rule\":\"a\\\"b\\\\c\\n\xef\xbf\xbd{}\","));
}

}  // namespace
}  // namespace cuckoowall
