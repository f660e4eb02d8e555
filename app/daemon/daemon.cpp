// `cuckoowall run`: the daemon from start to stop.

#include "app/daemon/daemon.h"

#include <fmt/format.h>
#include <fmt/ranges.h>
#include <pthread.h>
#include <sys/utsname.h>

#include <csignal>
#include <cstdint>
#include <filesystem>
#include <initializer_list>
#include <memory>
#include <vector>

#include "app/daemon/control/controller.h"
#include "app/daemon/control/flow_scan.h"
#include "app/daemon/control/workers.h"
#include "app/daemon/metrics.h"
#include "app/daemon/state/state_writer.h"
#include "app/daemon/state/warm_restart.h"
#include "app/daemon/sync/sync_service.h"
#include "app/dataplane/dataplane.h"
#include "app/dataplane/host/preflight.h"
#include "app/support/connection.h"
#include "app/support/rules.h"
#include "app/support/socket.h"
#include "app/support/units.h"

namespace cuckoowall {
namespace {

// Blocks SIGHUP, SIGINT and SIGTERM, so that they arrive only through `wait`. Make it before any
// thread starts, so that all threads inherit the mask.
class Signals {
 public:
  Signals() {
    sigemptyset(&awaited_);
    for (const int signal : {SIGHUP, SIGINT, SIGTERM}) sigaddset(&awaited_, signal);
    pthread_sigmask(SIG_BLOCK, &awaited_, nullptr);
    // A closed pipe or a limit on file size fails one write, and is no reason to stop traffic.
    for (const int signal : {SIGPIPE, SIGXFSZ}) std::signal(signal, SIG_IGN);
  }

  // Returns one of the three, or 0 if none comes before the deadline.
  int wait(Deadline deadline) const {
    do {  // a tap's signals cut the wait short
      using namespace std::chrono;
      const nanoseconds left = std::max(deadline - Deadline::clock::now(), 0ns);
      const timespec time{floor<seconds>(left).count(), (left % 1s).count()};
      if (const int signal = sigtimedwait(&awaited_, nullptr, &time); signal > 0) return signal;
    } while (!has_passed(deadline));
    return 0;
  }

 private:
  sigset_t awaited_{};
};

// The Dataplane, as the control code sees it.
class LiveWorkers final : public Workers {
 public:
  explicit LiveWorkers(Dataplane& dataplane) : dataplane_(dataplane) {}

  uint32_t count() const override { return dataplane_.workers(); }
  uint32_t cpu_of(uint32_t worker) const override { return dataplane_.cpu_of(worker); }
  Time now() const override { return dataplane_.now(); }
  std::vector<InterfaceStats> interface_stats() override { return dataplane_.interface_stats(); }
  RoutingStats routing_stats() override { return dataplane_.control().stats(); }
  std::vector<ListedRoute> routes(const std::optional<Prefix>& after, size_t most) override {
    return dataplane_.control().list_routes(after, most);
  }
  std::vector<KnownNeighbour> neighbours() override { return dataplane_.neighbours(); }
  void expect_addresses(std::span<const Ipv4> addresses) override {
    dataplane_.control().expect_addresses(addresses);
  }
  std::shared_ptr<const Policy> policy() const override { return dataplane_.control().policy(); }
  void reload(const std::shared_ptr<const Policy>& policy) override {
    dataplane_.control().reload(policy);
  }

  void call(uint32_t worker, const std::function<void(const JobContext&)>& job) override {
    dataplane_.call(worker, [&job](Worker& self) {
      job({self.pipeline(), self.stats(), [&self](BurstHook* hook) { self.set_hook(hook); }});
    });
  }

 private:
  Dataplane& dataplane_;
};

std::string total_line(std::string_view label, uint64_t count, std::string_view note = {}) {
  return fmt::format("{:<20}{:>15}{}{}\n", label, with_commas(count), note.empty() ? "" : "  ",
                     note);
}

std::string port_line(const PortStats& port, std::string_view label) {
  return fmt::format("{} ({}): {} in, {} out, {} missed, {}, {} without a buffer, link lost {}\n",
                     label, port.device, with_commas(port.rx_packets), with_commas(port.tx_packets),
                     with_commas(port.rx_missed),
                     count_of(port.rx_errors + port.tx_errors, "error"),
                     with_commas(port.rx_no_buffer), count_of(port.link_losses, "time"));
}

std::string host_name() {
  utsname names{};
  uname(&names);
  return names.nodename;
}

// One line that says what is running, and where.
std::string describe_start(Dataplane& dataplane) {
  std::vector<uint32_t> cpus(dataplane.workers());
  for (uint32_t worker = 0; worker < cpus.size(); ++worker) cpus[worker] = dataplane.cpu_of(worker);
  std::vector<std::string> ports;
  for (PortId id = 0; id < dataplane.ports(); ++id) {
    const PortStats port = dataplane.port_stats(id);
    ports.push_back(fmt::format("{} {}{}", dataplane.port_label(id), port.device,
                                port.link_up ? "" : " (link down)"));
  }
  return fmt::format("cuckoowall: running as a {}: {}, {} on CPU {}",
                     dataplane.control().policy()->is_router() ? "router" : "bridge",
                     fmt::join(ports, ", "), count_of(cpus.size(), "worker"), fmt::join(cpus, ","));
}

// The totals of a run, in lines that each end in a newline.
std::string summarise(Dataplane& dataplane, const BufferAccount& buffers) {
  Counters counters;
  uint64_t frames = 0, handed_off = 0, unsent = 0;
  for (uint32_t index = 0; index < dataplane.workers(); ++index) {
    dataplane.call(index, [&](Worker& worker) {
      counters += worker.pipeline().counters();
      frames += worker.stats().received + worker.stats().from_kernel;
      handed_off += worker.stats().handed_off;
      unsent += worker.stats().unsent;
    });
  }
  std::string text = total_line("frames", frames);
  text += total_line("forwarded", counters[Verdict::forward]);
  text += total_line("local", counters[Verdict::local]);
  text += total_line("dropped", counters[Verdict::drop]);
  for (const DropReasonInfo& info : kDropReasons) {
    if (counters[info.reason] == 0) continue;
    text += total_line(fmt::format("  {}", info.name), counters[info.reason], info.meaning);
  }
  text += total_line("flows created", counters.flows_created);
  text += total_line("handed off", handed_off);
  if (unsent != 0) text += total_line("own frames unsent", unsent);
  for (PortId id = 0; id < dataplane.ports(); ++id) {
    text += port_line(dataplane.port_stats(id), dataplane.port_label(id));
  }
  return text + fmt::format("buffers: {} in all, {} kept by drivers, {} leaked\n",
                            with_commas(buffers.total), with_commas(buffers.kept_by_drivers),
                            with_commas(buffers.leaked));
}

// A Dataplane with its control socket, log, metrics, state file and state sync.
class Daemon {
 public:
  // Opens the sockets, the log and the ports, or throws an Error. No packet moves yet.
  Daemon(const std::filesystem::path& rules, const std::shared_ptr<const Policy>& policy,
         DataplaneSetup setup);

  // Carries traffic until a signal or a fault stops it, and prints the totals.
  void run();

 private:
  FlowState restore();
  bool serve();
  bool supervise();
  bool stop();
  bool save();

  // These are constructed in order. The ones that fail quickly come before DPDK, which is slow to
  // start.
  Signals signals_;
  std::filesystem::path state_file_;
  PrivateSocket control_socket_;  // its lock keeps the next instance out until the flows are saved
  File metrics_listener_;
  std::unique_ptr<SyncService> sync_;  // null without [sync]
  EventLog log_;
  Dataplane dataplane_;
  LiveWorkers workers_{dataplane_};
  ServiceManager manager_;
  Controller controller_;
};

DataplaneSetup with_sinks(DataplaneSetup setup, EventLog& log, uint32_t workers) {
  for (uint32_t worker = 0; worker < workers; ++worker) setup.events.push_back(&log.sink(worker));
  return setup;
}

std::unique_ptr<SyncService> sync_of(const Config& config) {
  return config.sync ? std::make_unique<SyncService>(*config.sync) : nullptr;
}

Daemon::Daemon(const std::filesystem::path& rules, const std::shared_ptr<const Policy>& policy,
               DataplaneSetup setup)
    : state_file_(policy->config().system.state_file),
      control_socket_(policy->config().system.control_socket, PrivateSocket::Owner::starting),
      metrics_listener_(policy->config().metrics ? listen_on(*policy->config().metrics) : File()),
      sync_(sync_of(policy->config())),
      log_(policy->steering().workers(), policy->config().log,
           {.workers = [clock = setup.clock] { return clock.now(); }}),
      dataplane_(policy, with_sinks(std::move(setup), log_, policy->steering().workers())),
      controller_(rules, workers_, log_, manager_, sync_.get()) {}

void Daemon::run() {
  log_.begin_run(host_name(), workers_.policy()->config());
  log_.log_start(restore());
  dataplane_.start();
  bool ran_well = false;
  try {
    // From here on the file is out of date. A crash must not bring back flows that have ended.
    if (!state_file_.empty()) remove_state_file(state_file_);
    if (sync_) sync_->start(workers_);
    ran_well = serve();
  } catch (...) {
    stop();
    throw;
  }
  const bool stopped_well = stop();
  const BufferAccount buffers = dataplane_.close();
  fmt::print("{}", summarise(dataplane_, buffers));
  if (buffers.leaked != 0) throw Error::failed("packet buffers were leaked");
  if (!ran_well || !stopped_well) throw Error::failed("");
}

FlowState Daemon::restore() {
  if (state_file_.empty()) return FlowState::dropped;
  const auto report = restore_flows(state_file_, Moment::now(), workers_, log_);
  if (!report) return FlowState::dropped;
  print_message("cuckoowall: " + to_string(*report));
  return FlowState::kept;
}

// Returns once it is time to stop: true if a signal says so, and false after a fault.
bool Daemon::serve() {
  const Server control(control_socket_.take_listener(),
                       [this](Connection& client) { controller_.serve(client); });
  std::optional<Server> metrics;
  if (metrics_listener_.is_open()) {
    metrics.emplace(std::move(metrics_listener_), [this](Connection& client) {
      serve_metrics(client, [this] { return controller_.snapshot(); });
    });
  }
  print_message(describe_start(dataplane_));
  manager_.ready();
  const bool was_asked_to_stop = supervise();
  manager_.stopping();
  return was_asked_to_stop;
}

bool Daemon::supervise() {
  constexpr std::chrono::milliseconds kCheckInterval{100};
  while (true) {
    const int signal = signals_.wait(deadline_in(kCheckInterval));
    if (signal == SIGINT || signal == SIGTERM) return true;
    if (signal == SIGHUP) controller_.reload();
    log_.follow_ranges(workers_.policy()->config());
    log_.report_trouble();
    if (const std::optional<PortId> port = dataplane_.detached_port()) {
      print_message(fmt::format(
          "cuckoowall: {}: the interface of {} was deleted and made again; stopping, since only a "
          "new start can attach to it",
          dataplane_.port_label(*port), dataplane_.port_stats(*port).device));
      return false;
    }
  }
}

// False if flows should have been saved, and were not.
bool Daemon::stop() {
  log_.follow_ranges(workers_.policy()->config());
  dataplane_.stop();
  if (sync_) sync_->stop();  // before any flow ends, since the peers are to carry on with them
  for (uint32_t worker = 0; worker < workers_.count(); ++worker) {
    workers_.call(worker,
                  [](const Workers::JobContext& context) { context.pipeline.reclaim_expired(); });
  }
  const bool is_saved = !state_file_.empty() && save();
  if (!is_saved && workers_.policy()->config().log != LogConfig()) end_all_flows(workers_, log_);

  log_.log_stop(is_saved ? FlowState::kept : FlowState::dropped);
  log_.close();
  if (const EventCounts events = log_.counts(); events.lost() != 0) {
    warn(fmt::format("of {}, {} were lost in the queue, {} by the log and {} by IPFIX",
                     count_of(events.total, "event"), with_commas(events.lost_in_queue),
                     with_commas(events.lost_by_log), with_commas(events.lost_by_ipfix)));
  }
  return is_saved || state_file_.empty();
}

bool Daemon::save() {
  try {
    const uint64_t flows = save_flows(state_file_, Moment::now(), workers_, log_);
    print_message(
        fmt::format("cuckoowall: saved {} to {}", count_of(flows, "flow"), state_file_.native()));
    return true;
  } catch (const Error& error) {
    print_message(fmt::format("cuckoowall: the flows were not saved: {}", error.what()));
    return false;
  }
}

class RunCommand final : public Command {
 public:
  const char* name() const override { return "run"; }
  const char* summary() const override { return "Carry live traffic"; }

  void declare(Arguments& arguments) override {
    arguments.positional("RULES", rules_, "The rule file");
    arguments.trailing("EAL ARGUMENTS", eal_arguments_, "Passed on to DPDK");
    arguments.footer("SIGHUP reloads the rules and reopens the log. SIGTERM and SIGINT stop it.");
  }

  void run(Verbosity verbosity) override {
    const auto config = load_rules(rules_, Purpose::run).config;
    const auto policy = std::make_shared<Policy>(config, config->system.workers, Traffic::live);
    require_memory(*policy);
    require_ready_host(rules_, *config, eal_arguments_);
    Daemon(rules_, policy, {eal_arguments_, verbosity}).run();
  }

 private:
  std::string rules_;
  std::vector<std::string> eal_arguments_;
};

}  // namespace

std::unique_ptr<Command> make_run_command() { return std::make_unique<RunCommand>(); }

}  // namespace cuckoowall
