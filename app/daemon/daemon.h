#pragma once

#include <memory>

#include "app/support/command.h"

namespace cuckoowall {

std::unique_ptr<Command> make_run_command();

}  // namespace cuckoowall
