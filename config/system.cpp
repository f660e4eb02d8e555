// Checks of what the box may use: its CPUs, the files that it writes, and the limits on each host.

#include <fmt/format.h>
#include <sys/un.h>

#include <map>
#include <optional>
#include <string>

#include "config/draft.h"
#include "config/network.h"
#include "config/pool_use.h"
#include "config/port_plan.h"
#include "config/values.h"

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
  uses.emplace(draft.sync.key_file.lexically_normal(), "the [sync] key_file");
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

// A host's flows are counted on one worker, so that worker's table bounds them.
void check_limit_against_table(const Config& config, Family family, std::string_view key,
                               uint32_t limit, const Origin& origin, Report& report) {
  const bool is_v4 = family == Family::ipv4;
  const SystemConfig& system = config.system;
  const uint64_t flows = is_v4 ? system.max_flows : system.max_flows_v6;
  const uint64_t share = (flows + system.workers - 1) / system.workers;
  const AddressSet hosts = possible_hosts(config);
  // NAT64's flows are in the IPv4 table.
  if (limit <= share || (is_v4 ? hosts.v4.empty() && !config.nat64 : hosts.v6.empty())) return;
  report.warning(
      origin.line(key),
      fmt::format("{0} = {1} cannot be reached: a worker's share of {2} is {3} flows, and "
                  "one host can take them all; lower it, or raise [system] {2}",
                  key, format_count(limit), is_v4 ? "max_flows" : "max_flows_v6",
                  format_count(share)));
}

void check_port_limit(const Config& config, const AddressPool& pool, const Origin& origin,
                      Report& report) {
  constexpr std::string_view kKey = "max_ports_per_host";
  if (!origin.is_set(kKey)) return;
  const uint32_t limit = *pool.max_ports_per_host;
  const uint32_t range = pool.deterministic_ports;
  const uint32_t ports = range + share_of(PortShape::of(pool).port_count() - range, pool);
  const uint32_t flows = config.firewall.max_flows_per_host.value_or(limit);
  if (limit > ports) {
    report.warning(
        origin.line(kKey),
        fmt::format("{} = {} is more than the {} ports of a public address{}, so one host "
                    "can take them all; lower it",
                    kKey, format_count(limit), ports,
                    pool.nodes.size() > 1 ? " that each of its nodes gives out" : ""));
  } else if (limit > flows) {
    report.warning(origin.line(kKey),
                   fmt::format("{} = {} cannot be reached: each port needs a flow, and "
                               "max_flows_per_host is {}",
                               kKey, format_count(limit), format_count(flows)));
  } else {
    check_limit_against_table(config, Family::ipv4, kKey, limit, origin, report);
  }
}

// The largest packet that can cross, if that is known. A bridge between kernel interfaces may carry
// more than its `mtu`, and so may a capture.
std::optional<uint32_t> largest_packet(const Config& config, Purpose purpose) {
  bool is_linux_bridge = !config.is_router();
  uint32_t mtu = 0;
  for (const InterfaceId id : config.in_order) {
    is_linux_bridge = is_linux_bridge && config[id].device.starts_with("af_");
    mtu = std::max(mtu, config[id].mtu);
  }
  if (is_linux_bridge || purpose == Purpose::replay) return {};
  return mtu;
}

void check_mss_clamps(const Config& config, const Origin& origin, Report& report) {
  constexpr uint32_t kHeadersV4 = 40;  // of IP and TCP
  constexpr uint32_t kHeadersV6 = 60;
  const auto warn = [&](std::string_view key, const std::string& cause) {
    report.warning(origin.line(key), fmt::format("{} has no effect: {}", key, cause));
  };
  const std::optional<uint32_t> link = largest_packet(config, report.purpose());
  const std::optional<uint32_t> mss = config.firewall.tcp_mss;
  const std::optional<uint32_t> mtu = config.firewall.tcp_mtu;
  if (mss && link && *mss + kHeadersV4 > *link) {
    warn("tcp_mss", fmt::format("an mtu of {} holds segments of at most {} bytes; give the path's "
                                "MTU as tcp_mtu, which fits both IP versions",
                                *link, *link - kHeadersV4));
  } else if (mss && mtu && *mss + kHeadersV4 > *mtu) {
    warn("tcp_mss", fmt::format("tcp_mtu = {} clamps lower; keep one of them", *mtu));
  }
  if (mtu && link && *mtu > *link) {
    warn("tcp_mtu",
         fmt::format("no side has an mtu above {}; give the smallest MTU on the path", *link));
  } else if (mss && mtu &&
             *mss + (possible_hosts(config).v6.empty() ? kHeadersV4 : kHeadersV6) < *mtu) {
    warn("tcp_mtu", fmt::format("tcp_mss = {} clamps lower; keep one of them", *mss));
  }
}

}  // namespace

void warn_of_unreachable_limits(const Draft& draft, Report& report) {
  const Config& config = draft.config;
  if (const auto limit = config.firewall.max_flows_per_host) {
    for (const Family family : {Family::ipv4, Family::ipv6}) {
      check_limit_against_table(config, family, "max_flows_per_host", *limit,
                                draft.origins.firewall, report);
    }
  }
  if (config.nat) check_port_limit(config, inherited_from(*config.nat), draft.origins.nat, report);
  for (size_t i = 0; i < draft.pools.size(); ++i)
    check_port_limit(config, config.nat->pools[i], draft.pools[i].origin, report);
  check_mss_clamps(config, draft.origins.firewall, report);
}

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
