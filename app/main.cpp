#include <string>
#include <vector>

#include "app/daemon/control/commands.h"
#include "app/daemon/daemon.h"
#include "app/support/command_line.h"
#include "app/tools/bench/command.h"
#include "app/tools/commands.h"
#include "app/tools/replay/command.h"
#include "app/tools/who/command.h"

int main(int argc, char** argv) {
  using namespace cuckoowall;

  // In the order that --help lists them.
  Commands commands;
  commands.push_back(make_check_command());
  commands.push_back(make_explain_command());
  commands.push_back(make_replay_command());
  commands.push_back(make_who_command());
  commands.push_back(make_run_command());
  commands.push_back(make_bench_command());
  commands.push_back(make_stats_command());
  commands.push_back(make_flows_command());
  commands.push_back(make_hosts_command());
  commands.push_back(make_kill_command());
  commands.push_back(make_trace_command());
  commands.push_back(make_routes_command());
  commands.push_back(make_neighbours_command());
  commands.push_back(make_reload_command());
  commands.push_back(make_ready_command());

  return run_command_line(commands, std::vector<std::string>(argv + 1, argv + argc));
}
