#include "app/support/command_line.h"

#include <gmock/gmock.h>

namespace cuckoowall {
namespace {

struct Probe final : Command {
  const char* name() const override { return "probe"; }
  const char* summary() const override { return "Keeps its arguments"; }

  void declare(Arguments& arguments) override {
    arguments.positional("FILE", file, "");
    arguments.number("--flows", {1, 4096}, flows, "");
    arguments.trailing("REST", rest, "");
  }

  void run(Verbosity given) override {
    verbosity = given;
    if (file == "bad") throw Error::bad_input("bad");
    if (file == "broken") throw std::runtime_error("broken");
  }

  std::string file;
  std::optional<uint64_t> flows;
  std::vector<std::string> rest;
  std::optional<Verbosity> verbosity;
};

class CommandLine : public testing::Test {
 protected:
  int run(std::vector<std::string> words) { return run_command_line(commands_, std::move(words)); }

  Commands commands_;
  Probe& probe_ = static_cast<Probe&>(*commands_.emplace_back(std::make_unique<Probe>()));
};

TEST_F(CommandLine, GivesACommandItsArguments) {
  EXPECT_EQ(run({"probe", "--flows=2K", "[a,b]", "--", "--help", "-l", "0"}), 0);
  EXPECT_EQ(probe_.file, "[a,b]");
  EXPECT_EQ(probe_.flows, 2048);
  EXPECT_THAT(probe_.rest, testing::ElementsAre("--help", "-l", "0"));
  EXPECT_EQ(probe_.verbosity, Verbosity::normal);
}

TEST_F(CommandLine, TakesVerboseBeforeTheCommandToo) {
  EXPECT_EQ(run({"-v", "probe", "x"}), 0);
  EXPECT_EQ(probe_.verbosity, Verbosity::verbose);
}

TEST_F(CommandLine, RunsNothingAfterABadArgument) {
  EXPECT_EQ(run({"probe"}), 2);
  EXPECT_EQ(run({"probe", "x", "y"}), 2);
  for (const char* flows : {"0", "5K", "-1", "1.5", "", "99999999999999999999"}) {
    EXPECT_EQ(run({"probe", "x", "--flows", flows}), 2) << flows;
  }
  EXPECT_EQ(probe_.verbosity, std::nullopt);
}

TEST_F(CommandLine, TellsBadInputFromFailure) {
  EXPECT_EQ(run({"probe", "bad"}), 2);
  EXPECT_EQ(run({"probe", "broken"}), 1);
}

}  // namespace
}  // namespace cuckoowall
