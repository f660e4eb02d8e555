#pragma once

#include <fcntl.h>
#include <gmock/gmock.h>
#include <sched.h>

#include <cstdio>
#include <fstream>
#include <map>
#include <set>
#include <string>
#include <thread>

#include "app/dataplane/kernel/kernel_mirror.h"
#include "app/support/file.h"

namespace cuckoowall::test {

inline Prefix prefix(const std::string& text) {
  const size_t slash = text.find('/');
  return {*Address::parse(text.substr(0, slash)),
          static_cast<uint8_t>(std::stoi(text.substr(slash + 1)))};
}

// Keeps what a mirror reports, with each path as "METRIC INTERFACE GATEWAY" or "METRIC KIND".
class ReportedRoutes : public RouteListener {
 public:
  using Table = std::map<std::string, std::set<std::string>>;

  void set_route(const Prefix& destination, std::span<const Path> paths) override {
    constexpr const char* kKinds[] = {"", "blackhole", "unreachable", "prohibit"};
    std::set<std::string> texts;
    for (const Path& path : paths) {
      std::string text = std::to_string(path.metric) + ' ' + kKinds[static_cast<int>(path.kind)];
      if (path.kind == Path::Kind::forward) text += std::to_string(index_of(path.interface));
      texts.insert(path.gateway ? text + ' ' + to_string(*path.gateway) : text);
    }
    const std::string key = to_string(destination);
    EXPECT_NE(texts, of(key)) << key << " was reported without a change";
    ++reports[key];
    table[key] = texts;
    if (texts.empty()) table.erase(key);
  }

  std::set<std::string> of(const std::string& destination) const {
    return table.contains(destination) ? table.at(destination) : std::set<std::string>();
  }

  Table table;
  std::map<std::string, int> reports;
};

// Runs a test, and the threads and commands that it starts, in a new network namespace.
class OwnNetwork : public testing::Test {
 protected:
  void SetUp() override {
    if (access("/dev/net/tun", W_OK) != 0 || unshare(CLONE_NEWNET) != 0) {
      GTEST_SKIP() << "cannot make a network namespace with taps: " << error_text();
    }
    ip("link set lo up");
  }
  void TearDown() override { setns(home_.descriptor(), CLONE_NEWNET); }

  static std::string output_of(const std::string& command) {
    // NOLINTNEXTLINE(bugprone-command-processor): the test's own command line
    FILE* pipe = popen(command.c_str(), "r");
    std::string text;
    for (int byte = 0; (byte = fgetc(pipe)) != EOF;) text += static_cast<char>(byte);
    EXPECT_EQ(pclose(pipe), 0) << command;
    return text;
  }

  // Runs one `ip` command for each line, and returns whether all of them worked.
  static bool try_ip(const std::string& lines, const std::string& redirection = "2>/dev/null") {
    // NOLINTNEXTLINE(bugprone-command-processor): likewise
    FILE* pipe = popen(("ip -force -batch - " + redirection).c_str(), "w");
    fputs((lines + '\n').c_str(), pipe);
    return pclose(pipe) == 0;
  }
  static void ip(const std::string& lines) { EXPECT_TRUE(try_ip(lines, "")) << lines; }

  static void sysctl(const std::string& path, int value) {
    EXPECT_TRUE(std::ofstream("/proc/sys/net/" + path) << value << std::flush) << path;
  }

  static bool eventually(auto&& holds) {
    const Deadline deadline = deadline_in(std::chrono::seconds(20));
    while (!holds()) {
      if (has_passed(deadline)) return false;
      std::this_thread::sleep_for(std::chrono::milliseconds(1));
    }
    return true;
  }

 private:
  File home_{open("/proc/thread-self/ns/net", O_RDONLY | O_CLOEXEC)};
};

}  // namespace cuckoowall::test
