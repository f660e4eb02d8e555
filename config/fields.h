#pragma once

// Reading and printing the values that only the rule file has. Parsers throw ValueError.

#include <bitset>
#include <cstdint>
#include <filesystem>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "config/config.h"
#include "config/draft.h"
#include "config/settings.h"

namespace cuckoowall {

Action parse_action(std::string_view text);
Filtering parse_filtering(std::string_view text);
Midstream parse_midstream(std::string_view text);
RuleDirection parse_direction(std::string_view text);
Side parse_side(std::string_view text);
std::string format_action(Action action);
std::string format_midstream(Midstream midstream);
std::string format_filtering(Filtering filtering);

std::filesystem::path parse_path(std::string_view text, const Draft& draft);
Endpoint parse_service(std::string_view text);
Endpoint parse_sync_endpoint(std::string_view text);
std::optional<std::chrono::seconds> parse_duration_or_never(std::string_view text);
Ipv4 parse_nat_address(std::string_view text);
PortRange parse_nat_ports(std::string_view text);
std::string parse_tap_name(std::string_view text);
void parse_forward_external(std::string_view text, Forward& forward);
void parse_forward_internal(std::string_view text, Forward& forward);
Nat64Prefix parse_nat64_prefix(std::string_view text);

// Each of these adds one item of a list.
void add_cores(std::string_view text, std::vector<uint32_t>& cores);
void add_own_address(std::string_view text, InterfaceConfig& interface);
void add_gateway(std::string_view text, InterfaceConfig& interface);
void add_destination(std::string_view text, RouteDraft& route);
void add_gateway(std::string_view text, RouteDraft& route);
void add_pool(std::string_view text, Ipv4Ranges& pool);
void add_pool_hosts(std::string_view text, AddressList& hosts);
void add_deterministic(std::string_view text, std::vector<Prefix>& prefixes);
void add_nodes(std::string_view text, NodeSet& nodes);
void add_peer(std::string_view text, std::vector<Endpoint>& peers);
void add_helper(std::string_view text, FirewallConfig& firewall);
void add_forward_protocol(std::string_view text, std::bitset<256>& protocols);
void add_rule_protocol(std::string_view text, std::bitset<256>& protocols);
void add_icmp_type(std::string_view text, Rule& rule);
void add_match(std::string_view text, uint32_t line, MatchDraft& match);
void add_addresses(std::string_view text, AddressList& list);
void add_network(std::string_view text, InterfaceDraft& draft);

std::string format_cores(const std::vector<uint32_t>& cores);
std::string format_prefixes(const std::vector<Prefix>& prefixes);
std::string format_gateways(const InterfaceConfig& interface);
std::string format_networks(const SectionView& view);
std::string format_gateways(const RouteConfig& route);
std::string format_route_interface(const SectionView& view);
std::string format_interfaces(const InterfaceSet& interfaces, const Config& config);
std::string format_pool(const NatConfig& nat, const AddressPool& pool);
std::string format_nat_pool(const SectionView& view);
std::string format_deterministic_ports(const AddressPool& pool);
std::string format_drain(const NatConfig& nat, std::string_view pool_name);
std::string format_nodes(NodeSet nodes);
std::string format_endpoints(const std::vector<Endpoint>& endpoints);
std::string format_helpers(const FirewallConfig& firewall);
std::string format_forward_external(const SectionView& view);
std::string format_forward_protocols(const SectionView& view);
std::string format_forward_end(const Address& address, PortRange ports);
std::string format_protocols(std::bitset<256> protocols);
std::string format_icmp_types(const Rule& rule);
std::string format_match(const AddressMatch& match, const SectionView& view);
std::string format_addresses(const AddressSet& set);
std::string format_ports(const PortSet& ports);

}  // namespace cuckoowall
