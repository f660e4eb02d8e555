#pragma once

// The commands that look at a rule file and need no traffic.

#include <memory>

#include "app/support/command.h"

namespace cuckoowall {

std::unique_ptr<Command> make_check_command();
std::unique_ptr<Command> make_explain_command();

}  // namespace cuckoowall
