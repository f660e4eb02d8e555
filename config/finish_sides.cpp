#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "config/finish.h"
#include "config/settings.h"

namespace cuckoowall {
namespace {

bool is_link_local(const Address& address) {
  return address.family() == Family::ipv6 && address.v6().is_link_local();
}

void finish_networks(Draft& draft, Report& report) {
  const Origin& inside = draft.origins.sides[Side::inside];
  if (inside.is_absent("networks")) {
    for (const Prefix& prefix : draft.config.sides[Side::inside].addresses) {
      if (!is_link_local(prefix.address)) draft.networks.add({prefix.first(), prefix.last()});
    }
  }
  // In a file with other errors, the line that names the networks may be one of them.
  const bool may_be_lost = report.has_errors() && (!inside.exists() || !inside.is_sound());
  if (draft.networks.empty() && !may_be_lost) {
    report.error(std::max(inside.line(), 1U),
                 "the inside networks are missing; write [inside] with, for example, "
                 "networks = 10.0.0.0/8");
  }
  draft.config.networks = std::move(draft.networks).to_set();
}

void check_gateway(const Address& gateway, const SideConfig& side, uint32_t line, Report& report) {
  const auto& own = side.addresses;
  if (std::ranges::count(own, gateway, &Prefix::address) != 0) {
    return report.live_error(line, fmt::format("gateway {} is the box's own address; give the next "
                                               "router's",
                                               to_string(gateway)));
  }
  const bool on_link = std::ranges::any_of(own, [&](const Prefix& prefix) {
    return prefix.contains(gateway) ||
           (is_link_local(gateway) && prefix.address.family() == Family::ipv6);
  });
  if (on_link) return;
  report.live_error(
      line, fmt::format("gateway {} is in no subnet of this side's address", to_string(gateway)));
}

void check_router_side(const SideConfig& side, const Origin& origin, Report& report) {
  if (origin.is_set("gateway")) {
    if (side.gateway_v4) check_gateway(*side.gateway_v4, side, origin.line("gateway"), report);
    if (side.gateway_v6) check_gateway(*side.gateway_v6, side, origin.line("gateway"), report);
  }
  constexpr uint32_t kLeastIpv6Mtu = 1280;  // RFC 8200 section 5
  const auto is_v6 = [](const Prefix& prefix) { return prefix.address.family() == Family::ipv6; };
  if (side.mtu < kLeastIpv6Mtu && std::ranges::any_of(side.addresses, is_v6)) {
    report.live_error(origin.line("mtu"),
                      "a side with an IPv6 address needs an mtu of 1280 or more");
  }
}

void check_router(const Draft& draft, Report& report) {
  const Config& config = draft.config;
  for (const Side side : kSides) {
    check_router_side(config.sides[side], draft.origins.sides[side], report);
  }
  for (const Prefix& outer : config.sides[Side::outside].addresses) {
    for (const Prefix& inner : config.sides[Side::inside].addresses) {
      if (is_link_local(outer.address)) continue;
      if (!outer.contains(inner.address) && !inner.contains(outer.address)) continue;
      return report.live_error(draft.origins.sides[Side::outside].line("address"),
                               fmt::format("{} overlaps the inside's {}; a router needs two "
                                           "subnets, and a bridge no address",
                                           to_string(outer), to_string(inner)));
    }
  }
}

void check_bridge(const Draft& draft, Report& report) {
  for (const Side side : kSides) {
    const Origin& origin = draft.origins.sides[side];
    if (!origin.is_set("address")) continue;
    report.live_error(origin.line("address"),
                      fmt::format("only [{}] has an address; give [{}] one for a router, or "
                                  "neither for a bridge",
                                  name(side), side == Side::inside ? "outside" : "inside"));
    if (report.purpose() != Purpose::replay) return;
  }
  for (const Origin& origin : draft.origins.sides.values) {
    for (const Setting& setting : section_of(SectionKind::inside).settings) {
      if (!setting.has(Setting::router_only) || !origin.is_set(setting.key)) continue;
      const std::string what = fmt::format(
          "{} means nothing to a bridge; remove it, or give both sides an address", setting.key);
      if (report.purpose() == Purpose::replay) report.warning(origin.line(setting.key), what);
      report.live_error(origin.line(setting.key), what);
    }
  }
}

void check_devices(const Draft& draft, Report& report) {
  for (const Side side : kSides) {
    const Origin& origin = draft.origins.sides[side];
    if (report.purpose() != Purpose::run || !origin.is_absent("device")) continue;
    report.error(std::max(origin.line(), 1U),
                 fmt::format("[{}] needs a device to run on, such as device = af_packet:eth0 or a "
                             "PCI address",
                             name(side)));
  }
  const auto& [inside, outside] = draft.config.sides.values;
  if (!inside.device.empty() && inside.device == outside.device) {
    report.live_error(draft.origins.sides[Side::outside].line("device"),
                      "both sides have the same device; each needs its own");
  }
}

}  // namespace

void finish_sides(Draft& draft, Report& report) {
  finish_networks(draft, report);
  const auto has_faulty_address = [](const Origin& side) { return side.is_faulty("address"); };
  if (std::ranges::none_of(draft.origins.sides.values, has_faulty_address)) {
    draft.config.is_router() ? check_router(draft, report) : check_bridge(draft, report);
  }
  check_devices(draft, report);
}

}  // namespace cuckoowall
