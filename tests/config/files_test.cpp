#include <sys/stat.h>

#include "config/limits.h"
#include "config/text.h"
#include "tests/config/loading.h"
#include "tests/support/temporary_folder.h"

namespace cuckoowall {
namespace {

namespace fs = std::filesystem;

class Files : public testing::Test {
 protected:
  fs::path write(const std::string& name, std::string_view text) const {
    folder_.write(name, text);
    return folder_ / name;
  }

  fs::path sparse_file(size_t size) const {
    fs::resize_file(write("huge", ""), size);
    return folder_ / "huge";
  }

  Loaded load_with_set(const std::string& file) const {
    return load_config(write("rules.ini", with_inside("[set s]\nfile = " + file)), Purpose::check);
  }

  TemporaryFolder folder_;
};

TEST_F(Files, SetFilesAreFoundBesideTheRuleFile) {
  const fs::path set = write("my list.txt", "192.0.2.0/24\n");
  const Loaded loaded = load_with_set("my list.txt");
  ASSERT_THAT(loaded.errors, IsEmpty());
  EXPECT_TRUE(loaded.config->sets.at(0).addresses->contains(ip("192.0.2.1")));
  EXPECT_THAT(loaded.files, ElementsAre(folder_ / "rules.ini", set));
}

TEST_F(Files, WhatIsNoRuleFileIsRefusedByName) {
  using namespace std::string_literals;
  const std::pair<fs::path, std::string> cases[] = {
      {folder_ / "absent.ini", "cannot be read: No such file or directory"},
      {folder_.path(), "is a directory, not a file"},
      {"/dev/zero", "is not a regular file"},
      {sparse_file(kMaxRuleFileBytes + 1), "is larger than the limit of 64 MiB"},
      {write("a.pcap", "\xd4\xc3\xb2\xa1\x02\0\x04\0"s), "is not a text file"},
      {write("a.gz", "\x1f\x8b\x08"), "is compressed"},
      {write("cut.ini", "\xff\xfe[\0i"s), "starts as UTF-16 but ends in part of a character"}};
  for (const auto& [file, cause] : cases) {
    EXPECT_THAT(load_config(file, Purpose::check).errors,
                ElementsAre(StartsWith(file.string() + ": " + cause)));
  }
}

TEST_F(Files, WhatIsNoSetFileIsAnErrorAndNotAnEmptySet) {
  ASSERT_EQ(mkfifo((folder_ / "pipe").c_str(), 0600), 0);
  sparse_file(kMaxSetFileBytes + 1);
  for (const char* file : {"absent.txt", ".", "/dev/zero", "pipe", "huge"}) {
    EXPECT_THAT(load_with_set(file).errors, ElementsAre(HasSubstr("rules.ini:2: file: "))) << file;
  }
}

TEST(SetFile, ThatIsEmptyMatchesNothing) {
  const Loaded loaded =
      load_text(rule_with("source = @s\n[set s]\nfile = s.txt"), {{"s.txt", "# nobody yet\n"}});
  ASSERT_EQ(loaded.config->rules.at(0).source.size(), 1U);
  EXPECT_TRUE(loaded.config->rules[0].source[0]->empty());
  EXPECT_THAT(loaded.warnings,
              ElementsAre(HasSubstr("empty set"), HasSubstr("s.txt has no addresses")));
}

TEST(SetFile, ErrorsNameItsOwnLines) {
  const Loaded loaded = load_text(with_inside("[set s]\nfile = s.txt"),
                                  {{"s.txt", "192.0.2.0/24\r\n\r\n192.0.2.1/24\r\nany\r\n"}});
  EXPECT_THAT(loaded.errors,
              ElementsAre(StartsWith("/etc/fw/s.txt:3: '192.0.2.1/24' has host bits"),
                          StartsWith("/etc/fw/s.txt:4: 'any' is not an address")));
}

TEST(Limits, EndlessErrorsAreCutShort) {
  std::string junk;
  for (size_t line = 0; line < 3 * kMaxMessages; ++line) junk += "junk\n";
  const Loaded rules = load_text(junk);
  EXPECT_EQ(rules.errors.size(), kMaxMessages + 1);
  EXPECT_THAT(rules.errors.back(), HasSubstr("too many errors"));

  const Loaded set = load_text(with_inside("[set s]\nfile = s.txt"), {{"s.txt", junk}});
  EXPECT_EQ(set.errors.size(), 21U);
  EXPECT_THAT(set.errors.back(), HasSubstr("too many errors"));
}

TEST(Limits, AHugeValueIsNotEchoedInFull) {
  const Loaded loaded = load_text(rule_with("source = " + std::string(100'000, '1')));
  EXPECT_LT(loaded.errors.at(0).size(), 300U);
  EXPECT_EQ(in_quotes(std::string(99, 'a') + "\u00e9z"), "'" + std::string(99, 'a') + "\u00e9...'");
}

TEST(Limits, OneSectionTooManyIsTheOnlyError) {
  std::string text = rule_with("source = @last");
  for (size_t set = 0; set < kMaxNamedSections; ++set)
    text += "[set " + std::to_string(set) + "]\n";
  EXPECT_THAT(load_text(text + "[set extra]\n[set last]\n").errors,
              ElementsAre(HasSubstr("more than the limit of 200000 [set] sections")));
}

}  // namespace
}  // namespace cuckoowall
