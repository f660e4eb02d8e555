#include "app/daemon/log/json.h"

#include <fmt/format.h>

#include <chrono>
#include <nlohmann/json.hpp>

#include "config/fields.h"

namespace cuckoowall {
namespace {

constexpr std::string_view kLineStart = R"({"time":")";

std::string endpoint_members(std::string_view role, const Endpoint& endpoint) {
  return fmt::format(R"("{0}_address":"{1}","{0}_port":{2})", role, to_string(endpoint.address),
                     endpoint.port);
}

std::string_view kind_name(EventKind kind) {
  switch (kind) {
    case EventKind::mapping_start: return "mapping_start";
    case EventKind::mapping_end: return "mapping_end";
    case EventKind::rule_match: return "rule_match";
    case EventKind::block_start: return "block_start";
    case EventKind::block_end: return "block_end";
    case EventKind::block_held: return "block_held";
  }
  return "";
}

// An internal flow's key starts with the lower address, but people look for who opened it.
Event from_its_opener(Event event) {
  if (event.realm != Realm::internal || event.direction == Direction::outbound) return event;
  std::swap(event.inside, event.remote);
  std::swap(event.inside_interface, event.remote_interface);
  event.direction = Direction::outbound;
  return event;
}

std::string interface_members(const Event& event, const InterfaceNames& names) {
  const auto text = [&](InterfaceId id) {
    return index_of(id) < names.size() ? json_string(names[index_of(id)]) : "null";
  };
  if (names.empty()) return "";
  std::string from = event.realm == Realm::local ? "null" : text(event.inside_interface);
  std::string to = text(event.remote_interface);
  if (event.direction == Direction::inbound) std::swap(from, to);
  return fmt::format(R"(,"from_interface":{},"to_interface":{})", from, to);
}

std::string details_of(const Event& event, const InterfaceNames& names) {
  if (event.kind == EventKind::rule_match) {
    return fmt::format(R"({},"direction":"{}","rule":{},"action":"{}"{})",
                       endpoint_members("remote", event.remote),
                       name(rule_direction(event.realm, event.direction)),
                       json_string(event.rule.data()), format_action(event.action),
                       interface_members(event, names));
  }
  std::string members = endpoint_members("external", event.external);
  if (is_portless(event.protocol)) {
    members += fmt::format(R"(,"remote_address":"{}")", to_string(event.remote.address));
  }
  return members;
}

std::string flow_members(const Event& event, const InterfaceNames& names) {
  const Event shown = from_its_opener(event);
  return fmt::format(R"("protocol":"{}",{},{})", to_string(shown.protocol),
                     endpoint_members("inside", shown.inside), details_of(shown, names));
}

std::string block_members(const Event& event) {
  std::string members =
      fmt::format(R"("inside_address":"{}","external_address":"{}","first_port":{},"last_port":{})",
                  subscriber_text({event.inside.address, event.inside_length}),
                  to_string(event.external.address), event.external.port, event.last_port);
  if (event.kind != EventKind::block_start) {
    members += fmt::format(R"(,"since":"{}")", to_utc_text(event.since));
  }
  return members;
}

}  // namespace

InterfaceNames interface_names(const Config& config, InterfaceNames earlier) {
  if (!config.uses_routing) return {};
  earlier.resize(std::max(earlier.size(), config.interfaces.size()));
  for (const InterfaceId id : config.in_order) earlier[index_of(id)] = config[id].name;
  return earlier;
}

std::string to_json_line(const Event& event, const InterfaceNames& names, Node node) {
  return fmt::format(
      R"({{"time":"{}","event":"{}"{}{},{}}})"
      "\n",
      to_utc_text(event.time), kind_name(event.kind), node_member("node", node),
      node_member("peer", event.peer),
      is_about_block(event.kind) ? block_members(event) : flow_members(event, names));
}

std::string node_member(std::string_view key, Node node) {
  return node == kNoNode ? "" : fmt::format(R"(,"{}":{})", key, node);
}

std::string_view time_text_of(std::string_view line) {
  line.remove_prefix(kLineStart.size());
  return line.substr(0, line.find('"'));
}

std::string subscriber_text(const Prefix& subscriber) {
  const bool is_host = subscriber.address.family() == Family::ipv4 || subscriber.length == 128;
  return is_host ? to_string(subscriber.address)
                 : to_string(Prefix{subscriber.first(), subscriber.length});
}

bool is_torn_event(std::string_view text) {
  return kLineStart.starts_with(text.substr(0, kLineStart.size())) && !nlohmann::json::accept(text);
}

std::string json_string(std::string_view text) {
  return nlohmann::json(text).dump(-1, ' ', false, nlohmann::json::error_handler_t::replace);
}

std::string to_utc_text(Time time) {
  const auto midnight = std::chrono::floor<std::chrono::days>(time);
  const std::chrono::year_month_day date(midnight);
  const std::chrono::hh_mm_ss clock(time - midnight);
  return fmt::format("{:04}-{:02}-{:02}T{:02}:{:02}:{:02}.{:03}Z", static_cast<int>(date.year()),
                     static_cast<unsigned>(date.month()), static_cast<unsigned>(date.day()),
                     clock.hours().count(), clock.minutes().count(), clock.seconds().count(),
                     clock.subseconds().count());
}

}  // namespace cuckoowall
