#include "app/run/command.h"

#include <fmt/core.h>

#include <csignal>

#include "app/cli/rules.h"
#include "app/run/dataplane.h"
#include "app/run/report.h"

namespace cuckoowall {
namespace {

class RunCommand final : public Command {
 public:
  const char* name() const override { return "run"; }
  const char* summary() const override { return "Carry live traffic between two devices"; }

  void declare(Arguments& arguments) override {
    arguments.positional("RULES.ini", rules_, "The rule file");
    arguments.trailing("EAL ARGUMENTS", eal_arguments_, "Passed on to DPDK");
  }

  void run(Verbosity verbosity) override {
    const auto config = load_rules(rules_, Purpose::run).config;
    const auto policy = std::make_shared<Policy>(config, config->system.workers, Traffic::live);
    require_memory(*policy);

    // Every thread inherits this mask, so the signals wait for sigwait.
    sigset_t stop_signals;
    sigemptyset(&stop_signals);
    sigaddset(&stop_signals, SIGINT);
    sigaddset(&stop_signals, SIGTERM);
    pthread_sigmask(SIG_BLOCK, &stop_signals, nullptr);

    Dataplane dataplane(policy, {eal_arguments_, verbosity});
    dataplane.start();
    print_message(describe_start(dataplane));
    int signal = 0;
    sigwait(&stop_signals, &signal);

    const BufferAccount buffers = dataplane.close();
    fmt::print("{}", summarise(dataplane, buffers));
    if (buffers.leaked != 0) throw Error::failed("packet buffers were leaked");
  }

 private:
  std::string rules_;
  std::vector<std::string> eal_arguments_;
};

}  // namespace

std::unique_ptr<Command> make_run_command() { return std::make_unique<RunCommand>(); }

}  // namespace cuckoowall
