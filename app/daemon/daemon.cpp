#include "app/daemon/daemon.h"

#include <fmt/core.h>

#include "app/daemon/control/flow_scan.h"
#include "app/daemon/metrics.h"
#include "app/daemon/state/state_writer.h"
#include "app/daemon/state/warm_restart.h"
#include "app/dataplane/report.h"
#include "app/support/server.h"
#include "app/support/socket.h"
#include "app/support/units.h"

namespace cuckoowall {
namespace {

DataplaneSetup with_sinks(DataplaneSetup setup, EventLog& log, uint32_t workers) {
  for (uint32_t worker = 0; worker < workers; ++worker) setup.events.push_back(&log.sink(worker));
  return setup;
}

}  // namespace

Daemon::Daemon(const std::filesystem::path& rules, const std::shared_ptr<const Policy>& policy,
               DataplaneSetup setup)
    : state_file_(policy->config().system.state_file),
      control_socket_(policy->config().system.control_socket),
      metrics_listener_(policy->config().metrics ? listen_on(*policy->config().metrics) : File()),
      log_(policy->steering().workers(), policy->config().log),
      dataplane_(policy, with_sinks(std::move(setup), log_, policy->steering().workers())),
      controller_(rules, workers_, log_, manager_) {}

void Daemon::run() {
  restore();
  dataplane_.start();
  try {
    // From here on the file is out of date. A crash must not bring back flows that have ended.
    if (!state_file_.empty()) remove_state_file(state_file_);
    serve();
  } catch (...) {
    stop();
    throw;
  }
  const bool stopped_well = stop();
  const BufferAccount buffers = dataplane_.close();
  fmt::print("{}", summarise(dataplane_, buffers));
  if (buffers.leaked != 0) throw Error::failed("packet buffers were leaked");
  if (!stopped_well) throw Error::failed("");
}

void Daemon::restore() {
  if (state_file_.empty()) return;
  if (const auto report = restore_flows(state_file_, Moment::now(), workers_, log_)) {
    print_message("cuckoowall: " + to_string(*report));
  }
}

void Daemon::serve() {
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
  while (signals_.wait() == Signals::Wish::reload) controller_.reload();
  manager_.stopping();
}

// False if flows should have been saved, and were not.
bool Daemon::stop() {
  dataplane_.stop();
  for (uint32_t worker = 0; worker < workers_.count(); ++worker) {
    workers_.call(worker,
                  [](const Workers::JobContext& context) { context.pipeline.reclaim_expired(); });
  }
  const bool is_saved = !state_file_.empty() && save();
  if (!is_saved && workers_.policy()->config().log != LogConfig()) end_all_flows(workers_, log_);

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
    const uint64_t flows = save_flows(state_file_, Moment::now(), workers_);
    print_message(
        fmt::format("cuckoowall: saved {} to {}", count_of(flows, "flow"), state_file_.native()));
    return true;
  } catch (const Error& error) {
    print_message(fmt::format("cuckoowall: the flows were not saved: {}", error.what()));
    return false;
  }
}

}  // namespace cuckoowall
