#pragma once

#include <memory>

#include "app/cli/command.h"

namespace cuckoowall {

std::unique_ptr<Command> make_bench_command();

}  // namespace cuckoowall
