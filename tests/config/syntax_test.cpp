#include "tests/config/loading.h"

namespace cuckoowall {
namespace {

constexpr std::string_view kClean =
    "[inside]\nnetworks = 10.0.0.0/8\n[set s]\nfile = s.txt\n[rule r]\ndirection = outbound\n"
    "protocol = tcp, udp\ndestination = @s\ndestination_port = 25, 135-139\naction = drop\n";
constexpr std::string_view kCleanSet = "192.0.2.0/24\n2001:db8::/32\n";

std::string replaced(std::string_view original, std::string_view from, std::string_view to) {
  std::string text(original);
  for (size_t at = 0; (at = text.find(from, at)) != std::string::npos; at += to.size()) {
    text.replace(at, from.size(), to);
  }
  return text;
}

// ASCII as UTF-16 or UTF-32: `unit` is the bytes of the character '?'.
std::string widened(std::string_view text, std::string_view unit) {
  std::string bytes;
  for (const char c : text) bytes += replaced(unit, "?", {&c, 1});
  return bytes;
}

void expect_same_as_clean(std::string_view rules, std::string_view set) {
  const Config clean = valid(kClean, {{"s.txt", std::string(kCleanSet)}});
  const Loaded loaded = load_text(rules, {{"s.txt", std::string(set)}});
  ASSERT_THAT(loaded.errors, IsEmpty()) << rules;
  EXPECT_THAT(loaded.warnings, IsEmpty());
  EXPECT_EQ(print_config(*loaded.config), print_config(clean));
  EXPECT_EQ(*loaded.config->sets.at(0).addresses, *clean.sets[0].addresses) << set;
}

TEST(Syntax, AnyEncodingGivesTheSameResult) {
  using namespace std::string_literals;
  const std::pair<std::string, std::string> encodings[] = {
      {"\xef\xbb\xbf", "?"}, {"\xff\xfe", "?\0"s},          {"\xfe\xff", "\0?"s}, {"", "?\0"s},
      {"", "\0?"s},          {"\xff\xfe\0\0"s, "?\0\0\0"s}, {"", "\0\0\0?"s}};
  for (const auto& [mark, unit] : encodings) {
    expect_same_as_clean(mark + widened(kClean, unit), mark + widened(kCleanSet, unit));
  }
}

TEST(Syntax, Utf16KeepsCharactersBeyondAscii) {
  const std::u16string text = u"\ufeff[inside]\nnetworks=10.0.0.0/8\n[set caf\u00e9\U0001f525]";
  const Config config = valid({reinterpret_cast<const char*>(text.data()), 2 * text.size()});
  EXPECT_EQ(config.sets.at(0).name, "caf\u00e9\U0001f525");
}

TEST(Syntax, AnyLineEndingGivesTheSameResult) {
  for (const char* end : {"\r\n", "\r", "\r\r\n", " \t\n", "\n\n", "\n    ", "\n\t", "\u00a0\n",
                          " # caf\xe9's \"\n", " ; note\n", "; note\n", "# note\n", ";\n",
                          "\n; a line \\\n", " # note\u2028", "\n\ufeff"}) {
    expect_same_as_clean(replaced(kClean, "\n", end), replaced(kCleanSet, "\n", end));
  }
  expect_same_as_clean(kClean.substr(0, kClean.size() - 1), "192.0.2.0/24\n2001:db8::/32");
}

TEST(Syntax, AnyWayOfTypingGivesTheSameResult) {
  const std::pair<const char*, const char*> edits[] = {
      {" = ", "="},
      {" = ", "\t=\t"},
      {"[rule r]", "[ RULE  \"r\" ]"},
      {"[rule r]", "[rule:r]"},
      {"action = drop", "Action = DROP,"},
      {"tcp, udp", "UDP, 6"},
      {"tcp, udp", "tcp,\nudp"},
      {"@s", "@S"},
      {"s.txt", "'s.txt' # quoted"},
      {"drop", "\u201cdrop\u201d"},
      {"drop", "drop ; action = allow"},
      {"25, 135-139", "\"25, 135-139\""},
      {"25, 135-139", "\"25\", '135-139',"},
      {"25, 135-139", "25 135 - 139"},
      {"25, 135-139", "25,\u00a0135\u2013139"},
      {"25, 135-139", "25,  # mail\n\n# 80,\n135-139"},
      {"25, 135-139", "25 \\\n135-139"},
      {"25, 135-139", "25\n, 135-139"},
      {"25, 135-139", "\n  25\n\t135-139"},
      {"25, 135-139\n", "25, 135-139,\n    "}};
  for (const auto& [from, to] : edits) expect_same_as_clean(replaced(kClean, from, to), kCleanSet);
  expect_same_as_clean(kClean, "\"192.0.2.0/25\",\n192.0.2.0 - 192.0.2.255, 2001:DB8::/32 ; 12\n");
}

TEST(Syntax, WhatCouldBeReadInTwoWaysIsAnError) {
  expect_errors({
      {rule_with("protocol = tcp; destination_port = 22"), 4, "a comment or a second key"},
      {rule_with("protocol = tcp;udp"), 4, "a comment or more of the list"},
      {rule_with("source = 10.0.0.1; 10.0.0.2"), 4, "a comment or more of the list"},
      {rule_with("source = 10.0.0.0 255.0.0.0"), 4, "looks like a netmask"},
      {rule_with("source = 10.0.0.1\n10.0.0.2"), 5, "with a comma"},
      {rule_with("source = 10.0.0.1\n\n  10.0.0.2"), 6, "with a comma"},
      {rule_with("source = 10.0.0.1\n#destination = 192.0.2.1,\n  10.0.0.0/8,\n  10.0.0.3"), 6,
       "the key that line 5 comments out"},
      {rule_with("source = 10.0.0.1,\n  destination 10.0.0.0/8"), 5, "needs an '='"},
      {rule_with("source = any, 10.0.0.1"), 4, "must stand alone"},
      {rule_with("log = yes\n  no"), 5, "second value"},
      {with_inside("[rule r] source = 10.0.0.1\ndirection = outbound\naction = allow"), 1,
       "a line of its own"},
      {with_inside("[log]\nfile = a#1.log"), 2, "a comment or part of the value"},
      {with_inside("[log]\nfile = \"a\" b"), 2, "partly in quotes"},
      {with_inside("[log]\nfile = \"a.log"), 2, "no closing quote"},
      {with_inside("[log]\nfile = caf\xe9.log"), 2, "'caf\\xe9.log' is not printable UTF-8"},
      {with_inside("[set a\x1b[2J]"), 1, "'set a\\x1b[2J' is not printable"},
  });
}

TEST(Syntax, ACommentThatLooksLikeItemsIsPointedOut) {
  expect_warnings({{rule_with("protocol = tcp ; udp"), 4, "'; udp' is a comment"}});
}

TEST(Syntax, AnEmptyValueIsNeverTakenForAny) {
  for (const std::string value : {"", "\"\"", ",", "# 10.0.0.1", "\\", "\n  protocol = tcp"}) {
    expect_errors({{rule_with("source = " + value), 4, "the value is empty"}});
  }
}

TEST(Syntax, BrokenLinesGiveOneErrorEach) {
  expect_errors({
      {"[inside\nnetworks = 10.0.0.0/8", 1, "no closing ]"},
      {"inside]\nnetworks = 10.0.0.0/8", 1, "no opening ["},
      {"[inside]\nnetworks: 10.0.0.0/8,\n  fd00::/8", 2, "write networks = VALUE"},
      {"networks = 10.0.0.0/8\nmtu = 1500", 1, "put [inside] above it"},
      {with_inside("My rules"), 1, "start a comment with #"},
      {with_inside("[timeouts]\nudp 5s"), 2, "KEY = VALUE"},
  });
}

}  // namespace
}  // namespace cuckoowall
