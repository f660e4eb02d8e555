#include <fmt/core.h>
#include <sys/un.h>

#include <map>
#include <string>

#include "config/finish.h"

namespace cuckoowall {
namespace {

void check_cores(const SystemConfig& system, const Origin& origin, Report& report) {
  if (report.purpose() == Purpose::replay || !origin.is_sound()) return;
  if (system.cores.empty() || system.cores.size() == system.workers) return;
  report.warning(
      origin.line("cores"),
      fmt::format("cores lists {} and workers is {}, so {}", system.cores.size(), system.workers,
                  system.cores.size() < system.workers ? "workers will share a CPU"
                                                       : "some will not be used"));
}

void check_outputs(const Draft& draft, Report& report,
                   const std::vector<std::filesystem::path>& inputs) {
  std::map<std::filesystem::path, std::string_view> uses;
  for (const std::filesystem::path& input : inputs) {
    uses.emplace(input.lexically_normal(), "a rule or set file");
  }
  const auto claim = [&](const std::filesystem::path& path, uint32_t line, std::string_view use) {
    if (path.empty()) return;
    const auto [other, is_new] = uses.emplace(path.lexically_normal(), use);
    if (is_new) return;
    report.live_error(line, fmt::format("{} is also {}; {} needs a path of its own", path.native(),
                                        other->second, use));
  };
  const SystemConfig& system = draft.config.system;
  claim(system.control_socket, draft.origins.system.line("control_socket"), "the control socket");
  claim(system.state_file, draft.origins.system.line("state_file"), "the state file");
  claim(draft.config.log.file, draft.origins.log.line("file"), "the log");
}

}  // namespace

void finish_system(const Draft& draft, Report& report,
                   const std::vector<std::filesystem::path>& files) {
  const SystemConfig& system = draft.config.system;
  check_cores(system, draft.origins.system, report);
  check_outputs(draft, report, files);
  constexpr size_t kLongestSocketPath = sizeof(sockaddr_un::sun_path) - 1;
  if (system.control_socket.native().size() > kLongestSocketPath) {
    report.live_error(draft.origins.system.line("control_socket"),
                      fmt::format("control_socket: {} is longer than the {} bytes that a socket's "
                                  "path can have",
                                  system.control_socket.native(), kLongestSocketPath));
  }
}

}  // namespace cuckoowall
