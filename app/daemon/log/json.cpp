#include "app/daemon/log/json.h"

#include <fmt/format.h>

#include <chrono>
#include <nlohmann/json.hpp>

#include "config/fields.h"

namespace cuckoowall {
namespace {

std::string endpoint_members(std::string_view role, const Endpoint& endpoint) {
  return fmt::format(R"("{0}_address":"{1}","{0}_port":{2})", role, to_string(endpoint.address),
                     endpoint.port);
}

std::string_view kind_name(EventKind kind) {
  if (kind == EventKind::rule_match) return "rule_match";
  return kind == EventKind::mapping_start ? "mapping_start" : "mapping_end";
}

std::string details_of(const Event& event) {
  if (event.kind != EventKind::rule_match) return endpoint_members("external", event.external);
  return fmt::format(R"({},"direction":"{}","rule":{},"action":"{}")",
                     endpoint_members("remote", event.remote), name(event.direction),
                     json_string(event.rule.data()), format_action(event.action));
}

}  // namespace

std::string to_json_line(const Event& event) {
  return fmt::format(R"({{"time":"{}","event":"{}","protocol":"{}",{},{}}})"
                     "\n",
                     to_utc_text(event.time), kind_name(event.kind), to_string(event.protocol),
                     endpoint_members("inside", event.inside), details_of(event));
}

bool is_torn_event(std::string_view text) {
  constexpr std::string_view kStart = R"({"time":")";
  return kStart.starts_with(text.substr(0, kStart.size())) && !nlohmann::json::accept(text);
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
