#include <fmt/core.h>

#include <algorithm>
#include <map>
#include <tuple>
#include <unordered_map>
#include <unordered_set>
#include <utility>

#include "config/finish.h"
#include "config/limits.h"
#include "config/values.h"

namespace cuckoowall {
namespace {

size_t port_count(PortRange ports) { return ports.last - ports.first + 1U; }

class NatFinisher {
 public:
  NatFinisher(Draft& draft, Report& report) : draft_(draft), report_(report) {}

  void finish_pool();
  void check_ports() const;
  void finish_statics();
  void finish_forwards();

 private:
  // Where a forward's external ports start. The ranges filed under these never overlap.
  using PortsKey = std::tuple<Protocol, Ipv4::Number, uint16_t>;

  void default_pool();
  bool check_public(Ipv4 address, uint32_t line, std::string_view role) const;
  void check_ends(Ipv4 external, Ipv4 internal, const Origin& origin) const;
  bool claim_ports(const ForwardDraft& draft, Protocol protocol);

  Draft& draft_;
  Report& report_;
  std::unordered_set<Ipv4::Number> pool_;
  std::map<PortsKey, const ForwardDraft*> forwarded_;
};

void NatFinisher::default_pool() {
  for (const Prefix& prefix : draft_.config.sides[Side::outside].addresses) {
    if (prefix.address.family() != Family::ipv4 || !prefix.address.v4().is_routable()) continue;
    draft_.pool.push_back({prefix.address.v4().number(), prefix.address.v4().number()});
    return;
  }
  if (draft_.origins.sides[Side::outside].is_faulty("address")) return;
  report_.error(draft_.origins.nat.line(),
                "[nat] has no public address; write pool = ADDRESS, or give [outside] an IPv4 "
                "address");
}

void NatFinisher::finish_pool() {
  const Origin& origin = draft_.origins.nat;
  if (origin.is_absent("pool")) default_pool();
  size_t listed = 0;
  for (const auto& [first, last] : draft_.pool) listed += last - first + 1;
  if (listed > kMaxPoolAddresses) {
    return report_.error(origin.line("pool"), fmt::format("pool: {} addresses are more than the "
                                                          "limit of {}",
                                                          listed, kMaxPoolAddresses));
  }
  bool sound = true;
  for (const auto& [first, last] : draft_.pool) {
    for (Ipv4::Number number = first; number <= last; ++number) {
      if (pool_.insert(number).second) draft_.nat.pool.push_back(Ipv4::of(number));
      sound = sound && check_public(Ipv4::of(number), origin.line("pool"), "pool address");
    }
  }
}

bool NatFinisher::check_public(Ipv4 address, uint32_t line, std::string_view role) const {
  const bool is_inside = draft_.config.networks.contains(address);
  if (!is_inside && address != draft_.config.sides[Side::outside].gateway_v4) return true;
  report_.error(line, fmt::format("{} {} is {}", role, to_string(address),
                                  is_inside ? "in the inside networks; use a public address, or "
                                              "narrow [inside] networks"
                                            : "the outside gateway's; leave it out"));
  return false;
}

void NatFinisher::check_ports() const {
  const uint32_t workers = draft_.config.system.workers;
  if (port_count(draft_.nat.ports) >= workers) return;
  report_.error(
      draft_.origins.nat.line("ports"),
      fmt::format("ports: {} workers need at least {} ports; widen the range", workers, workers));
}

void NatFinisher::check_ends(Ipv4 external, Ipv4 internal, const Origin& origin) const {
  const AddressSet& networks = draft_.config.networks;
  if (networks.empty() || !draft_.origins.sides[Side::inside].is_sound()) return;
  if (networks.contains(external) && !networks.contains(internal)) {
    return report_.error(origin.line("external"),
                         "external is in the inside networks and internal is not; swap them");
  }
  check_public(external, origin.line("external"), "external address");
  if (networks.contains(internal)) return;
  report_.error(
      origin.line("internal"),
      fmt::format("internal address {} is not in [inside] networks", to_string(internal)));
}

void NatFinisher::finish_statics() {
  std::unordered_map<Ipv4::Number, const StaticDraft*> owners;
  for (StaticDraft& entry : draft_.statics) {
    if (!entry.origin.is_sound()) continue;
    Static& static_nat = entry.static_nat;
    static_nat.name = entry.name;
    check_ends(static_nat.external, static_nat.internal, entry.origin);
    if (pool_.contains(static_nat.external.number())) {
      report_.error(entry.origin.line("external"),
                    fmt::format("{} is in the NAT's pool, and a static needs an address of its "
                                "own; use another, or a [forward]",
                                to_string(static_nat.external)));
    }
    for (const auto& [key, address] :
         {std::pair{"external", static_nat.external}, std::pair{"internal", static_nat.internal}}) {
      const StaticDraft* owner = owners.emplace(address.number(), &entry).first->second;
      if (owner == &entry) continue;
      report_.error(entry.origin.line(key),
                    fmt::format("{} already belongs to [static {}] on line {}", to_string(address),
                                owner->name, owner->origin.line()));
    }
    draft_.config.statics.push_back(static_nat);
  }
}

bool NatFinisher::claim_ports(const ForwardDraft& draft, Protocol protocol) {
  const Ipv4::Number address = draft.forward.external.number();
  const PortRange ports = draft.forward.external_ports;
  const auto after = forwarded_.upper_bound({protocol, address, ports.last});
  if (after != forwarded_.begin()) {
    const auto& [key, other] = *std::prev(after);
    if (key >= PortsKey{protocol, address, 0} &&
        other->forward.external_ports.last >= ports.first) {
      report_.error(
          draft.origin.line("external"),
          fmt::format("[forward {}] overlaps [forward {}] on line {}: both take {} port {}",
                      draft.name, other->name, other->origin.line(), to_string(protocol),
                      std::max(ports.first, other->forward.external_ports.first)));
      return false;
    }
  }
  forwarded_.emplace(PortsKey{protocol, address, ports.first}, &draft);
  return true;
}

void NatFinisher::finish_forwards() {
  for (ForwardDraft& entry : draft_.forwards) {
    if (!entry.origin.is_sound()) continue;
    Forward& forward = entry.forward;
    forward.name = entry.name;
    check_ends(forward.external, forward.internal, entry.origin);
    if (port_count(forward.external_ports) != port_count(forward.internal_ports)) {
      report_.error(
          entry.origin.line("internal"),
          fmt::format("internal ports {} and external ports {} differ in number; give "
                      "ranges of one length",
                      format_range(forward.internal_ports), format_range(forward.external_ports)));
    }
    for (const Protocol protocol : {Protocol::tcp, Protocol::udp}) {
      if (!entry.protocols.test(static_cast<size_t>(protocol))) continue;
      if (!claim_ports(entry, protocol)) break;
      forward.protocol = protocol;
      draft_.config.forwards.push_back(forward);
    }
  }
}

void require_no_forwards_or_statics(const Draft& draft, Report& report) {
  if (draft.forwards.empty() && draft.statics.empty()) return;
  const bool is_forward = !draft.forwards.empty();
  report.error((is_forward ? draft.forwards.front().origin : draft.statics.front().origin).line(),
               fmt::format("a [{}] needs NAT; add a [nat] section, or for a plain firewall write "
                           "an inbound rule instead",
                           is_forward ? "forward" : "static"));
}

}  // namespace

void finish_nat(Draft& draft, Report& report) {
  NatFinisher finisher(draft, report);
  if (draft.origins.nat.exists()) {
    finisher.finish_pool();
    finisher.check_ports();
  } else {
    require_no_forwards_or_statics(draft, report);
  }
  finisher.finish_statics();
  finisher.finish_forwards();
  draft.nat.exempt = std::move(draft.exempt).to_set();
  if (draft.origins.nat.exists()) draft.config.nat = std::move(draft.nat);
}

}  // namespace cuckoowall
