#include "app/daemon/control/rows.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <cmath>
#include <nlohmann/json.hpp>
#include <numeric>

#include "app/daemon/control/stats.h"
#include "app/daemon/control/tables.h"
#include "app/daemon/log/json.h"

namespace cuckoowall {
namespace {

void put_endpoint(Json& row, const std::string& role, const Endpoint& endpoint) {
  row[role + "_address"] = to_string(endpoint.address);
  row[role + "_port"] = endpoint.port;
}

Json text_or_null(std::string_view text) { return text.empty() ? Json() : Json(text); }

// Null if a reload has just removed it.
Json name_or_null(InterfaceId id, const Config& config) {
  return config.has(id) ? Json(config[id].name) : Json();
}

Json address_or_null(const std::optional<Address>& address) {
  return address ? Json(to_string(*address)) : Json();
}

void put_interfaces(Json& row, const FlowInfo& flow, const Config& config) {
  Json from =
      flow.tuple.realm == Realm::local ? Json() : name_or_null(flow.inside_interface, config);
  Json to = name_or_null(flow.remote_interface, config);
  if (flow.direction == Direction::inbound) from.swap(to);
  row["from_interface"] = std::move(from);
  row["to_interface"] = std::move(to);
}

std::string_view state_of(const KnownNeighbour& neighbour) {
  if (neighbour.is_failing) return "failing";
  return neighbour.is_fresh ? "reachable" : "stale";
}

std::string_view state_of(const FlowInfo& flow) {
  if (flow.pinhole) return flow.pinhole->is_lease() ? "lease" : "expected";
  if (flow.standing == Standing::forbidden) return "forbidden";
  if (flow.tuple.protocol == Protocol::tcp) return name(flow.tcp.phase());
  return flow.answered ? "answered" : "unanswered";
}

// What made a pinhole, or follows a control connection.
std::string_view service_of(const FlowInfo& flow) {
  constexpr std::string_view kByUse[] = {"pcp", "pcp", "nat-pmp", "ftp", "tftp"};
  if (flow.pinhole) return kByUse[static_cast<size_t>(flow.pinhole->use)];
  return flow.ftp ? "ftp" : "";
}

Json range_row(const PortRange& ports) {
  return {{"first_port", ports.first}, {"last_port", ports.last}};
}

// In tcpdump's letters.
std::string tcp_flag_letters(uint8_t flags) {
  std::string letters;
  for (unsigned bit = 0; bit < 8; ++bit) {
    if ((flags >> bit & 1U) != 0) letters += "FSRP.UEW"[bit];
  }
  return letters;
}

double to_thousandths(double value) { return std::round(value * 1000) / 1000; }

double share_of(double part, double whole) {
  return whole > 0 ? to_thousandths(std::min(part / whole, 1.0)) : 0;
}

template <class Of>
void put_stats(Json& row, std::span<const Stat<Of>> stats, const Of& of) {
  for (const Stat<Of>& stat : stats) row[stat.name] = stat.value(of);
}

Json port_row(const InterfaceStats& port) {
  Json row{{"side", name(port.side)}, {"interface", port.name},      {"device", port.device},
           {"driver", port.driver},   {"link_mbps", port.link_mbps}, {"steers", port.steers}};
  row["vlan"] = port.vlan ? Json(*port.vlan) : Json();
  put_stats<PortStats>(row, port_stat_list(), port);
  return row;
}

Json worker_row(size_t index, const WorkerSnapshot& worker) {
  const std::chrono::duration<double> busy = worker.stats.busy;
  const std::chrono::duration<double> idle = worker.stats.idle;
  Json row{{"worker", index},
           {"cpu", worker.cpu},
           {"busy_seconds", busy.count()},
           {"busy_share", share_of(busy.count(), (busy + idle).count())}};
  put_stats(row, worker_stat_list(), worker);
  return row;
}

Json node_or_null(Node node) { return node == kNoNode ? Json() : Json(node); }

Json sync_row(const SyncStatus& sync) {
  Json row{{"node", sync.node}, {"not_ready", text_or_null(sync.not_ready)}};
  put_stats(row, sync_stat_list(), sync);
  row["last_refusal"] = text_or_null(sync.last_refusal);
  row["peers"] = Json::array();
  for (const PeerStatus& peer : sync.peers) {
    row["peers"].push_back({{"node", node_or_null(peer.node)},
                            {"address", text_or_null(peer.address)},
                            {"state", name(peer.state)},
                            {"trouble", text_or_null(peer.trouble)},
                            {"lag_seconds", std::chrono::duration<double>(peer.lag).count()},
                            {"differences", peer.differences}});
    put_stats(row["peers"].back(), peer_stat_list(), peer);
  }
  return row;
}

// Turns counters into rates, in place.
struct RateConverter {
  double seconds;

  void rate(Json& counter, double before) const {
    counter = to_thousandths(std::max(counter.get<double>() - before, 0.0) / seconds);
  }

  template <class Of>
  void rate_all(Json& row, const Json& before, std::span<const Stat<Of>> stats) const {
    for (const Stat<Of>& stat : stats) {
      if (stat.kind != StatKind::counter || !row.contains(stat.name)) continue;
      rate(row.at(stat.name), before.value(stat.name, 0.0));
    }
  }

  void rate_sync(Json& sync, const Json& before) const {
    rate_all(sync, before, sync_stat_list());
    for (Json& peer : sync.at("peers")) {
      Json earlier = peer;
      for (const Json& other : before.at("peers")) {
        if (other.at("node") == peer.at("node") && other.at("address") == peer.at("address"))
          earlier = other;
      }
      rate_all(peer, earlier, peer_stat_list());
    }
  }
};

}  // namespace

Json to_row(const FlowInfo& as_held, const Policy& policy) {
  const FlowInfo flow = from_its_opener(as_held);
  Json row{{"protocol", to_string(flow.tuple.protocol)}};
  put_endpoint(row, "inside", flow.tuple.inside);
  put_endpoint(row, "external", flow.external);
  put_endpoint(row, "remote", flow.tuple.remote);
  row["direction"] = name(rule_direction(flow.tuple.realm, flow.direction));
  row["state"] = state_of(flow);
  row["seconds_left"] = flow.time_left.count();
  row["rule"] = text_or_null(policy.rule_name(flow.rule));
  row["worker"] = policy.owner_of(as_held.tuple);
  if (policy.config().uses_routing) put_interfaces(row, flow, policy.config());
  row["service"] = text_or_null(service_of(flow));
  row["by_pinhole"] = flow.by_pinhole;
  row["in_block"] = flow.in_block;
  if (policy.config().sync) row["peer"] = node_or_null(flow.peer);
  return row;
}

Json to_row(const HostInfo& host) {
  Json row{{"inside_address", subscriber_text(host.host)},
           {"flows", host.flows},
           {"ports", host.ports},
           {"external_address", address_or_null(host.external)}};
  row["fixed_range"] = host.fixed_range ? range_row(*host.fixed_range) : Json();
  row["blocks"] = Json::array();
  std::vector<PortRange> blocks = host.blocks;
  std::ranges::sort(blocks);
  for (const PortRange& block : blocks) row["blocks"].push_back(range_row(block));
  return row;
}

Json to_row(const TraceRecord& record, const Config& config) {
  Json row{{"time", to_utc_text(record.time)},        {"worker", record.worker},
           {"side", name(side_of(record.ingress))},   {"length", record.length},
           {"verdict", name(record.verdict)},         {"reason", text_or_null(name(record.reason))},
           {"rule", text_or_null(record.rule.data())}};
  row["interface"] = name_or_null(record.ingress, config);
  if (config.uses_routing) {
    row["to_interface"] = record.egress ? name_or_null(*record.egress, config) : Json();
    row["gateway"] = address_or_null(record.gateway);
    row["from_kernel"] = record.from_kernel;
    row["to_kernel"] = record.to_kernel;
  }
  if (!record.protocol) return row;
  row["protocol"] = to_string(*record.protocol);
  if (record.protocol == Protocol::tcp) row["tcp_flags"] = tcp_flag_letters(record.tcp_flags);
  const PacketEnds& arrived = record.arrived;
  const PacketEnds& left = record.left;
  put_endpoint(row, "source", arrived.source);
  put_endpoint(row, "destination", arrived.destination);
  if (left.source != arrived.source) put_endpoint(row, "new_source", left.source);
  if (left.destination != arrived.destination) {
    put_endpoint(row, "new_destination", left.destination);
  }
  return row;
}

Json to_row(const Prefix& destination, const ListedRoute::ListedPath& path, const Config& config) {
  constexpr std::string_view kKinds[] = {"forward", "blackhole", "unreachable", "prohibit"};
  Json row;
  row["destination"] = to_string(destination);
  row["type"] = kKinds[static_cast<size_t>(path.kind)];
  row["gateway"] = address_or_null(path.gateway);
  row["interface"] =
      path.kind == Path::Kind::forward ? name_or_null(path.interface, config) : Json();
  row["metric"] = path.metric;
  row["origin"] = path.learned ? "kernel" : "file";
  row["alive"] = path.alive;
  row["in_use"] = path.in_use;
  return row;
}

Json to_row(const KnownNeighbour& neighbour, const Config& config) {
  const std::string mac = fmt::format("{:02x}", fmt::join(neighbour.mac, ":"));
  return {{"interface", name_or_null(neighbour.interface, config)},
          {"address", to_string(neighbour.address)},
          {"mac", neighbour.mac == Mac{} ? Json() : Json(mac)},
          {"state", state_of(neighbour)}};
}

Json to_row(const Snapshot& snapshot) {
  Json row{{"uptime_seconds", std::chrono::duration<double>(snapshot.box.uptime).count()}};
  for (const auto& stat : worker_stat_list()) {
    row[stat.name] = std::transform_reduce(snapshot.workers.begin(), snapshot.workers.end(),
                                           uint64_t{0}, std::plus(), stat.value);
  }
  put_stats(row, box_stat_list(), snapshot.box);
  put_stats(row, routing_stat_list(), snapshot.routing);
  for (const InterfaceStats& port : snapshot.ports) row["ports"].push_back(port_row(port));
  for (size_t i = 0; i < snapshot.workers.size(); ++i) {
    row["workers"].push_back(worker_row(i, snapshot.workers[i]));
  }
  row["drop_reasons"] = Json::object();
  for (const DropReasonInfo& info : kDropReasons) {
    if (const uint64_t drops = snapshot.drops(info.reason)) row["drop_reasons"][info.name] = drops;
  }
  row["rules"] = Json::array();
  for (const RuleSnapshot& rule : snapshot.rules) {
    row["rules"].push_back({{"section", rule.section}, {"name", rule.name}, {"hits", rule.hits}});
  }
  if (snapshot.box.sync) row["sync"] = sync_row(*snapshot.box.sync);
  return row;
}

Json rates_between(const Json& before, const Json& after) {
  const auto growth = [](const Json& from, const Json& to, const char* key) {
    return to.at(key).get<double>() - from.at(key).get<double>();
  };
  const RateConverter converter{growth(before, after, "uptime_seconds")};
  Json rates = after;
  converter.rate_all(rates, before, worker_stat_list());
  converter.rate_all(rates, before, box_stat_list());
  converter.rate_all(rates, before, routing_stat_list());
  if (rates.contains("sync") && before.contains("sync"))
    converter.rate_sync(rates["sync"], before.at("sync"));
  // Interfaces and rules go by name, since a reload may have changed their lists.
  std::map<std::string, const Json*> earlier_ports;
  for (const Json& port : before.at("ports")) earlier_ports[port_name(port)] = &port;
  for (Json& port : rates["ports"]) {
    const Json* earlier = earlier_ports[port_name(port)];
    converter.rate_all(port, earlier != nullptr ? *earlier : Json(port), port_stat_list());
  }
  for (size_t i = 0; i < rates["workers"].size(); ++i) {
    Json& worker = rates["workers"][i];
    const Json& earlier = before.at("workers").at(i);
    converter.rate_all(worker, earlier, worker_stat_list());
    worker["busy_share"] = share_of(growth(earlier, worker, "busy_seconds"), converter.seconds);
  }
  for (const auto& [reason, drops] : rates["drop_reasons"].items()) {
    converter.rate(drops, before.at("drop_reasons").value(reason, 0.0));
  }
  using RuleKey = std::pair<std::string, std::string>;
  const auto key_of = [](const Json& rule) { return RuleKey(rule.at("section"), rule.at("name")); };
  std::map<RuleKey, double> earlier_hits;
  for (const Json& rule : before.at("rules")) earlier_hits[key_of(rule)] = rule.at("hits");
  for (Json& rule : rates["rules"]) converter.rate(rule["hits"], earlier_hits[key_of(rule)]);
  return rates;
}

}  // namespace cuckoowall
