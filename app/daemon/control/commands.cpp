#include "app/daemon/control/commands.h"

#include <fmt/format.h>
#include <unistd.h>

#include <nlohmann/json.hpp>
#include <thread>

#include "app/daemon/control/protocol.h"
#include "app/daemon/control/rows.h"
#include "app/daemon/control/tables.h"
#include "app/support/socket.h"
#include "app/support/units.h"
#include "config/values.h"

namespace cuckoowall {
namespace {

using namespace std::chrono_literals;

void print_now(std::string_view text) {
  fmt::print("{}", text);
  flush_standard_output();
}

std::chrono::seconds duration_option(std::string_view name, const std::optional<std::string>& text,
                                     std::chrono::seconds otherwise) {
  try {
    return text ? parse_duration(*text) : otherwise;
  } catch (const ValueError& error) {
    throw Error::bad_input(fmt::format("{}: {}", name, error.what()));
  }
}

// Prints the outcome's messages, and throws its error.
void report_outcome(const Outcome& outcome) {
  for (const std::string& line : outcome.messages) print_message(line);
  if (outcome.status != ExitStatus::done) throw Error(outcome.status, outcome.error);
}

class ControlCommand : public Command {
 public:
  ControlCommand(const char* name, const char* summary) : summary_(summary) {
    request_.command = name;
  }

  const char* name() const override { return request_.command.c_str(); }
  const char* summary() const override { return summary_; }

  void declare(Arguments& arguments) override {
    declare_own(arguments);
    arguments.text("--socket", "PATH", socket_,
                   "The instance's control socket (default: /run/cuckoowall/control.sock)");
    arguments.flag("--json", json_, "Print JSON");
  }

 protected:
  virtual void declare_own(Arguments& /*arguments*/) {}

  void declare_filter(Arguments& arguments) {
    for (const FilterOption& option : kFilterOptions) declare_filter(arguments, option);
  }

  void declare_filter(Arguments& arguments, const FilterOption& option) {
    arguments.text(fmt::format("--{}", option.name).c_str(), option.value_name,
                   filter_[option.name], option.help);
  }

  std::filesystem::path socket() const { return socket_.value_or(SystemConfig().control_socket); }

  Outcome ask(const std::function<void(const std::string& row)>& take,
              const ClientTimeouts& timeouts = {}) {
    for (const auto& [option, value] : filter_) {
      if (value) request_.filter[option] = *value;
    }
    check_request(request_);
    return ask_daemon(socket(), request_, take, timeouts);
  }

  Json ask_for_one_row() {
    Json answer;
    report_outcome(ask([&](const std::string& row) { answer = Json::parse(row); }));
    return answer;
  }

  // Prints each row as it comes, in a table or a JSON array.
  using RowText = std::string (*)(const Json&);
  void list(std::string_view noun, RowText heading, RowText line) {
    uint64_t count = 0;
    report_outcome(ask([&](const std::string& text) {
      const bool is_first = count++ == 0;
      if (json_) return fmt::print("{}\n{}", is_first ? '[' : ',', text);
      const Json row = Json::parse(text);
      fmt::print("{}{}", is_first ? heading(row) : "", line(row));
    }));
    if (json_) return print_now(count == 0 ? "[]\n" : "\n]\n");
    print_now(count == 0 ? heading(Json()) : "");
    print_message(count_of(count, noun));
  }

  Request request_;
  bool json_ = false;

 private:
  const char* summary_;
  std::optional<std::string> socket_;
  std::map<std::string, std::optional<std::string>> filter_;
};

class StatsCommand final : public ControlCommand {
 public:
  StatsCommand() : ControlCommand("stats", "Show a running instance's counters") {}

  void run(Verbosity /*verbosity*/) override {
    if (watch_) return watch(duration_option("--interval", interval_, 1s));
    if (interval_ || count_) throw Error::bad_input("--interval and --count go with --watch");
    const Json stats = ask_for_one_row();
    print_now(json_ ? to_line(stats) : stats_tables(stats));
  }

 private:
  void declare_own(Arguments& arguments) override {
    arguments.flag("-w,--watch", watch_, "Show rates per second, again and again");
    arguments.text("--interval", "TIME", interval_, "Between two showings (default: 1s)");
    arguments.number("-c,--count", {.min = 1}, count_, "Stop after this many showings");
  }

  void watch(std::chrono::seconds interval) {
    const std::string_view clear = isatty(STDOUT_FILENO) != 0 ? "\x1b[H\x1b[J" : "";
    Json before = ask_for_one_row();
    for (uint64_t shown = 0; shown != count_;) {
      std::this_thread::sleep_for(interval);
      const Json after = ask_for_one_row();
      if (after.at("uptime_seconds") > before.at("uptime_seconds")) {  // or it has restarted
        Json both = after;
        const Json& rates = both["per_second"] = rates_between(before, after);
        print_now(
            json_ ? to_line(both)
                  : fmt::format("{}Counts are per second.\n\n{}\n", clear, stats_tables(rates)));
        ++shown;
      }
      before = after;
    }
  }

  bool watch_ = false;
  std::optional<std::string> interval_;
  std::optional<uint64_t> count_;
};

class FlowsCommand final : public ControlCommand {
 public:
  FlowsCommand() : ControlCommand("flows", "List a running instance's flows") {}

  void run(Verbosity /*verbosity*/) override { list("flow", flow_heading, flow_line); }

 private:
  void declare_own(Arguments& arguments) override {
    declare_filter(arguments);
    declare_filter(arguments, kKindOption);
    arguments.footer(
        "Who is behind a public address and port?\n"
        "  cuckoowall flows --external 203.0.113.8:40000");
  }
};

class HostsCommand final : public ControlCommand {
 public:
  HostsCommand()
      : ControlCommand("hosts", "List the inside hosts by the flows and ports they hold") {}

  void run(Verbosity /*verbosity*/) override {
    request_.count = limit_.value_or(0);
    request_.sort = sort_.value_or("");
    list("host", host_heading, host_line);
  }

 private:
  void declare_own(Arguments& arguments) override {
    declare_filter(arguments, {"address", "PREFIX",
                               "Hosts whose own or public address is in this prefix or range"});
    arguments.text("--sort", "ORDER", sort_, "flows, ports or address (default: flows)");
    arguments.number("-n,--limit", {.min = 1}, limit_, "Only this many, from the top");
    arguments.footer(
        "Who holds the most public ports?\n  cuckoowall hosts --sort ports --limit 10");
  }

  std::optional<std::string> sort_;
  std::optional<uint64_t> limit_;
};

class RoutesCommand final : public ControlCommand {
 public:
  RoutesCommand() : ControlCommand("routes", "List a running instance's routes") {}

  void run(Verbosity /*verbosity*/) override { list("route", route_heading, route_line); }

 private:
  void declare_own(Arguments& arguments) override {
    declare_filter(arguments, {"address", "PREFIX",
                               "Routes that cover some of this address, prefix or range"});
    declare_filter(arguments, {"interface", "NAME", "Routes through this interface"});
    arguments.footer(
        "Which routes lead to an address? The longest prefix wins.\n  cuckoowall routes --address "
        "198.51.100.7");
  }
};

class NeighboursCommand final : public ControlCommand {
 public:
  NeighboursCommand()
      : ControlCommand("neighbours", "List the MAC addresses that a running instance knows") {}

  void run(Verbosity /*verbosity*/) override {
    list("neighbour", neighbour_heading, neighbour_line);
  }

 private:
  void declare_own(Arguments& arguments) override {
    declare_filter(arguments, {"address", "PREFIX", "Neighbours in this address, prefix or range"});
    declare_filter(arguments, {"interface", "NAME", "Neighbours on this interface"});
  }
};

class KillCommand final : public ControlCommand {
 public:
  KillCommand() : ControlCommand("kill", "End the flows that match a filter") {}

  void run(Verbosity /*verbosity*/) override {
    const Json row = ask_for_one_row();
    print_now(json_ ? to_line(row)
                    : fmt::format("Ended {}.\n", count_of(row.at("killed"), "flow")));
  }

 private:
  void declare_own(Arguments& arguments) override {
    declare_filter(arguments);
    declare_filter(arguments, kKindOption);
    arguments.flag("--all", request_.all, "End every flow");
    arguments.footer("A host can open its flows again, unless a rule stops it.");
  }
};

class TraceCommand final : public ControlCommand {
 public:
  TraceCommand() : ControlCommand("trace", "Show what happens to the next packets") {}

  void run(Verbosity /*verbosity*/) override {
    request_.count = count_.value_or(20);
    request_.time = duration_option("--time", time_, 10s);
    report_outcome(ask([&](const std::string& row) {
      print_now(json_ ? row + '\n' : trace_line(Json::parse(row)));
    }));
  }

 private:
  void declare_own(Arguments& arguments) override {
    declare_filter(arguments);
    arguments.number("-c,--count", {1, kMaxTracePackets}, count_,
                     "Stop after this many packets (default: 20)");
    arguments.text("-t,--time", "TIME", time_, "Stop after this long, up to 1h (default: 10s)");
  }

  std::optional<uint64_t> count_;
  std::optional<std::string> time_;
};

class ReloadCommand final : public ControlCommand {
 public:
  ReloadCommand() : ControlCommand("reload", "Read the rule file again, and reopen the log") {}

  void run(Verbosity /*verbosity*/) override {
    Json row{{"reloaded", false}};
    const Outcome outcome = ask([&](const std::string& line) { row = Json::parse(line); });
    if (json_) {
      if (!outcome.error.empty()) row["error"] = outcome.error;
      row["messages"] = outcome.messages;
      print_now(to_line(row));
    }
    report_outcome(outcome);
    if (json_) return;
    print_now(fmt::format("Reloaded, which ended {}.\n", count_of(row.at("flows_ended"), "flow")));
  }
};

class ReadyCommand final : public ControlCommand {
 public:
  ReadyCommand() : ControlCommand("ready", "Say whether the box can carry its peers' flows") {}

  void run(Verbosity /*verbosity*/) override {
    const std::string reason = why_not();
    const bool is_ready = reason.empty();
    if (json_)
      print_now(to_line(Json{{"ready", is_ready}, {"reason", is_ready ? Json() : Json(reason)}}));
    if (!is_ready) throw Error::failed("not ready: " + reason);
    if (!json_) print_now("Ready.\n");
  }

 private:
  void declare_own(Arguments& arguments) override {
    arguments.footer("The status is 0 if it can, and else 1, also when no daemon answers.");
  }

  // A health check runs this every second, so it waits neither for a start nor for a stuck daemon.
  std::string why_not() {
    if (PrivateSocket::is_starting(socket())) return "the daemon has not finished starting";
    try {
      return ask([](const std::string&) {}, {.silence = 1s, .ping = 1s, .longest_silence = 2s})
          .error;
    } catch (const Error& error) {
      if (error.status() == ExitStatus::bad_input) throw;
      return error.what();
    }
  }
};

}  // namespace

std::unique_ptr<Command> make_stats_command() { return std::make_unique<StatsCommand>(); }
std::unique_ptr<Command> make_flows_command() { return std::make_unique<FlowsCommand>(); }
std::unique_ptr<Command> make_hosts_command() { return std::make_unique<HostsCommand>(); }
std::unique_ptr<Command> make_kill_command() { return std::make_unique<KillCommand>(); }
std::unique_ptr<Command> make_trace_command() { return std::make_unique<TraceCommand>(); }
std::unique_ptr<Command> make_routes_command() { return std::make_unique<RoutesCommand>(); }
std::unique_ptr<Command> make_neighbours_command() { return std::make_unique<NeighboursCommand>(); }
std::unique_ptr<Command> make_reload_command() { return std::make_unique<ReloadCommand>(); }
std::unique_ptr<Command> make_ready_command() { return std::make_unique<ReadyCommand>(); }

}  // namespace cuckoowall
