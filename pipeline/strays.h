#pragma once

// A stray is an inbound packet with no flow that the general path would drop as unsolicited, and
// do nothing else about. Floods are made of them, so they are picked out in bulk.

#include "pipeline/flows.h"
#include "pipeline/plain_batch.h"
#include "pipeline/plain_packet.h"

namespace cuckoowall {

// Those of `which`, all of one protocol, whose transport headers give no other reason for a drop.
// Adds to `openers` those that could open a flow.
template <Protocol kProtocol, class Ip>
Mask with_harmless_transport(const PlainBatch<Ip>& batch, Mask which, Mask& openers) {
  using namespace tcp_flag;
  constexpr uint32_t kHarmless =
      1U << kSyn | 1U << kAck | 1U << (kSyn | kAck) | 1U << (kFin | kAck);
  for (const size_t i : SetBits(which)) {
    const auto& ip = header_at<IpHeader<Ip>>(batch.networks[i]);
    const uint8_t* payload = batch.networks[i] + sizeof ip;
    const Ports ports = header_at<Ports>(payload);
    if (!has_sound<kProtocol>(payload, ip_length(ip) - sizeof ip) || ports.source == Be16{} ||
        ports.destination == Be16{}) [[unlikely]] {
      which ^= bit(i);
    } else if constexpr (kProtocol == Protocol::tcp) {
      const uint8_t flags = header_at<TcpHeader>(payload).flags & (kSyn | kAck | kFin | kRst);
      if ((kHarmless >> flags & 1) == 0) which ^= bit(i);
      openers |= Mask{flags == kSyn} << i;
    }
  }
  if constexpr (kProtocol == Protocol::udp) openers |= which;
  return which;
}

template <class Ip>
Mask with_harmless_addresses(const Policy& policy, const PlainBatch<Ip>& batch, Mask which) {
  const AddressSet& networks = policy.config().networks;
  const bool translated = Flows<Ip>::kTranslates && policy.config().nat;
  // With NAT, the rest are for forwards, statics and exempt hosts.
  if (translated) which &= batch.pooled | batch.unmapped;
  for (const size_t i : SetBits(which)) {
    const FlowKey<Ip>& key = batch.keys[i];
    bool harmless = key.remote.is_routable() && !networks.contains(key.remote);
    if (!translated) {
      harmless = harmless && key.inside.is_routable() && networks.contains(key.inside) &&
                 !policy.is_own(Side::inside, key.inside) &&
                 !policy.is_own(Side::outside, key.inside);
    } else if constexpr (Flows<Ip>::kTranslates) {
      harmless = harmless && policy.public_map().find(key.remote) == nullptr;
    }
    if (!harmless) [[unlikely]]
      which ^= bit(i);
  }
  return which;
}

// `misses` have no flow.
template <class Ip>
Mask find_strays(const Policy& policy, const PlainBatch<Ip>& batch, Mask misses) {
  Mask openers = 0;
  Mask strays = with_harmless_addresses(policy, batch, misses);
  strays = with_harmless_transport<Protocol::udp>(batch, strays & batch.udp, openers) |
           with_harmless_transport<Protocol::tcp>(batch, strays & ~batch.udp, openers);
  openers &= strays & ~batch.unmapped;
  if (openers == 0) return strays;

  // What `admit` would say with no rule. Whom address-dependent filtering knows can change within
  // a burst, so that is left to the general path too.
  const Config& config = policy.config();
  const Action fallback = config.firewall.default_action[Side::outside];
  const bool closed = batch.pooled != 0 ? config.nat->filtering == Filtering::address_and_port &&
                                              fallback != Action::reject
                                        : fallback == Action::drop;
  if (!closed) return strays & ~openers;
  const Classifier<Ip>& rules = policy.classifier<Ip>(Side::outside);
  for (const size_t i : SetBits(openers)) {
    if (rules.first_match(rule_query(batch.keys[i], Side::outside)) != kNoRule) strays ^= bit(i);
  }
  return strays;
}

}  // namespace cuckoowall
