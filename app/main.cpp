#include <string>
#include <vector>

#include "app/cli/command_line.h"

int main(int argc, char** argv) {
  using namespace cuckoowall;

  // In the order that --help lists them.
  Commands commands;

  return run_command_line(commands, std::vector<std::string>(argv + 1, argv + argc));
}
