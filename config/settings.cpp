#include "config/settings.h"

#include <fmt/format.h>

#include <algorithm>
#include <map>
#include <optional>
#include <utility>
#include <vector>

#include "config/fields.h"
#include "config/limits.h"
#include "config/line.h"
#include "config/network.h"
#include "config/text.h"
#include "config/values.h"

namespace cuckoowall {
namespace {

using enum Setting::Shape;
using enum Setting::Trait;
using Text = std::string_view;
using View = const SectionView&;

constexpr Range<uint64_t> kFlowCounts{1, kMaxFlows};
constexpr Range<uint64_t> kFlowRates{1, 16 << 20};
constexpr Range<uint64_t> kPathMtus{576, 65535};
constexpr Range<uint64_t> kMetricValues{0, UINT32_MAX};
constexpr Range<uint64_t> kVlans{1, 4094};
constexpr Range<uint64_t> kMtus{68, 9216};  // from RFC 791's minimum to the largest jumbo frame
constexpr Range<uint64_t> kIpv6Mtus{1280, kMtus.last};
constexpr Range<uint64_t> kPortCounts{1, 65535};
constexpr Range<uint64_t> kSubscriberLengths{32, 128};
constexpr Range<uint64_t> kSegmentSizes{28, 65495};  // what IPv4 packets of 68 to 65535 bytes hold

std::string yes_no(bool value) { return value ? "yes" : "no"; }

template <class Number>
std::string if_set(const std::optional<Number>& number) {
  return number ? std::to_string(*number) : "";
}

std::string if_set(const std::optional<Endpoint>& endpoint) {
  return endpoint ? to_string(*endpoint) : "";
}

std::string unless_zero(uint32_t number) { return number == 0 ? "" : std::to_string(number); }

constexpr Setting kSystem[] = {
    {"workers", "", word, needs_restart,
     [](Draft& d, Text t) { d.config.system.workers = parse_number(t, {1, kMaxWorkers}); },
     [](View v) { return std::to_string(v.config.system.workers); }},
    {"cores", "auto", list, needs_restart,
     [](Draft& d, Text t) { add_cores(t, d.config.system.cores); },
     [](View v) { return format_cores(v.config.system.cores); }},
    {"max_flows", "", word, needs_restart,
     [](Draft& d, Text t) { d.config.system.max_flows = parse_count(t, kFlowCounts); },
     [](View v) { return format_count(v.config.system.max_flows); }},
    {"max_flows_v6", "", word, needs_restart,
     [](Draft& d, Text t) { d.config.system.max_flows_v6 = parse_count(t, kFlowCounts); },
     [](View v) { return format_count(v.config.system.max_flows_v6); }},
    {"idle_backoff", "", word, needs_restart,
     [](Draft& d, Text t) { d.config.system.idle_backoff = parse_yes_no(t); },
     [](View v) { return yes_no(v.config.system.idle_backoff); }},
    {"control_socket", "", text, needs_restart,
     [](Draft& d, Text t) { d.config.system.control_socket = parse_path(t, d); },
     [](View v) { return v.config.system.control_socket.string(); }},
    {"state_file", "none", text, needs_restart,
     [](Draft& d, Text t) { d.config.system.state_file = parse_path(t, d); },
     [](View v) { return v.config.system.state_file.string(); }},
};

InterfaceConfig& last_interface(Draft& draft) { return draft.interfaces.back().interface; }

// [inside] has all but the first, and [outside] neither the first nor the last.
constexpr Setting kInterface[] = {
    {"side", "", word, 0, [](Draft& d, Text t) { d.interfaces.back().side = parse_side(t); },
     [](View v) { return std::string(name(v.interface().side())); }},
    {"device", "none", text, needs_restart, [](Draft& d, Text t) { last_interface(d).device = t; },
     [](View v) { return v.interface().device; }},
    {"kernel", "none", text, 0,
     [](Draft& d, Text t) { last_interface(d).kernel = parse_tap_name(t); },
     [](View v) { return v.interface().kernel; }},
    {"address", "none", list, 0, [](Draft& d, Text t) { add_own_address(t, last_interface(d)); },
     [](View v) {
       return v.interface().follows_kernel ? "kernel" : format_prefixes(v.interface().addresses);
     }},
    {"gateway", "none", list, router_only,
     [](Draft& d, Text t) { add_gateway(t, last_interface(d)); },
     [](View v) { return format_gateways(v.interface()); }},
    {"metric", "", word, 0,
     [](Draft& d, Text t) { last_interface(d).metric = parse_number(t, kMetricValues); },
     [](View v) { return std::to_string(v.interface().metric); }},
    {"vlan", "none", word, router_only,
     [](Draft& d, Text t) { last_interface(d).vlan = parse_number(t, kVlans); },
     [](View v) { return if_set(v.interface().vlan); }},
    {"mtu", "", word, needs_restart,
     [](Draft& d, Text t) { last_interface(d).mtu = parse_number(t, kMtus); },
     [](View v) { return std::to_string(v.interface().mtu); }},
    {"networks", "", list, 0, [](Draft& d, Text t) { add_network(t, d.interfaces.back()); },
     format_networks},
};

constexpr Setting kRoute[] = {
    {"destination", "", list, required,
     [](Draft& d, Text t) { add_destination(t, d.routes.back()); },
     [](View v) { return format_prefixes(v.route().destinations); }},
    {"gateway", "none", list, 0, [](Draft& d, Text t) { add_gateway(t, d.routes.back()); },
     [](View v) { return format_gateways(v.route()); }},
    {"interface", "auto", word, 0,
     [](Draft& d, Text t) { d.routes.back().interface = {std::string(t), d.line}; },
     format_route_interface},
    {"metric", "", word, 0,
     [](Draft& d, Text t) { d.routes.back().metric = parse_number(t, kMetricValues); },
     [](View v) { return std::to_string(v.route().paths.front().metric); }},
};

// The keys that [nat] and [pool] share are written once, for either kind of section.
template <SectionKind kKind>
struct PortSettings {
  static constexpr bool kIsNat = kKind == SectionKind::nat;

  static PortKeys& keys(Draft& d) { return kIsNat ? d.nat_keys : d.pools.back().keys; }
  static AddressPool pool(View v) { return kIsNat ? pool_of_nat(*v.config.nat) : v.pool(); }

  static constexpr Setting kPorts{"ports",
                                  "",
                                  word,
                                  kIsNat ? needs_restart : 0,
                                  [](Draft& d, Text t) { keys(d).ports = parse_nat_ports(t); },
                                  [](View v) { return format_range(pool(v).ports); }};
  static constexpr Setting kLimit{
      "max_ports_per_host",
      "none",
      word,
      0,
      [](Draft& d, Text t) { keys(d).max_ports_per_host = parse_count(t, kFlowCounts); },
      [](View v) { return if_set(pool(v).max_ports_per_host); }};
  static constexpr Setting kBlock{
      "port_block",
      "none",
      word,
      0,
      [](Draft& d, Text t) { keys(d).port_block = parse_count(t, kPortCounts); },
      [](View v) { return unless_zero(pool(v).port_block); }};
  static constexpr Setting kDeterministic{
      "deterministic",
      "none",
      list,
      0,
      [](Draft& d, Text t) { add_deterministic(t, keys(d).deterministic); },
      [](View v) { return format_prefixes(pool(v).deterministic); }};
  static constexpr Setting kDeterministicPorts{
      "deterministic_ports",
      "auto",
      word,
      0,
      [](Draft& d, Text t) { keys(d).deterministic_ports = parse_count(t, kPortCounts); },
      [](View v) { return format_deterministic_ports(pool(v)); }};
  static constexpr Setting kDrain{"drain",
                                  "none",
                                  list,
                                  0,
                                  [](Draft& d, Text t) { add_pool(t, keys(d).drain); },
                                  [](View v) { return format_drain(*v.config.nat, pool(v).name); }};
  static constexpr Setting kPortless{"portless",
                                     "",
                                     word,
                                     0,
                                     [](Draft& d, Text t) { keys(d).portless = parse_yes_no(t); },
                                     [](View v) { return yes_no(pool(v).portless); }};
  static constexpr Setting kPcp{"pcp",
                                "",
                                word,
                                0,
                                [](Draft& d, Text t) { keys(d).pcp = parse_yes_no(t); },
                                [](View v) { return yes_no(pool(v).pcp); }};
  static constexpr Setting kNodes{"nodes",
                                  "all",
                                  list,
                                  sync_only,
                                  [](Draft& d, Text t) { add_nodes(t, keys(d).nodes); },
                                  [](View v) { return format_nodes(pool(v).nodes); }};
};

using OfPool = PortSettings<SectionKind::pool>;
using OfNat = PortSettings<SectionKind::nat>;

constexpr Setting kPool[] = {
    {"addresses", "", list, required,
     [](Draft& d, Text t) { add_pool(t, d.pools.back().addresses); },
     [](View v) { return format_pool(*v.config.nat, v.pool()); }},
    {"hosts", "any", list, 0, [](Draft& d, Text t) { add_pool_hosts(t, d.pools.back().hosts); },
     [](View v) { return format_addresses(v.pool().hosts); }},
    {"interface", "any", word, 0,
     [](Draft& d, Text t) { d.pools.back().uplink = {std::string(t), d.line}; },
     [](View v) { return v.pool().uplink ? v.config[*v.pool().uplink].name : ""; }},
    OfPool::kPorts,
    OfPool::kLimit,
    OfPool::kBlock,
    OfPool::kDeterministic,
    OfPool::kDeterministicPorts,
    OfPool::kDrain,
    OfPool::kPortless,
    OfPool::kPcp,
    OfPool::kNodes,
};

constexpr Setting kNat[] = {
    {"pool", "", list, 0, [](Draft& d, Text t) { add_pool(t, d.pool); }, format_nat_pool},
    OfNat::kPorts,
    {"exempt", "none", list, 0, [](Draft& d, Text t) { add_addresses(t, d.exempt); },
     [](View v) { return format_addresses(v.config.nat->exempt); }},
    {"filtering", "", word, 0, [](Draft& d, Text t) { d.nat.filtering = parse_filtering(t); },
     [](View v) { return format_filtering(v.config.nat->filtering); }},
    OfNat::kLimit,
    OfNat::kBlock,
    OfNat::kDeterministic,
    OfNat::kDeterministicPorts,
    OfNat::kDrain,
    OfNat::kPortless,
    OfNat::kPcp,
    OfNat::kNodes,
};

constexpr Setting kNat64[] = {
    {"prefix", "", word, needs_restart,
     [](Draft& d, Text t) { d.nat64.prefix = parse_nat64_prefix(t); },
     [](View v) { return to_string(v.config.nat64->prefix.prefix()); }},
    {"subscriber_length", "", word, needs_restart,
     [](Draft& d, Text t) { d.nat64.subscriber_length = parse_number(t, kSubscriberLengths); },
     [](View v) { return std::to_string(v.config.nat64->subscriber_length); }},
    {"lowest_mtu", "", word, 0,
     [](Draft& d, Text t) { d.nat64.lowest_mtu = parse_number(t, kIpv6Mtus); },
     [](View v) { return std::to_string(v.config.nat64->lowest_mtu); }},
};

constexpr Setting kForward[] = {
    {"protocol", "", list, required,
     [](Draft& d, Text t) { add_forward_protocol(t, d.forwards.back().protocols); },
     format_forward_protocols},
    {"external", "", word, required,
     [](Draft& d, Text t) { parse_forward_external(t, d.forwards.back().forward); },
     format_forward_external},
    {"internal", "", word, required,
     [](Draft& d, Text t) { parse_forward_internal(t, d.forwards.back().forward); },
     [](View v) { return format_forward_end(v.forward().internal, v.forward().internal_ports); }},
    {"syn_proxy", "", word, 0,
     [](Draft& d, Text t) { d.forwards.back().forward.syn_proxy = parse_yes_no(t); },
     [](View v) { return yes_no(v.forward().syn_proxy); }},
};

constexpr Setting kStatic[] = {
    {"external", "", word, required,
     [](Draft& d, Text t) { d.statics.back().static_nat.external = parse_nat_address(t); },
     [](View v) { return to_string(v.static_nat().external); }},
    {"internal", "", word, required,
     [](Draft& d, Text t) { d.statics.back().static_nat.internal = parse_nat_address(t); },
     [](View v) { return to_string(v.static_nat().internal); }},
};

template <RuleDirection kDirection>
constexpr Setting default_action() {
  return {name(kDirection),
          "",
          word,
          0,
          [](Draft& d, Text t) { d.config.firewall.default_action[kDirection] = parse_action(t); },
          [](View v) { return format_action(v.config.firewall.default_action[kDirection]); }};
}

constexpr Setting kFirewall[] = {
    default_action<RuleDirection::outbound>(),
    default_action<RuleDirection::inbound>(),
    default_action<RuleDirection::internal>(),
    default_action<RuleDirection::local>(),
    {"tcp_midstream", "", word, 0,
     [](Draft& d, Text t) { d.config.firewall.tcp_midstream = parse_midstream(t); },
     [](View v) { return format_midstream(v.config.firewall.tcp_midstream); }},
    {"tcp_mss", "none", word, 0,
     [](Draft& d, Text t) { d.config.firewall.tcp_mss = parse_number(t, kSegmentSizes); },
     [](View v) { return if_set(v.config.firewall.tcp_mss); }},
    {"tcp_mtu", "none", word, 0,
     [](Draft& d, Text t) { d.config.firewall.tcp_mtu = parse_number(t, kPathMtus); },
     [](View v) { return if_set(v.config.firewall.tcp_mtu); }},
    {"multicast", "", word, 0,
     [](Draft& d, Text t) { d.config.firewall.multicast = parse_yes_no(t); },
     [](View v) { return yes_no(v.config.firewall.multicast); }},
    {"max_new_flows_per_host", "none", word, 0,
     [](Draft& d, Text t) {
       d.config.firewall.max_new_flows_per_host = parse_count(t, kFlowRates);
     },
     [](View v) { return if_set(v.config.firewall.max_new_flows_per_host); }},
    {"max_flows_per_host", "none", word, 0,
     [](Draft& d, Text t) { d.config.firewall.max_flows_per_host = parse_count(t, kFlowCounts); },
     [](View v) { return if_set(v.config.firewall.max_flows_per_host); }},
    {"helpers", "none", list, 0, [](Draft& d, Text t) { add_helper(t, d.config.firewall); },
     [](View v) { return format_helpers(v.config.firewall); }},
};

constexpr Setting kSet[] = {
    {"addresses", "none", list, 0, [](Draft& d, Text t) { add_addresses(t, d.sets.back().listed); },
     [](View v) { return format_addresses(v.set().listed); }},
    {"file", "none", text, 0, [](Draft& d, Text t) { d.sets.back().file = parse_path(t, d); },
     [](View v) { return v.set().file.string(); }},
};

constexpr Setting kRule[] = {
    {"direction", "", word, required,
     [](Draft& d, Text t) { d.rules.back().rule.direction = parse_direction(t); },
     [](View v) { return std::string(name(v.rule().direction)); }},
    {"from", "any", list, 0,
     [](Draft& d, Text t) { d.rules.back().from.push_back({std::string(t), d.line}); },
     [](View v) { return format_interfaces(v.rule().from, v.config); }},
    {"to", "any", list, 0,
     [](Draft& d, Text t) { d.rules.back().to.push_back({std::string(t), d.line}); },
     [](View v) { return format_interfaces(v.rule().to, v.config); }},
    {"protocol", "any", list, 0,
     [](Draft& d, Text t) { add_rule_protocol(t, d.rules.back().rule.protocols); },
     [](View v) { return format_protocols(v.rule().protocols); }},
    {"source", "any", list, 0,
     [](Draft& d, Text t) { add_match(t, d.line, d.rules.back().source); },
     [](View v) { return format_match(v.rule().source, v); }},
    {"source_port", "any", list, 0,
     [](Draft& d, Text t) { d.rules.back().source_ports.push_back(parse_port_range(t)); },
     [](View v) { return format_ports(v.rule().source_ports); }},
    {"destination", "any", list, 0,
     [](Draft& d, Text t) { add_match(t, d.line, d.rules.back().destination); },
     [](View v) { return format_match(v.rule().destination, v); }},
    {"destination_port", "any", list, 0,
     [](Draft& d, Text t) { d.rules.back().destination_ports.push_back(parse_port_range(t)); },
     [](View v) { return format_ports(v.rule().destination_ports); }},
    {"icmp_type", "any", list, 0, [](Draft& d, Text t) { add_icmp_type(t, d.rules.back().rule); },
     [](View v) { return format_icmp_types(v.rule()); }},
    {"action", "", word, required,
     [](Draft& d, Text t) { d.rules.back().rule.action = parse_action(t); },
     [](View v) { return format_action(v.rule().action); }},
    {"log", "", word, 0, [](Draft& d, Text t) { d.rules.back().rule.log = parse_yes_no(t); },
     [](View v) { return yes_no(v.rule().log); }},
    {"syn_proxy", "", word, 0,
     [](Draft& d, Text t) { d.rules.back().rule.syn_proxy = parse_yes_no(t); },
     [](View v) { return yes_no(v.rule().syn_proxy); }},
};

template <std::chrono::seconds Timeouts::* kMember>
constexpr Setting timeout(std::string_view key) {
  return {key,
          "",
          word,
          0,
          [](Draft& d, Text t) { d.config.timeouts.*kMember = parse_duration(t); },
          [](View v) { return format_duration(v.config.timeouts.*kMember); }};
}

constexpr Setting kTimeouts[] = {
    timeout<&Timeouts::tcp_opening>("tcp_opening"),
    timeout<&Timeouts::tcp_established>("tcp_established"),
    timeout<&Timeouts::tcp_closing>("tcp_closing"),
    timeout<&Timeouts::udp>("udp"),
    timeout<&Timeouts::icmp>("icmp"),
    timeout<&Timeouts::other>("other"),
    timeout<&Timeouts::address_grace>("address_grace"),
};

constexpr Setting kLog[] = {
    {"file", "none", text, 0,
     [](Draft& d, Text t) {
       d.config.log.syslog = lower_case(t) == "syslog";
       if (!d.config.log.syslog) d.config.log.file = parse_path(t, d);
     },
     [](View v) { return v.config.log.syslog ? "syslog" : v.config.log.file.string(); }},
    {"ipfix", "none", word, 0, [](Draft& d, Text t) { d.config.log.ipfix = parse_service(t); },
     [](View v) { return if_set(v.config.log.ipfix); }},
};

constexpr Setting kMetrics[] = {
    {"listen", "none", word, needs_restart,
     [](Draft& d, Text t) { d.config.metrics = parse_service(t); },
     [](View v) { return if_set(v.config.metrics); }},
};

constexpr Setting kSync[] = {
    {"node", "", word, required | needs_restart,
     [](Draft& d, Text t) { d.sync.node = parse_number(t, {1, kMostNodes}); },
     [](View v) { return std::to_string(v.config.sync->node); }},
    {"listen", "", word, required | needs_restart,
     [](Draft& d, Text t) { d.sync.listen = parse_sync_endpoint(t); },
     [](View v) { return to_string(v.config.sync->listen); }},
    {"peers", "", list, required, [](Draft& d, Text t) { add_peer(t, d.sync.peers); },
     [](View v) { return format_endpoints(v.config.sync->peers); }},
    {"key_file", "", text, required, [](Draft& d, Text t) { d.sync.key_file = parse_path(t, d); },
     [](View v) { return v.config.sync->key_file.string(); }},
    {"ready_timeout", "", word, 0,
     [](Draft& d, Text t) { d.sync.ready_timeout = parse_duration_or_never(t); },
     [](View v) {
       const auto& timeout = v.config.sync->ready_timeout;
       return timeout ? format_duration(*timeout) : "never";
     }},
};

constexpr Section kSections[] = {
    {"system", SectionKind::system, Section::Naming::single, kSystem},
    {"inside", SectionKind::inside, Section::Naming::single, std::span(kInterface).subspan(1)},
    {"outside", SectionKind::outside, Section::Naming::single,
     std::span(kInterface).subspan(1, std::size(kInterface) - 2)},
    {"interface", SectionKind::interface, Section::Naming::named, kInterface},
    {"route", SectionKind::route, Section::Naming::named, kRoute},
    {"nat", SectionKind::nat, Section::Naming::single, kNat},
    {"pool", SectionKind::pool, Section::Naming::named, kPool},
    {"nat64", SectionKind::nat64, Section::Naming::single, kNat64},
    {"forward", SectionKind::forward, Section::Naming::named, kForward},
    {"static", SectionKind::static_nat, Section::Naming::named, kStatic},
    {"firewall", SectionKind::firewall, Section::Naming::single, kFirewall},
    {"set", SectionKind::set, Section::Naming::named, kSet},
    {"rule", SectionKind::rule, Section::Naming::named, kRule},
    {"timeouts", SectionKind::timeouts, Section::Naming::single, kTimeouts},
    {"log", SectionKind::log, Section::Naming::single, kLog},
    {"metrics", SectionKind::metrics, Section::Naming::single, kMetrics},
    {"sync", SectionKind::sync, Section::Naming::single, kSync},
};

struct Instance {
  size_t index = 0;
  std::string_view name;
};

// The TCP and UDP halves of a forward are neighbours with one name.
template <class Named>
std::vector<Instance> named_instances(const std::vector<Named>& items) {
  std::vector<Instance> instances;
  for (size_t i = 0; i < items.size(); ++i) {
    if (i == 0 || items[i].name != items[i - 1].name) instances.push_back({i, items[i].name});
  }
  return instances;
}

std::vector<Instance> interface_instances(SectionKind kind, const Config& config) {
  std::vector<Instance> instances;
  for (const InterfaceId id : config.in_order) {
    const std::string_view name = config[id].name;
    if (kind == SectionKind::interface && !side_named(name))
      instances.push_back({index_of(id), name});
    if (kind != SectionKind::interface && name == section_of(kind).word)
      instances.push_back({index_of(id)});
  }
  return instances;
}

std::vector<Instance> pool_instances(const Config& config) {
  std::vector<Instance> instances;
  if (config.nat) instances = named_instances(config.nat->pools);
  std::erase_if(instances, [](const Instance& pool) { return pool.name.empty(); });
  return instances;
}

std::vector<Instance> forward_instances(const Config& config) {
  std::vector<Instance> instances = named_instances(config.forwards);
  std::erase_if(instances, [&](const Instance& entry) {
    return config.forwards[entry.index].follows_outside;
  });
  for (const auto& [index, name] : named_instances(config.following)) {
    instances.push_back({config.forwards.size() + index, name});
  }
  return instances;
}

std::vector<Instance> instances_of(SectionKind kind, const Config& config) {
  switch (kind) {
    case SectionKind::inside:
    case SectionKind::outside:
    case SectionKind::interface: return interface_instances(kind, config);
    case SectionKind::route: return named_instances(config.routes);
    case SectionKind::pool: return pool_instances(config);
    case SectionKind::nat: return std::vector<Instance>(config.nat ? 1 : 0);
    case SectionKind::nat64: return std::vector<Instance>(config.nat64 ? 1 : 0);
    case SectionKind::sync: return std::vector<Instance>(config.sync ? 1 : 0);
    case SectionKind::forward: return forward_instances(config);
    case SectionKind::static_nat: return named_instances(config.statics);
    case SectionKind::set: return named_instances(config.sets);
    case SectionKind::rule: return named_instances(config.rules);
    default: return std::vector<Instance>(1);
  }
}

std::string print_setting(const Setting& setting, const SectionView& view) {
  if (setting.has(Setting::sync_only) && !view.config.sync) return "";
  std::string value = setting.print(view);
  if (value.empty() && setting.unset.empty()) return "";  // no value spells its default
  if (setting.shape == Setting::Shape::text) value = quoted_if_needed(value);
  return fmt::format("{} = {}\n", setting.key, value.empty() ? setting.unset : value);
}

// The largest mtu on each device, which is what the device was set up for.
std::map<std::string_view, uint32_t> devices_of(const Config& config) {
  std::map<std::string_view, uint32_t> mtus;
  for (const InterfaceId id : config.in_order) {
    uint32_t& mtu = mtus[config[id].device];
    mtu = std::max(mtu, config[id].mtu);
  }
  return mtus;
}

void add_interface_changes(const Config& running, const Config& next,
                           std::vector<std::string>& changed) {
  const auto old_devices = devices_of(running);
  const auto new_devices = devices_of(next);
  const bool may_move = next.is_router() && (running.uses_routing || next.uses_routing);
  std::map<std::pair<Side, std::string>, const InterfaceConfig*> gone;
  const auto key_of = [&](const InterfaceConfig& interface) {
    return std::pair{interface.side(), may_move ? lower_case(interface.name) : ""};
  };
  for (const InterfaceId id : running.in_order) gone.emplace(key_of(running[id]), &running[id]);

  for (const InterfaceId id : next.in_order) {
    const InterfaceConfig& now = next[id];
    const auto node = gone.extract(key_of(now));
    const InterfaceConfig* before = node ? node.mapped() : nullptr;
    const auto device = old_devices.find(now.device);
    const bool has_moved = before != nullptr && before->device != now.device;
    if (device == old_devices.end() ||
        (has_moved && (!may_move || !new_devices.contains(before->device)))) {
      changed.push_back(now.header() + " device");
    }
    if ((before != nullptr && before->mtu != now.mtu) ||
        (may_move && device != old_devices.end() && now.mtu > device->second)) {
      changed.push_back(now.header() + " mtu");
    }
  }
  for (const auto& [key, before] : gone) {
    if (!new_devices.contains(before->device)) changed.push_back(before->header() + " device");
  }
}

}  // namespace

const Setting* Section::find(std::string_view key) const {
  const auto found = std::ranges::find(settings, key, &Setting::key);
  return found == settings.end() ? nullptr : &*found;
}

std::span<const Section> all_sections() { return kSections; }

const Section& section_of(SectionKind kind) {
  return *std::ranges::find(kSections, kind, &Section::kind);
}

std::string print_config(const Config& config) {
  SectionView::SetNames set_names;
  for (const NamedSet& set : config.sets) set_names.emplace(set.addresses.get(), set.name);

  std::string file;
  for (const Section& section : all_sections()) {
    for (const auto& [index, name] : instances_of(section.kind, config)) {
      if (!file.empty()) file += '\n';
      file += fmt::format("[{}{}{}]\n", section.word, name.empty() ? "" : " ", name);
      for (const Setting& setting : section.settings) {
        file += print_setting(setting, {config, index, &set_names});
      }
    }
  }
  return file;
}

std::vector<std::string> settings_needing_restart(const Config& running, const Config& next) {
  std::vector<std::string> changed;
  for (const Section& section : all_sections()) {
    if (section.kind == SectionKind::nat || section.kind == SectionKind::nat64 ||
        section.kind == SectionKind::sync) {
      const bool had = !instances_of(section.kind, running).empty();
      const bool has = !instances_of(section.kind, next).empty();
      if (had != has) changed.push_back(fmt::format("[{}]", section.word));
      if (!had || !has) continue;
    }
    if (section.kind == SectionKind::interface) add_interface_changes(running, next, changed);
    if (section.is_interface()) continue;
    for (const Setting& setting : section.settings) {
      if (setting.has(Setting::needs_restart) &&
          setting.print({running}) != setting.print({next})) {
        changed.push_back(fmt::format("[{}] {}", section.word, setting.key));
      }
    }
  }
  if (running.is_router() != next.is_router()) {
    changed.emplace_back(next.is_router() ? "[inside] and [outside] address (bridge to router)"
                                          : "[inside] and [outside] address (router to bridge)");
  }
  return changed;
}

}  // namespace cuckoowall
