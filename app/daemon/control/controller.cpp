#include "app/daemon/control/controller.h"

#include <fmt/format.h>

#include <nlohmann/json.hpp>

#include "app/daemon/control/flow_scan.h"
#include "app/daemon/control/rows.h"
#include "app/support/units.h"

namespace cuckoowall {
namespace {

constexpr std::chrono::seconds kTimeToAsk{10};
constexpr std::chrono::milliseconds kTraceCollectionInterval{20};

}  // namespace

Controller::Controller(std::filesystem::path rules, Workers& workers, EventLog& log,
                       ServiceManager& manager, SyncControl* sync)
    : workers_(workers),
      log_(log),
      sync_(sync),
      started_(workers.now()),
      reloader_(std::move(rules), workers, log, manager),
      tracer_(workers) {
  log.name_interfaces(workers.policy()->config());
}

void Controller::serve(Connection& client) {
  Outcome outcome;
  try {
    const auto line = client.read_line(kMaxRequestLength, deadline_in(kTimeToAsk));
    if (!line) {
      throw Error::bad_input(fmt::format("a request is one line of at most {} bytes, within {}s",
                                         kMaxRequestLength, kTimeToAsk.count()));
    }
    const Request request = parse_request(*line);
    check_request(request);
    client.require_open();  // a client that has given up must not have its kill carried out later
    outcome = execute(request, client);
  } catch (const Error& error) {
    outcome = {error.status(), error.what()};
  }
  client.write(to_line(outcome));
}

Reloaded Controller::reload() {
  const std::scoped_lock lock(recheck_mutex_);
  Reloaded result = reloader_.reload();
  const std::shared_ptr<const Policy> policy = workers_.policy();
  const std::optional<SyncConfig>& config = policy->config().sync;
  if (sync_ == nullptr || !config || result.outcome.status != ExitStatus::done) return result;
  try {
    sync_->follow(*config);
  } catch (const Error& error) {
    print_message(result.outcome.messages.emplace_back(
        fmt::format("cuckoowall: warning: the old key stays in use: {}", error.what())));
  }
  return result;
}

Snapshot Controller::snapshot() {
  BoxSnapshot box{workers_.now() - started_, log_.counts(), reloader_.counts()};
  if (sync_ != nullptr) box.sync = sync_->status();
  return take_snapshot(workers_, box);
}

// It asks no worker, so that it need not wait behind a reload or another command.
Outcome Controller::readiness() const {
  const std::string reason = sync_ != nullptr ? sync_->status().not_ready : "";
  return {reason.empty() ? ExitStatus::done : ExitStatus::failed, reason};
}

FlowFilter Controller::filter_of(const Request& request) const {
  return FlowFilter(request.filter, &workers_.policy()->config());
}

Outcome Controller::execute(const Request& request, Connection& client) {
  if (request.command == "ping") {
    for (uint32_t worker = 0; worker < workers_.count(); ++worker) {
      workers_.call(worker, [](const Workers::JobContext&) {});
    }
  } else if (request.command == "ready") {
    return readiness();
  } else if (request.command == "stats") {
    client.write(to_line(to_row(snapshot())));
  } else if (request.command == "flows") {
    send_flows(filter_of(request), client);
  } else if (request.command == "hosts") {
    send_hosts(request, client);
  } else if (request.command == "routes") {
    return send_routes(filter_of(request), client);
  } else if (request.command == "neighbours") {
    return send_neighbours(filter_of(request), client);
  } else if (request.command == "kill") {
    kill(request, client);
  } else if (request.command == "trace") {
    return send_trace(request, client);
  } else if (request.command == "reload") {
    const auto [outcome, flows_ended] = reload();
    if (outcome.status == ExitStatus::done) {
      client.write(to_line(Json{{"reloaded", true}, {"flows_ended", flows_ended}}));
    }
    return outcome;
  } else {
    throw Error::bad_input(fmt::format("the daemon has no command '{}'", request.command));
  }
  return {};
}

// The next batch is not fetched until the client has taken this one, so memory stays flat.
void Controller::send_flows(const FlowFilter& filter, Connection& client) {
  list_flows(workers_, filter, [&](std::span<const FlowInfo> flows, const Policy& policy) {
    client.require_open();
    std::string lines;
    for (const FlowInfo& flow : flows) lines += to_line(to_row(flow, policy));
    client.write(lines);
  });
}

// Likewise. Each batch starts after the last prefix of the one before, whatever has changed since.
Outcome Controller::send_routes(const FlowFilter& filter, Connection& client) {
  constexpr size_t kPrefixesAtOnce = 1024;
  if (!workers_.policy()->is_router()) return {.messages = {"A bridge has no routes."}};
  for (std::optional<Prefix> after;;) {
    client.require_open();
    const std::vector<ListedRoute> routes = workers_.routes(after, kPrefixesAtOnce);
    if (routes.empty()) return {};
    const std::shared_ptr<const Policy> policy = workers_.policy();
    std::string lines;
    for (const auto& [destination, paths] : routes) {
      if (!filter.overlaps({destination.first(), destination.last()})) continue;
      for (const ListedRoute::ListedPath& path : paths) {
        const bool forwards = path.kind == Path::Kind::forward;
        if (!filter.matches_either(forwards ? std::optional(path.interface) : std::nullopt))
          continue;
        lines += to_line(to_row(destination, path, policy->config()));
      }
    }
    client.write(lines);
    after = routes.back().destination;
  }
}

void Controller::send_hosts(const Request& request, Connection& client) {
  for (const HostInfo& host :
       list_hosts(workers_, filter_of(request), parse_host_order(request.sort), request.count)) {
    client.write(to_line(to_row(host)));
  }
}

Outcome Controller::send_neighbours(const FlowFilter& filter, Connection& client) {
  if (!workers_.policy()->is_router()) return {.messages = {"A bridge has no neighbours."}};
  const std::vector<KnownNeighbour> neighbours = workers_.neighbours();
  const std::shared_ptr<const Policy> policy = workers_.policy();
  for (const KnownNeighbour& one : neighbours) {
    if (!filter.overlaps({one.address, one.address}) || !filter.matches_either(one.interface))
      continue;
    client.write(to_line(to_row(one, policy->config())));
  }
  return {};
}

void Controller::kill(const Request& request, Connection& client) {
  std::unique_lock lock(recheck_mutex_);
  const uint64_t killed = kill_flows(workers_, filter_of(request), log_);
  lock.unlock();  // before writing to a client that may stall
  print_message("cuckoowall: kill ended " + count_of(killed, "flow"));
  client.write(to_line(Json{{"killed", killed}}));
}

Outcome Controller::send_trace(const Request& request, Connection& client) {
  std::optional<FlowFilter> filter;  // without one, frames that are not IP are shown too
  if (!request.filter.empty()) filter = filter_of(request);

  Trace trace(tracer_, filter, request.count, workers_.now() + request.time);
  uint64_t packets = 0;
  while (!trace.is_over()) {
    client.wait_while_open(deadline_in(kTraceCollectionInterval));
    std::vector<TraceRecord> records = trace.collect();
    log_.wall_clock().observe();
    const std::shared_ptr<const Policy> policy = workers_.policy();
    for (TraceRecord& record : records) {
      record.time = log_.wall_clock().utc_of(record.time);
      client.write(to_line(to_row(record, policy->config())));
      ++packets;
    }
  }
  Outcome outcome;
  if (packets < request.count) {
    outcome.messages.push_back(
        fmt::format("{} in {}s", count_of(packets, "packet"), request.time.count()));
  }
  if (trace.has_gaps()) {
    outcome.messages.emplace_back("Some packets came too fast to be shown; narrow the filter.");
  }
  return outcome;
}

}  // namespace cuckoowall
