#pragma once

// The screen, in bulk, for plain packets that have no flow. Each test here may leave a packet to
// the general path, but never passes one that the screen would stop.

#include "pipeline/batched/plain_batch.h"
#include "pipeline/batched/plain_packet.h"
#include "pipeline/flows.h"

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
bool is_ordinary_remote(const Policy& policy, Ip address) {
  if constexpr (Flows<Ip>::kTranslates) {
    if (policy.public_map().find(address) != nullptr) return false;
  }
  return address.is_routable() && !policy.config().networks.contains(address);
}

template <class Ip>
bool is_ordinary_host(const Policy& policy, Ip address) {
  return address.is_routable() && policy.config().networks.contains(address) &&
         !policy.is_own(address);
}

template <class Ip>
Mask with_harmless_addresses(const Policy& policy, const PlainBatch<Ip>& batch, Mask inbound) {
  const bool translated = Flows<Ip>::kTranslates && policy.config().nat;
  // With NAT, the rest are for forwards, statics and exempt hosts.
  if (translated) inbound &= batch.pooled | batch.unmapped;
  for (const size_t i : SetBits(inbound)) {
    const FlowKey<Ip>& key = batch.keys[i];
    if (!is_ordinary_remote(policy, key.remote) ||
        (!translated && !is_ordinary_host(policy, key.inside))) [[unlikely]]
      inbound ^= bit(i);
  }
  return inbound;
}

// Outbound packets that may go straight to the rules: SYNs and datagrams, and no hairpins.
template <class Ip>
[[gnu::noinline, gnu::flatten]] Mask find_openers(const Policy& policy, const PlainBatch<Ip>& batch,
                                                  Mask misses) {
  Mask openers = 0;
  with_harmless_transport<Protocol::udp>(batch, misses & batch.udp, openers);
  with_harmless_transport<Protocol::tcp>(batch, misses & ~batch.udp, openers);
  for (const size_t i : SetBits(openers)) {
    const FlowKey<Ip>& key = batch.keys[i];
    if (!is_ordinary_remote(policy, key.remote) || !is_ordinary_host(policy, key.inside) ||
        policy.is_own(key.remote)) [[unlikely]]
      openers ^= bit(i);
  }
  return openers;
}

// Inbound packets that the general path would drop as unsolicited, and do nothing else about.
// Floods are made of them.
template <class Ip>
[[gnu::noinline, gnu::flatten]] Mask find_strays(const Policy& policy, const PlainBatch<Ip>& batch,
                                                 Mask misses) {
  Mask openers = 0;
  Mask strays = with_harmless_addresses(policy, batch, misses);
  strays = with_harmless_transport<Protocol::udp>(batch, strays & batch.udp, openers) |
           with_harmless_transport<Protocol::tcp>(batch, strays & ~batch.udp, openers);
  openers &= strays & ~batch.unmapped;
  if (openers == 0) return strays;

  // Whom address-dependent filtering knows can change within a burst, so any sender may be known.
  const Bound bound{batch.pooled != 0 ? Binding::mapping : Binding::untranslated};
  if (admit_by_default(policy.config(), Side::outside, bound, [] { return true; }).action !=
      Action::drop) {
    return strays & ~openers;
  }
  const Classifier<Ip>& rules = policy.classifier<Ip>(Side::outside);
  for (const size_t i : SetBits(openers)) {
    if (rules.first_match(rule_query(batch.keys[i], Side::outside)) != kNoRule) strays ^= bit(i);
  }
  return strays;
}

}  // namespace cuckoowall
