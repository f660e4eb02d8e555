#include <string>
#include <vector>

#include "app/cli/command_line.h"
#include "app/inspect/commands.h"
#include "app/replay/command.h"
#include "app/run/command.h"

int main(int argc, char** argv) {
  using namespace cuckoowall;

  // In the order that --help lists them.
  Commands commands;
  commands.push_back(make_check_command());
  commands.push_back(make_explain_command());
  commands.push_back(make_replay_command());
  commands.push_back(make_run_command());

  return run_command_line(commands, std::vector<std::string>(argv + 1, argv + argc));
}
