#include "app/daemon/command.h"

#include "app/daemon/daemon.h"
#include "app/support/rules.h"

namespace cuckoowall {
namespace {

class RunCommand final : public Command {
 public:
  const char* name() const override { return "run"; }
  const char* summary() const override { return "Carry live traffic between two devices"; }

  void declare(Arguments& arguments) override {
    arguments.positional("RULES", rules_, "The rule file");
    arguments.trailing("EAL ARGUMENTS", eal_arguments_, "Passed on to DPDK");
    arguments.footer("SIGHUP reloads the rules and reopens the log. SIGTERM and SIGINT stop it.");
  }

  void run(Verbosity verbosity) override {
    const auto config = load_rules(rules_, Purpose::run).config;
    const auto policy = std::make_shared<Policy>(config, config->system.workers, Traffic::live);
    require_memory(*policy);
    Daemon(rules_, policy, {eal_arguments_, verbosity}).run();
  }

 private:
  std::string rules_;
  std::vector<std::string> eal_arguments_;
};

}  // namespace

std::unique_ptr<Command> make_run_command() { return std::make_unique<RunCommand>(); }

}  // namespace cuckoowall
