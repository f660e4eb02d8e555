#include "app/daemon/metrics.h"

#include <fmt/core.h>
#include <prometheus/text_serializer.h>

#include "app/daemon/control/figures.h"

namespace cuckoowall {
namespace {

using Labels = std::vector<prometheus::ClientMetric::Label>;

class Page {
 public:
  void begin(std::string_view name, FigureKind kind, std::string help) {
    const bool is_counter = kind == FigureKind::counter;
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

void add_box(Page& page, const BoxSnapshot& box) {
  page.begin("uptime_seconds", FigureKind::gauge, "Time since the start. Low: it has restarted.");
  page.add(in_seconds(box.uptime));
  for (const auto& figure : box_figures()) {
    page.begin(figure.name, figure.kind, figure.help);
    page.add(figure.value(box));
  }
}

void add_ports(Page& page, const PerPort<PortStats>& ports) {
  for (const auto& figure : port_figures()) {
    page.begin(fmt::format("port_{}", figure.name), figure.kind, figure.help);
    for (const PortId port : kPorts) {
      page.add(figure.value(ports[port]), {{"side", std::string(name(side_of(port)))}});
    }
  }
}

void add_workers(Page& page, std::span<const WorkerSnapshot> workers) {
  const auto add_each = [&](const std::function<double(const WorkerSnapshot&)>& value) {
    for (size_t i = 0; i < workers.size(); ++i) {
      page.add(value(workers[i]), {{"worker", std::to_string(i)}});
    }
  };
  for (const auto& figure : worker_figures()) {
    page.begin(figure.name, figure.kind, figure.help);
    add_each(figure.value);
  }
  page.begin("busy_seconds", FigureKind::counter,
             "Time spent on packets. A rate near 1: the worker is at its limit.");
  add_each([](const WorkerSnapshot& worker) { return in_seconds(worker.stats.busy); });
}

void add_drops_and_rules(Page& page, const Snapshot& snapshot) {
  page.begin("drops", FigureKind::counter,
             "Packets dropped, by reason. High for table_full, ports_exhausted, handoff_full or "
             "tx_full: wanted traffic is being lost.");
  for (const DropReasonInfo& info : kDropReasons) {
    page.add(snapshot.drops(info.reason), {{"reason", std::string(info.name)}});
  }
  if (snapshot.rules.empty()) return;
  page.begin("rule_hits", FigureKind::counter,
             "New flows that a rule or forward decided. High for one that drops: hosts keep trying "
             "what it forbids.");
  for (const RuleSnapshot& rule : snapshot.rules) {
    page.add(rule.hits, {{"section", std::string(rule.section)}, {"name", rule.name}});
  }
}

}  // namespace

std::string to_metrics(const Snapshot& snapshot) {
  Page page;
  add_box(page, snapshot.box);
  add_ports(page, snapshot.ports);
  add_workers(page, snapshot.workers);
  add_drops_and_rules(page, snapshot);
  return page.text();
}

}  // namespace cuckoowall
