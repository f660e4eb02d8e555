#include "app/dataplane/report.h"

#include <fmt/format.h>

#include <vector>

#include "app/support/units.h"

namespace cuckoowall {
namespace {

std::string total_line(std::string_view label, uint64_t count, std::string_view note = {}) {
  return fmt::format("{:<20}{:>15}{}{}\n", label, with_commas(count), note.empty() ? "" : "  ",
                     note);
}

std::string port_line(PortId id, const PortStats& port) {
  return fmt::format("{} ({}): {} in, {} out, {} missed, {}, {} without a buffer, link lost {}\n",
                     name(side_of(id)), port.device, with_commas(port.rx_packets),
                     with_commas(port.tx_packets), with_commas(port.rx_missed),
                     count_of(port.rx_errors + port.tx_errors, "error"),
                     with_commas(port.rx_no_buffer), count_of(port.link_losses, "time"));
}

}  // namespace

std::string describe_start(Dataplane& dataplane) {
  std::vector<uint32_t> cpus(dataplane.workers());
  for (uint32_t worker = 0; worker < cpus.size(); ++worker) cpus[worker] = dataplane.cpu_of(worker);
  const auto port_text = [&](PortId id) {
    const PortStats port = dataplane.port_stats(id);
    return fmt::format("{} {}{}", name(side_of(id)), port.device,
                       port.link_up ? "" : " (link down)");
  };
  return fmt::format("cuckoowall: running as a {}: {}, {}, {} on CPU {}",
                     dataplane.policy()->is_router() ? "router" : "bridge", port_text(kInsidePort),
                     port_text(kOutsidePort), count_of(cpus.size(), "worker"),
                     fmt::join(cpus, ","));
}

std::string summarise(Dataplane& dataplane, const BufferAccount& buffers) {
  Counters counters;
  uint64_t frames = 0, handed_off = 0, unsent = 0;
  for (uint32_t index = 0; index < dataplane.workers(); ++index) {
    dataplane.call(index, [&](Worker& worker) {
      counters += worker.pipeline().counters();
      for (const PortId id : kPorts) frames += worker.stats().received[id];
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
  for (const PortId id : kPorts) text += port_line(id, dataplane.port_stats(id));
  return text + fmt::format("buffers: {} in all, {} kept by drivers, {} leaked\n",
                            with_commas(buffers.total), with_commas(buffers.kept_by_drivers),
                            with_commas(buffers.leaked));
}

}  // namespace cuckoowall
