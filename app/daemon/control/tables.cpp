#include "app/daemon/control/tables.h"

#include <fmt/format.h>

#include <cmath>
#include <nlohmann/json.hpp>

#include "app/support/units.h"
#include "config/text.h"
#include "pipeline/types/verdict.h"

namespace cuckoowall {
namespace {

using Cells = std::vector<std::string>;

// Fixed widths, because a listing is printed before its end is known.
constexpr std::string_view kFlowColumns = "{:<6} {:<21} {:<21} {:<21} {:<8} {:<11} {:>6}  {}{}\n";
constexpr std::string_view kInterfaceColumns = "{:<10} {:<10} ";
constexpr std::string_view kHostColumns = "{:<24} {:>9} {:>7}  {:<15}  {:<11}  {}\n";
constexpr std::string_view kRouteColumns = "{:<24} {:<24} {:<12} {:>6}  {:<7} {}\n";
constexpr std::string_view kNeighbourColumns = "{:<12} {:<26} {:<18} {}\n";

std::string text_at(const Json& row, const std::string& key) {
  const Json& value = row.at(key);
  return value.is_null() ? "-" : escaped(value.get_ref<const std::string&>());
}

std::string number_text(const Json& value) {
  if (!value.is_number_float()) return with_commas(value.get<uint64_t>());
  const auto rate = value.get<double>();
  return rate != 0 && rate < 10 ? fmt::format("{:.1f}", rate) : with_commas(std::llround(rate));
}

std::string endpoint_at(const Json& row, const std::string& role) {
  std::string address = row.at(role + "_address");
  if (address.find(':') != std::string::npos) address = '[' + address + ']';
  return fmt::format("{}:{}", address, row.at(role + "_port").get<unsigned>());
}

// In a pinhole, zero stands for any address or port.
std::string flow_end_at(const Json& row, const std::string& role) {
  std::string text = endpoint_at(row, role);
  if (row.at("state") != "lease" && row.at("state") != "expected") return text;
  if (text.starts_with("0.0.0.0:")) text.replace(0, text.find(':'), "*");
  if (text.ends_with(":0")) text.back() = '*';
  return text;
}

// Its rule, and in brackets what else has to do with it.
std::string admission_text(const Json& row) {
  const bool has_service = !row.value("service", Json()).is_null();
  if (!has_service && !row.value("by_pinhole", false)) return text_at(row, "rule");
  const std::string note = fmt::format("({})", has_service ? text_at(row, "service") : "pinhole");
  return row.at("rule").is_null() ? note : text_at(row, "rule") + ' ' + note;
}

std::string copy_note(const Json& row) {
  const Json peer = row.value("peer", Json());
  return peer.is_null() ? "" : fmt::format(" (copy from node {})", peer.get<unsigned>());
}

std::string range_text(const Json& range) {
  if (range.is_null()) return "-";
  return fmt::format("{}-{}", range.at("first_port").get<unsigned>(),
                     range.at("last_port").get<unsigned>());
}

// `alignments` has '<' or '>' for each column.
std::string aligned(std::string_view alignments, const std::vector<Cells>& rows) {
  std::vector<size_t> widths(alignments.size());
  for (const Cells& row : rows) {
    for (size_t i = 0; i < row.size(); ++i) widths[i] = std::max(widths[i], row[i].size());
  }
  std::string text;
  for (const Cells& row : rows) {
    for (size_t i = 0; i < row.size(); ++i) {
      text += fmt::format(fmt::runtime(alignments[i] == '<' ? "{:<{}}  " : "{:>{}}  "), row[i],
                          widths[i]);
    }
    text.replace(text.find_last_not_of(' ') + 1, std::string::npos, "\n");
  }
  return text;
}

void add_numbers(Cells& cells, const Json& row, std::initializer_list<const char*> keys) {
  for (const char* key : keys) cells.push_back(number_text(row.at(key)));
}

std::string load_text(const Json& row, const std::string& key) {
  const auto limit = row.at("max_" + key).get<double>();
  if (limit == 0) return "-";
  return fmt::format("{} ({:.0f}%)", number_text(row.at(key)),
                     100 * row.at(key).get<double>() / limit);
}

std::string port_table(const Json& stats) {
  std::vector<Cells> rows{{"PORT", "DEVICE", "LINK", "RX PACKETS", "RX BYTES", "MISSED",
                           "RX ERRORS", "TX PACKETS", "TX BYTES", "TX ERRORS"}};
  for (const Json& port : stats.at("ports")) {
    std::string device = text_at(port, "device");
    if (port.value("vlan", Json()).is_number())
      device += fmt::format(" vlan {}", port.at("vlan").get<unsigned>());
    rows.push_back({port_name(port), device, port.at("link_up") == 0 ? "down" : "up"});
    add_numbers(rows.back(), port,
                {"rx_packets", "rx_bytes", "rx_missed", "rx_errors", "tx_packets", "tx_bytes",
                 "tx_errors"});
  }
  return aligned("<<<>>>>>>>", rows);
}

std::string worker_table(const Json& stats) {
  std::vector<Cells> rows{{"WORKER", "CPU", "BUSY", "FORWARDED", "DROPPED", "HANDED OFF",
                           "NEW FLOWS", "IPV4 FLOWS", "IPV6 FLOWS", "PORTS IN USE"}};
  const auto add_row = [&](Cells cells, const Json& row) {
    add_numbers(cells, row, {"forwarded", "dropped", "handed_off", "flows_created"});
    for (const char* key : {"flows_v4", "flows_v6", "mappings"}) {
      cells.push_back(load_text(row, key));
    }
    rows.push_back(std::move(cells));
  };
  for (const Json& worker : stats.at("workers")) {
    add_row({number_text(worker.at("worker")), number_text(worker.at("cpu")),
             fmt::format("{:.1f}%", 100 * worker.at("busy_share").get<double>())},
            worker);
  }
  if (stats.at("workers").size() > 1) add_row({"all", "", ""}, stats);
  return aligned("<>>>>>>>>>", rows);
}

std::string drop_table(const Json& stats) {
  std::vector<Cells> rows{{"DROP REASON", "PACKETS", "MEANING"}};
  const Json& drops = stats.at("drop_reasons");
  for (const DropReasonInfo& info : kDropReasons) {
    if (!drops.contains(info.name)) continue;
    rows.push_back(
        {std::string(info.name), number_text(drops.at(info.name)), std::string(info.meaning)});
  }
  return drops.empty() ? "" : aligned("<><", rows) + '\n';
}

std::string rule_table(const Json& stats) {
  std::vector<Cells> rows{{"RULE", "HITS"}};
  for (const Json& rule : stats.at("rules")) {
    rows.push_back({text_at(rule, "name") + (rule.at("section") == "forward" ? " (forward)" : ""),
                    number_text(rule.at("hits"))});
  }
  return rows.size() == 1 ? "" : aligned("<>", rows) + '\n';
}

std::string routing_lines(const Json& stats) {
  const auto stat = [&](const char* key) { return number_text(stats.at(key)); };
  std::string lines;
  if (stats.value("routes", 0) != 0) {
    lines += fmt::format("Routes: {}; dead gateways: {}\n", stat("routes"), stat("dead_gateways"));
  }
  if (stats.value("to_kernel", 0.0) + stats.value("from_kernel", 0.0) != 0) {
    lines += fmt::format("Frames to Linux: {}, and {} lost; from Linux: {}, and {} lost\n",
                         stat("to_kernel"), stat("lost_to_kernel"), stat("from_kernel"),
                         stat("lost_from_kernel"));
  }
  return lines;
}

// A line for each of these features that is in use.
std::string carrier_lines(const Json& stats) {
  const auto stat = [&](const char* key) { return number_text(stats.at(key)); };
  const auto any = [&](auto... keys) { return (stats.value(keys, 0.0) + ...) != 0; };
  std::string lines;
  if (any("max_blocks")) {
    lines += fmt::format("Port blocks: {} held of {}; given out: {}\n", load_text(stats, "blocks"),
                         stat("max_blocks"), stat("blocks_created"));
  }
  if (any("flows_nat64", "nat64_flows_created")) {
    lines += fmt::format("NAT64 flows: {}; opened: {}\n", stat("flows_nat64"),
                         stat("nat64_flows_created"));
  }
  if (any("leases", "leases_granted", "leases_refused")) {
    lines += fmt::format("Leases: {}; requests: {} granted, {} refused\n", stat("leases"),
                         stat("leases_granted"), stat("leases_refused"));
  }
  if (any("helper_pinholes"))
    lines += fmt::format("Pinholes opened by helpers: {}\n", stat("helper_pinholes"));
  if (any("tunnels")) lines += fmt::format("Tunnels: {}\n", stat("tunnels"));
  return lines;
}

std::string peer_table(const Json& peers) {
  std::vector<Cells> rows{{"PEER", "NODE", "STATE", "LAG", "RECORDS OUT", "RECORDS IN", "BYTES OUT",
                           "BYTES IN", "SESSIONS", "GAPS", "FAULTS"}};
  std::string notes;
  for (const Json& peer : peers) {
    const std::string node = peer.at("node").is_null() ? "-" : number_text(peer.at("node"));
    rows.push_back({text_at(peer, "address"), node, text_at(peer, "state"),
                    fmt::format("{:.3f}s", peer.at("lag_seconds").get<double>())});
    add_numbers(rows.back(), peer,
                {"records_sent", "records_received", "bytes_sent", "bytes_received", "sessions",
                 "gaps", "faults"});
    const std::string title = node == "-" ? "Peer " + text_at(peer, "address") : "Node " + node;
    if (!peer.at("trouble").is_null())
      notes += fmt::format("{} is down: {}\n", title, text_at(peer, "trouble"));
    for (const Json& subject : peer.at("differences"))
      notes += fmt::format("{} differs in {}\n", title, escaped(subject.get<std::string>()));
  }
  return aligned("<><>>>>>>>>", rows) + '\n' + notes;
}

std::string sync_lines(const Json& stats) {
  if (!stats.contains("sync")) return "";
  const auto stat = [&](const char* key) { return number_text(stats.at(key)); };
  const Json& sync = stats.at("sync");
  std::string lines = peer_table(sync.at("peers"));
  lines += fmt::format(
      "This box is node {}, and is {}\n"
      "Peers' flows: {}; learnt: {}; taken over: {}; refused: {} by the rules, {} for lack of "
      "room\n"
      "Ports and blocks withheld for peers: {}\n",
      number_text(sync.at("node")),
      sync.at("not_ready").is_null() ? "ready" : "not ready: " + text_at(sync, "not_ready"),
      stat("peer_flows"), stat("flows_learnt"), stat("flows_taken_over"), stat("peer_flows_denied"),
      stat("peer_flows_no_room"), stat("ports_withheld"));
  if (sync.at("last_refusal").is_null()) return lines;
  return lines + fmt::format("Calls refused: {}; the last from {}\n",
                             number_text(sync.at("calls_refused")), text_at(sync, "last_refusal"));
}

// Where a traced packet went, for a box with more than two sides.
std::string way_out(const Json& row) {
  if (row.value("to_kernel", false)) return ", for Linux";
  if (row.value("to_interface", Json()).is_null()) return "";
  return ", on " + text_at(row, "to_interface") +
         (row.at("gateway").is_null() ? "" : " via " + text_at(row, "gateway"));
}

std::string box_lines(const Json& stats) {
  const auto stat = [&](const char* key) { return number_text(stats.at(key)); };
  const auto seconds = stats.at("uptime_seconds").get<uint64_t>();
  return fmt::format(
      "Events: {}; lost: {} in the queue, {} by the log, {} by IPFIX\n"
      "Reloads: {} done, {} refused{}\n"
      "Up: {}d {:02}:{:02}:{:02}\n",
      stat("events"), stat("events_lost_in_queue"), stat("events_lost_by_log"),
      stat("events_lost_by_ipfix"), stat("reloads"), stat("reloads_refused"),
      stats.at("last_reload_refused") == 0 ? "" : "; the rules in force are not the file's",
      seconds / 86400, seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
}

}  // namespace

std::string port_name(const Json& row) {
  return text_at(row, row.contains("interface") ? "interface" : "side");
}

std::string flow_heading(const Json& first) {
  const std::string interfaces =
      first.contains("from_interface") ? fmt::format(kInterfaceColumns, "FROM", "TO") : "";
  return fmt::format(kFlowColumns, "PROTO", "INSIDE", "EXTERNAL", "REMOTE", "OPENED", "STATE",
                     "LEFT", interfaces, "RULE");
}

std::string flow_line(const Json& row) {
  const std::string inside = flow_end_at(row, "inside");
  const std::string external = flow_end_at(row, "external");
  const std::string interfaces =
      row.contains("from_interface")
          ? fmt::format(kInterfaceColumns, text_at(row, "from_interface"),
                        text_at(row, "to_interface"))
          : "";
  return fmt::format(kFlowColumns, text_at(row, "protocol"), inside,
                     external == inside ? "-" : external, flow_end_at(row, "remote"),
                     text_at(row, "direction"), text_at(row, "state"),
                     fmt::format("{}s", row.at("seconds_left").get<int64_t>()), interfaces,
                     admission_text(row) + copy_note(row));
}

std::string host_heading(const Json& /*first*/) {
  return fmt::format(kHostColumns, "HOST", "FLOWS", "PORTS", "EXTERNAL", "FIXED RANGE", "BLOCKS");
}

std::string host_line(const Json& row) {
  std::string blocks;
  for (const Json& block : row.at("blocks"))
    blocks += (blocks.empty() ? "" : " ") + range_text(block);
  return fmt::format(kHostColumns, text_at(row, "inside_address"), number_text(row.at("flows")),
                     number_text(row.at("ports")), text_at(row, "external_address"),
                     range_text(row.at("fixed_range")), blocks.empty() ? "-" : blocks);
}

std::string route_heading(const Json& /*first*/) {
  return fmt::format(kRouteColumns, "DESTINATION", "GATEWAY", "INTERFACE", "METRIC", "ORIGIN",
                     "STATE");
}

std::string route_line(const Json& row) {
  std::string_view state = row.at("in_use") ? "active" : "backup";
  if (!row.at("alive")) state = "dead";
  return fmt::format(kRouteColumns, text_at(row, "destination"),
                     text_at(row, row.at("type") == "forward" ? "gateway" : "type"),
                     text_at(row, "interface"), row.at("metric").get<uint32_t>(),
                     text_at(row, "origin"), state);
}

std::string neighbour_heading(const Json& /*first*/) {
  return fmt::format(kNeighbourColumns, "INTERFACE", "ADDRESS", "MAC", "STATE");
}

std::string neighbour_line(const Json& row) {
  return fmt::format(kNeighbourColumns, text_at(row, "interface"), text_at(row, "address"),
                     text_at(row, "mac"), text_at(row, "state"));
}

std::string trace_line(const Json& row) {
  std::string packet = "frame";
  if (row.contains("protocol")) {
    packet = fmt::format("{} {} > {}", text_at(row, "protocol"), endpoint_at(row, "source"),
                         endpoint_at(row, "destination"));
  }
  if (row.contains("tcp_flags")) packet += fmt::format(" [{}]", text_at(row, "tcp_flags"));

  std::string result = text_at(row, "verdict");
  if (!row.at("reason").is_null()) result += fmt::format(" ({})", text_at(row, "reason"));
  if (row.contains("new_source_port")) result += " from " + endpoint_at(row, "new_source");
  if (row.contains("new_destination_port")) result += " to " + endpoint_at(row, "new_destination");
  result += way_out(row);
  if (!row.at("rule").is_null()) result += ", rule " + text_at(row, "rule");

  const std::string time = text_at(row, "time");
  return fmt::format("{} {:<7} {}, {} bytes: {}\n", time.substr(time.find('T') + 1),
                     row.value("from_kernel", false) ? "(Linux)" : port_name(row), packet,
                     row.at("length").get<unsigned>(), result);
}

std::string stats_tables(const Json& stats) {
  return fmt::format("{}\n{}\n{}{}{}{}{}{}", port_table(stats), worker_table(stats),
                     drop_table(stats), rule_table(stats), sync_lines(stats), carrier_lines(stats),
                     routing_lines(stats), box_lines(stats));
}

}  // namespace cuckoowall
