#include "core/net/protocol.h"

#include <charconv>
#include <utility>

namespace cuckoowall {
namespace {

constexpr std::pair<Protocol, std::string_view> kProtocolNames[] = {
    {Protocol::icmp, "icmp"},       {Protocol::igmp, "igmp"}, {Protocol::ipip, "ipip"},
    {Protocol::tcp, "tcp"},         {Protocol::udp, "udp"},   {Protocol::dccp, "dccp"},
    {Protocol::gre, "gre"},         {Protocol::esp, "esp"},   {Protocol::ah, "ah"},
    {Protocol::icmpv6, "icmpv6"},   {Protocol::ospf, "ospf"}, {Protocol::pim, "pim"},
    {Protocol::vrrp, "vrrp"},       {Protocol::l2tp, "l2tp"}, {Protocol::sctp, "sctp"},
    {Protocol::udplite, "udplite"},
};

}  // namespace

std::string to_string(Protocol protocol) {
  for (const auto& [known, name] : kProtocolNames) {
    if (known == protocol) return std::string(name);
  }
  return std::to_string(static_cast<int>(protocol));
}

std::optional<Protocol> parse_protocol(std::string_view text) {
  for (const auto& [protocol, name] : kProtocolNames) {
    if (name == text) return protocol;
  }
  uint8_t number = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), number);
  if (error != std::errc{} || end != text.data() + text.size()) return {};
  return static_cast<Protocol>(number);
}

}  // namespace cuckoowall
