#include "app/daemon/metrics.h"

#include <fmt/format.h>
#include <prometheus/text_serializer.h>

#include <sstream>

#include "app/daemon/control/stats.h"

namespace cuckoowall {
namespace {

using Labels = std::vector<prometheus::ClientMetric::Label>;

class Page {
 public:
  void begin(std::string_view name, StatKind kind, std::string help) {
    const bool is_counter = kind == StatKind::counter;
    families_.push_back(
        {fmt::format("cuckoowall_{}{}", name, is_counter ? "_total" : ""), std::move(help),
         is_counter ? prometheus::MetricType::Counter : prometheus::MetricType::Gauge});
  }

  void add(double value, Labels labels = {}) {
    families_.back().metric.push_back(
        {.label = std::move(labels), .counter = {value}, .gauge = {value}});
  }

  std::string text() const { return prometheus::TextSerializer().Serialize(families_); }

 private:
  std::vector<prometheus::MetricFamily> families_;
};

double in_seconds(std::chrono::duration<double> time) { return time.count(); }

template <class Of>
void add_unlabelled(Page& page, std::span<const Stat<Of>> stats, const Of& of) {
  for (const Stat<Of>& stat : stats) {
    page.begin(stat.name, stat.kind, stat.help);
    page.add(stat.value(of));
  }
}

void add_box(Page& page, const BoxSnapshot& box) {
  page.begin("uptime_seconds", StatKind::gauge, "Time since the start. Low: it has restarted.");
  page.add(in_seconds(box.uptime));
  add_unlabelled(page, box_stat_list(), box);
}

void add_ports(Page& page, const std::vector<InterfaceStats>& ports) {
  for (const auto& stat : port_stat_list()) {
    page.begin(fmt::format("port_{}", stat.name), stat.kind, stat.help);
    for (const InterfaceStats& port : ports) {
      page.add(stat.value(port),
               {{"side", std::string(name(port.side))}, {"interface", port.name}});
    }
  }
}

void add_workers(Page& page, std::span<const WorkerSnapshot> workers) {
  const auto add_each = [&](const std::function<double(const WorkerSnapshot&)>& value) {
    for (size_t i = 0; i < workers.size(); ++i) {
      page.add(value(workers[i]), {{"worker", std::to_string(i)}});
    }
  };
  for (const auto& stat : worker_stat_list()) {
    page.begin(stat.name, stat.kind, stat.help);
    add_each(stat.value);
  }
  page.begin("busy_seconds", StatKind::counter,
             "Time spent on packets. A rate near 1: the worker is at its limit.");
  add_each([](const WorkerSnapshot& worker) { return in_seconds(worker.stats.busy); });
}

void add_drops_and_rules(Page& page, const Snapshot& snapshot) {
  page.begin("drops", StatKind::counter,
             "Packets dropped, by reason. High for table_full, ports_exhausted, handoff_full or "
             "tx_full: wanted traffic is being lost.");
  for (const DropReasonInfo& info : kDropReasons) {
    page.add(snapshot.drops(info.reason), {{"reason", std::string(info.name)}});
  }
  if (snapshot.rules.empty()) return;
  page.begin("rule_hits", StatKind::counter,
             "New flows that a rule or forward decided. High for one that drops: hosts keep trying "
             "what it forbids.");
  for (const RuleSnapshot& rule : snapshot.rules) {
    page.add(rule.hits, {{"section", std::string(rule.section)}, {"name", rule.name}});
  }
}

void add_sync(Page& page, const SyncStatus& sync) {
  const auto label_of = [](const PeerStatus& peer) -> Labels::value_type {
    return {"peer", peer.address.empty() ? fmt::format("node {}", peer.node) : peer.address};
  };
  const auto add_each = [&](const std::function<double(const PeerStatus&)>& value) {
    for (const PeerStatus& peer : sync.peers) page.add(value(peer), {label_of(peer)});
  };
  for (const auto& stat : sync_stat_list()) {
    page.begin(fmt::format("sync_{}", stat.name), stat.kind, stat.help);
    page.add(stat.value(sync));
  }
  page.begin("sync_peer_state", StatKind::gauge,
             "1 for the state that a peer is in. Unless it is in_sync, a takeover loses flows.");
  for (const PeerStatus& peer : sync.peers) {
    for (const std::string_view state : kPeerStateNames)
      page.add(state == name(peer.state) ? 1 : 0, {label_of(peer), {"state", std::string(state)}});
  }
  page.begin("sync_peer_lag_seconds", StatKind::gauge,
             "Age of the oldest change that a peer has not confirmed. High: it is slow or down.");
  add_each([](const PeerStatus& peer) { return in_seconds(peer.lag); });
  page.begin("sync_peer_differences", StatKind::gauge,
             "Parts of a peer's rule file that differ. Above 0: a takeover may end some flows.");
  add_each([](const PeerStatus& peer) { return peer.differences.size(); });
  for (const auto& stat : peer_stat_list()) {
    page.begin(fmt::format("sync_peer_{}", stat.name), stat.kind, stat.help);
    add_each(stat.value);
  }
}

}  // namespace

std::string to_metrics(const Snapshot& snapshot) {
  Page page;
  add_box(page, snapshot.box);
  add_unlabelled(page, routing_stat_list(), snapshot.routing);
  add_ports(page, snapshot.ports);
  add_workers(page, snapshot.workers);
  add_drops_and_rules(page, snapshot);
  if (snapshot.box.sync) add_sync(page, *snapshot.box.sync);
  return page.text();
}

namespace {

constexpr size_t kMaxHeaderLine = 8 << 10;
constexpr std::chrono::seconds kTimeForRequest{10};

// The request line, once the whole head has come.
std::optional<std::string> read_head(Connection& client) {
  const Deadline deadline = deadline_in(kTimeForRequest);
  std::optional<std::string> request = client.read_line(kMaxHeaderLine, deadline);
  while (request && !has_passed(deadline)) {
    const std::optional<std::string> field = client.read_line(kMaxHeaderLine, deadline);
    if (!field) break;
    if (field->empty() || *field == "\r") return request;
  }
  return std::nullopt;
}

}  // namespace

// prometheus-cpp has an HTTP server, but a client can hold one of its few threads for as long as it
// likes. This runs on a Server, where a stalled client delays neither a scrape nor a shutdown.
void serve_metrics(Connection& client, const std::function<Snapshot()>& take_snapshot) {
  const std::optional<std::string> request = read_head(client);
  if (!request) return;
  std::string method;
  std::string target;
  std::istringstream(*request) >> method >> target;

  const auto respond = [&](std::string_view status, std::string_view body) {
    client.write(
        fmt::format("HTTP/1.1 {}\r\n"
                    "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
                    "Content-Length: {}\r\n"
                    "Allow: GET, HEAD\r\n"
                    "Connection: close\r\n\r\n{}",
                    status, body.size(), method == "HEAD" ? "" : body));
  };
  if (method != "GET" && method != "HEAD") {
    respond("405 Method Not Allowed", "Use GET.\n");
  } else if (target.substr(0, target.find('?')) != "/metrics") {
    respond("404 Not Found", "The metrics are at /metrics.\n");
  } else {
    respond("200 OK", to_metrics(take_snapshot()));
  }
}

}  // namespace cuckoowall
