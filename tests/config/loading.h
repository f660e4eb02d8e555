#pragma once

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <filesystem>
#include <fstream>
#include <map>
#include <sstream>
#include <stdexcept>
#include <string>
#include <string_view>

#include "config/load.h"
#include "config/settings.h"
#include "config/text.h"

namespace cuckoowall {

using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::StartsWith;

using SetFiles = std::map<std::string, std::string>;

// Loads the text as /etc/fw/rules.ini, with these set files beside it.
inline Loaded load_text(std::string_view text, const SetFiles& files = {},
                        Purpose purpose = Purpose::check) {
  return parse_config(text, "/etc/fw/rules.ini", purpose, [&](const std::filesystem::path& file) {
    const auto found = files.find(file.lexically_relative("/etc/fw"));
    if (found == files.end()) throw FileError("is missing");
    return found->second;
  });
}

inline Config valid(std::string_view text, const SetFiles& files = {}) {
  const Loaded loaded = load_text(text, files);
  if (!loaded.config) throw std::runtime_error(loaded.errors.at(0));
  return *loaded.config;
}

// Adds [inside] at the end, so that the text keeps its line numbers.
inline std::string with_inside(std::string_view text) {
  return std::string(text) + "\n[inside]\nnetworks = 10.0.0.0/8, fd00::/8\n";
}

// The keys start on line 4.
inline std::string rule_with(std::string_view keys) {
  return with_inside("[rule r]\ndirection = outbound\naction = allow\n" + std::string(keys));
}

// A file, and the one message that it must give.
struct Mistake {
  std::string text;
  int line;
  std::string_view message;
};

inline void expect_only(const std::vector<std::string>& messages, const Mistake& mistake) {
  ASSERT_EQ(messages.size(), 1U) << mistake.text << testing::PrintToString(messages);
  EXPECT_THAT(messages[0], StartsWith("/etc/fw/rules.ini:" + std::to_string(mistake.line) + ": "))
      << mistake.text;
  EXPECT_THAT(messages[0], HasSubstr(std::string(mistake.message)));
}

inline void expect_errors(std::initializer_list<Mistake> mistakes,
                          Purpose purpose = Purpose::check) {
  for (const Mistake& mistake : mistakes) {
    const Loaded loaded = load_text(mistake.text, {}, purpose);
    EXPECT_FALSE(loaded.config) << mistake.text;
    expect_only(loaded.errors, mistake);
  }
}

inline void expect_warnings(std::initializer_list<Mistake> mistakes) {
  for (const Mistake& mistake : mistakes) {
    const Loaded loaded = load_text(mistake.text);
    EXPECT_THAT(loaded.errors, IsEmpty());
    expect_only(loaded.warnings, mistake);
  }
}

inline void expect_no_messages(std::string_view text, Purpose purpose = Purpose::check) {
  const Loaded loaded = load_text(text, {}, purpose);
  EXPECT_THAT(loaded.errors, IsEmpty()) << text;
  EXPECT_THAT(loaded.warnings, IsEmpty()) << text;
}

inline std::string source_file(const std::filesystem::path& path) {
  std::ostringstream text;
  text << std::ifstream(CUCKOOWALL_SOURCE_DIR / path).rdbuf();
  return text.str();
}

// Sets every key to something other than its default.
inline std::string every_setting() { return source_file("tests/fuzz/config/seeds/everything.ini"); }

// Has the sections and keys that go beyond two sides.
inline std::string every_routing_setting() {
  return source_file("tests/fuzz/config/seeds/router.ini");
}

// Has port blocks, deterministic ranges, NAT64 and the helpers.
inline std::string every_carrier_setting() {
  return source_file("tests/fuzz/config/seeds/carrier.ini");
}

// Has [sync], and pools that some boxes hold and others do not.
inline std::string every_sync_setting() {
  return source_file("tests/fuzz/config/seeds/cluster.ini");
}

inline Address ip(std::string_view text) { return Address::parse(text).value(); }

}  // namespace cuckoowall
