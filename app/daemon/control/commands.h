#pragma once

// The commands that talk to a running instance.

#include <memory>

#include "app/support/command.h"

namespace cuckoowall {

std::unique_ptr<Command> make_stats_command();
std::unique_ptr<Command> make_flows_command();
std::unique_ptr<Command> make_hosts_command();
std::unique_ptr<Command> make_kill_command();
std::unique_ptr<Command> make_trace_command();
std::unique_ptr<Command> make_routes_command();
std::unique_ptr<Command> make_neighbours_command();
std::unique_ptr<Command> make_reload_command();
std::unique_ptr<Command> make_ready_command();

}  // namespace cuckoowall
