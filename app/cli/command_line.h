#pragma once

#include <string>
#include <vector>

#include "app/cli/command.h"

namespace cuckoowall {

// Runs the command that `words` name, reports whatever goes wrong, and returns the exit status.
int run_command_line(const Commands& commands, std::vector<std::string> words);

}  // namespace cuckoowall
