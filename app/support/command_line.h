#pragma once

#include <string>
#include <vector>

#include "app/support/command.h"

namespace cuckoowall {

// Runs the command that `words` name, reports whatever goes wrong, and returns the exit status.
int run_command_line(const Commands& commands, std::vector<std::string> words);

// The same for a program that is one command. Its help calls it "PROGRAM NAME".
int run_alone(Command& command, const char* program, const std::vector<std::string>& words);

}  // namespace cuckoowall
