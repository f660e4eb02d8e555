#pragma once

#include <array>
#include <bit>

#include "conntrack/tcp_tracker.h"
#include "pipeline/general_path.h"
#include "pipeline/plain_packet.h"

namespace cuckoowall {

using cuckoopp::Mask;
using cuckoopp::SetBits;

// The plain packets of one family in a burst. Each stage runs over all of them and starts the
// memory reads of the next, so that the waits overlap. Masks have a bit for each packet.
template <class Ip>
class Lane {
  using Key = FlowKey<Ip>;
  static constexpr bool kTranslates = Flows<Ip>::kTranslates;

 public:
  Lane(Context& context, Flows<Ip>& flows, const Mappings& mappings, GeneralPath& general)
      : context_(context), flows_(flows), mappings_(mappings), general_(general) {}

  // Takes the packet if it is plain, and says so.
  bool take(size_t i, uint8_t* network, uint32_t available, Side from, const HopLimits& limits) {
    if (available < kShortestPlain<Ip>) [[unlikely]] {
      return false;
    }
    const auto& ip = header_at<IpHeader<Ip>>(network);
    networks_[i] = network;
    make_key(ip, from, keys_[i]);
    return is_plain<Ip>(network, available, from, limits);
  }

  // The one batched lookup. Hands off what belongs to other workers, and returns those.
  Mask look_up(std::span<Packet> burst, Mask plain, Mask inbound) {
    hits_ = strays_ = 0;
    if (plain == 0) return 0;
    Mask unmapped = 0;
    Mask foreign = 0;
    if constexpr (kTranslates) {
      if (context_.config().nat) unmapped = resolve(burst, plain & inbound, foreign);
    }
    if (context_.policy->steering().workers() > 1) {
      foreign |= hand_off_by_address(burst, plain & ~(foreign | unmapped | pooled_));
    }
    const Mask wanted = plain & ~(foreign | unmapped);
    const Mask found = find(burst.size(), wanted);
    version_ = flows_.table().version();
    for (const unsigned i : SetBits(found)) hits_ |= Mask{is_routine(i, burst[i].side)} << i;
    for (const unsigned i : SetBits(unmapped | (wanted & inbound & ~found))) {
      strays_ |= Mask{is_stray(i, (unmapped >> i & 1) != 0)} << i;
    }
    if (const Mask misses = wanted & ~found & ~strays_) {
      flows_.prefetch_openings(keys_.data(), hashes_.data(), misses);
    }
    return foreign;
  }

  // The packets that `serve` can settle, as things stood at the lookup.
  Mask ready() const { return hits_ | strays_; }

  // If flows have come or gone since the lookup, looks these up again. Returns whether all of them
  // are still ready.
  bool confirm(std::span<const Packet> burst, Mask run) {
    if ((run & ready()) == 0 || version_ == flows_.table().version()) return true;
    const Mask before = ready();
    strays_ &= ~run;
    for (const unsigned i : SetBits(run & hits_)) {
      slots_[i] = flows_.table().find(keys_[i], hashes_[i]);
      if (slots_[i] == kNoSlot || !is_routine(i, burst[i].side)) hits_ &= ~(Mask{1} << i);
    }
    return ready() == before;
  }

  // No packet in a run changes what happens to another flow, so each protocol has its own loop.
  void serve(std::span<Packet> burst, Mask run) {
    if ((run & ready()) == 0) return;
    Mask tcp = 0;
    for (const unsigned i : SetBits(run & hits_))
      tcp |= Mask{keys_[i].protocol == Protocol::tcp} << i;
    forward<Protocol::tcp>(burst, tcp);
    forward<Protocol::udp>(burst, run & hits_ & ~tcp);
    for (const unsigned i : SetBits(run & strays_)) {
      burst[i].egress = Side::inside;
      conclude(burst[i], DropReason::unsolicited, context_.counters);
    }
  }

 private:
  // Puts the inside endpoint in each inbound key. Returns the packets that no one is behind.
  Mask resolve(std::span<Packet> burst, Mask inbound, Mask& foreign) {
    const PublicMap& map = context_.public_map();
    std::array<const PortSpace::Port*, kBurstSize> ports;
    Mask pooled = 0;
    Mask unmapped = 0;
    for (const unsigned i : SetBits(inbound)) {
      Key& key = keys_[i];
      const uint16_t port = key.inside_port.value();
      const Bound bound = map.inbound(key);
      if (bound.binding == Binding::none) {
        unmapped |= Mask{1} << i;
      } else if (bound.binding != Binding::mapping) {
        key.inside = bound.endpoint.address;
        key.inside_port = bound.endpoint.port;
      } else if (mappings_.layout().owns(port)) {
        ports[i] = &mappings_.pool().space(bound.index, key.protocol)[port];
        __builtin_prefetch(ports[i]);
        pooled |= Mask{1} << i;
      } else {
        const uint8_t owner = context_.policy->steering().owner_of_port(port);
        conclude(burst[i], hand_off(burst[i], owner), context_.counters);
        foreign |= Mask{1} << i;
      }
    }
    for (const unsigned i : SetBits(pooled)) {
      keys_[i].inside = ports[i]->inside.address;
      keys_[i].inside_port = ports[i]->inside.port;
      unmapped |= Mask{ports[i]->use != PortSpace::Use::mapped} << i;
    }
    pooled_ = pooled;
    return unmapped;
  }

  Mask hand_off_by_address(std::span<Packet> burst, Mask which) {
    const Steering& steering = context_.policy->steering();
    Mask foreign = 0;
    for (const unsigned i : SetBits(which)) {
      burst[i].owner = steering.owner_of(keys_[i].inside, keys_[i].remote);
      foreign |= Mask{burst[i].owner != context_.worker} << i;
    }
    for (const unsigned i : SetBits(foreign))
      conclude(burst[i], Verdict::hand_off, context_.counters);
    return foreign;
  }

  Mask find(size_t count, Mask wanted) {
    const FlowTable<Ip>& table = flows_.table();
    if (wanted == cuckoopp::first_n(count)) {
      table.hash_batch(keys_.data(), count, hashes_.data());
      return table.find_batch(keys_.data(), hashes_.data(), count, slots_.data());
    }
    for (const unsigned i : SetBits(wanted)) hashes_[i] = table.hash(keys_[i]);
    return table.find_masked(keys_.data(), hashes_.data(), wanted, slots_.data());
  }

  // A flow exists only for addresses that passed the screen under the rules of its epoch, so a
  // packet that finds one need not be screened for them again.
  bool is_routine(size_t i, Side from) const {
    const Flow& flow = flows_.table().value(slots_[i]);
    bool routine = (flow.epoch == context_.epoch) & !flow.hairpin;
    if constexpr (kTranslates) {
      routine &= (from == Side::inside) | (flow.external == inside_end_of(networks_[i], from));
    }
    return routine;
  }

  // Whether the general path would drop this inbound packet, which has no flow, as unsolicited,
  // and do nothing else.
  bool is_stray(size_t i, bool unmapped) const {
    using namespace tcp_flag;
    const Policy& policy = *context_.policy;
    const Key& key = keys_[i];
    const uint8_t* payload = networks_[i] + sizeof(IpHeader<Ip>);
    const auto& ports = header_at<Ports>(payload);
    const bool tcp = key.protocol == Protocol::tcp;
    const uint8_t flags =
        tcp ? header_at<TcpHeader>(payload).flags & (kSyn | kAck | kFin | kRst) : kSyn;
    constexpr uint32_t kHarmless =
        1U << kSyn | 1U << kAck | 1U << (kSyn | kAck) | 1U << (kFin | kAck);
    if ((kHarmless >> flags & 1) == 0 || ports.source == Be16{} || ports.destination == Be16{} ||
        !key.remote.is_routable() || policy.config().networks.contains(key.remote)) {
      return false;
    }
    Bound bound;
    if (kTranslates && policy.config().nat) {
      if constexpr (kTranslates) {
        if (policy.public_map().find(key.remote) != nullptr) return false;
      }
      if (unmapped) return true;
      // Whom address-dependent filtering knows can change in the middle of a run.
      if ((pooled_ >> i & 1) == 0 || policy.config().nat->filtering == Filtering::address) {
        return false;
      }
      bound.binding = Binding::mapping;
    } else if (!key.inside.is_routable() || !policy.config().networks.contains(key.inside) ||
               policy.is_own(Side::inside, key.inside) ||
               policy.is_own(Side::outside, key.inside)) {
      return false;
    }
    if (flags != kSyn) return true;
    const Admission admission = flows_.admission_for(key, Side::outside, bound);
    return admission.action == Action::drop && admission.rule == kNoRule;
  }

  template <Protocol kProtocol>
  void forward(std::span<Packet> burst, Mask which) {
    FlowTable<Ip>& table = flows_.table();
    const uint16_t lifetime = context_.lifetimes.of(kProtocol, TcpPhase::established);
    const uint8_t hops = context_.policy->is_router() ? 1 : 0;
    uint64_t forwarded = 0;
    for (const unsigned i : SetBits(which)) {
      Packet& packet = burst[i];
      const Side from = packet.side;
      uint8_t* network = networks_[i];
      auto& ip = header_at<IpHeader<Ip>>(network);
      Flow& flow = table.value(slots_[i]);
      if constexpr (kProtocol == Protocol::tcp) {
        const Segment segment =
            segment_of(header_at<TcpHeader>(network + sizeof ip), payload_length(ip));
        if (!track_established(flow.tcp, from, segment)) [[unlikely]] {
          general_.handle(packet);
          continue;
        }
      } else if (!flow.answered && from != flow.opener) [[unlikely]] {
        table.set_answered(flow, true);
      }
      table.refresh(slots_[i], lifetime);
      if constexpr (kTranslates) {
        rewrite_plain<kProtocol>(network, from,
                                 from == Side::inside ? flow.external : inside_of(keys_[i]), hops);
      } else {
        ip.hop_limit -= hops;
      }
      packet.verdict = Verdict::forward;
      packet.egress = opposite(from);
      ++forwarded;
    }
    context_.counters[Verdict::forward] += forwarded;
  }

  Context& context_;
  Flows<Ip>& flows_;
  const Mappings& mappings_;
  GeneralPath& general_;
  uint32_t version_ = 0;  // of the table, at the lookup
  Mask hits_ = 0;
  Mask strays_ = 0;
  Mask pooled_ = 0;  // inbound, for a port of the pool
  alignas(64) std::array<Key, kBurstSize> keys_{};
  std::array<uint8_t*, kBurstSize> networks_{};
  std::array<cuckoopp::Hash, kBurstSize> hashes_{};
  std::array<Slot, kBurstSize> slots_{};
};

}  // namespace cuckoowall
