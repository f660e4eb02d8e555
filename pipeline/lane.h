#pragma once

#include "conntrack/tcp_tracker.h"
#include "pipeline/general_path.h"
#include "pipeline/nat/resolve.h"
#include "pipeline/plain_batch.h"
#include "pipeline/plain_packet.h"
#include "pipeline/strays.h"

namespace cuckoowall {

// Takes the plain packets of one family and one side through the stages of a burst. Each stage is
// a short loop over all of them, so that their waits for memory overlap.
template <class Ip, Side kFrom>
class Lane {
  static constexpr bool kTranslates = Flows<Ip>::kTranslates;
  static constexpr bool kInbound = kFrom == Side::outside;

 public:
  Lane(Context& context, Flows<Ip>& flows, const Mappings& mappings, GeneralPath& general)
      : context_(context), flows_(flows), mappings_(mappings), general_(general) {}

  // Takes those of `which` that are plain and of its family, and returns them.
  [[gnu::noinline]] Mask gather(Packet* packets, Mask which, HopLimits limits) {
    constexpr Be16 kType = kTranslates ? ether_type::kIpv4 : ether_type::kIpv6;
    Mask udp = 0;
    for (const size_t i : SetBits(which)) {
      uint8_t* network = packets[i].data + sizeof(EthernetHeader);
      uint32_t available = packets[i].length - sizeof(EthernetHeader);
      if (load<Be16>(network - sizeof(Be16)) == ether_type::kVlan) [[unlikely]] {
        network += sizeof(VlanTag);
        available -= sizeof(VlanTag);
      }
      if (load<Be16>(network - sizeof(Be16)) != kType || !is_plain<Ip>(network, available, limits))
          [[unlikely]] {
        which ^= bit(i);
        continue;
      }
      const auto& ip = header_at<IpHeader<Ip>>(network);
      udp |= Mask{is_udp(ip.protocol)} << i;
      make_key<kFrom>(ip, batch_.keys[i]);
      batch_.networks[i] = network;
    }
    batch_.packets = packets;
    batch_.udp = udp;
    return batch_.plain = which;
  }

  // The one batched lookup. Hands off what belongs to other workers, and returns those.
  Mask look_up() {
    hits_ = strays_ = 0;
    if (batch_.plain == 0) return 0;
    const Mask foreign = steer();
    const Mask wanted = batch_.plain & ~(foreign | batch_.unmapped);
    const Mask found = find(wanted);
    version_ = flows_.table().version();
    hits_ = routine_among(found);
    const Mask misses = batch_.plain & ~(foreign | found);
    if (misses == 0) return foreign;
    if constexpr (kInbound) strays_ = find_strays(*context_.policy, batch_, misses);
    if (const Mask opening = misses & wanted & ~strays_) {
      flows_.prefetch_openings(batch_.keys.data(), batch_.hashes.data(), opening);
    }
    return foreign;
  }

  // The packets that `serve` can settle, as things stood at the lookup.
  Mask ready() const { return hits_ | strays_; }

  // If flows have come or gone since the lookup, looks these up again. Returns whether all of them
  // are still ready.
  bool confirm(Mask run) {
    if ((run & ready()) == 0 || version_ == flows_.table().version()) return true;
    const Mask before = ready();
    const Mask found = flows_.table().find_masked(batch_.keys.data(), batch_.hashes.data(),
                                                  run & hits_, batch_.slots.data());
    hits_ = (hits_ & ~run) | routine_among(found);
    strays_ &= ~run;
    return ready() == before;
  }

  // No packet in a run changes what happens to another flow, so each protocol has its own loop.
  void serve(Mask run) {
    if ((run & ready()) == 0) return;
    forward_all<Protocol::tcp>(run & hits_ & ~batch_.udp);
    forward_all<Protocol::udp>(run & hits_ & batch_.udp);
    const Mask strays = run & strays_;
    for (const size_t i : SetBits(strays)) {
      batch_.packets[i].verdict = Verdict::drop;
      batch_.packets[i].reason = DropReason::unsolicited;
    }
    context_.counters[Verdict::drop] += std::popcount(strays);
    context_.counters[DropReason::unsolicited] += std::popcount(strays);
  }

 private:
  Mask steer() {
    const Steering& steering = context_.policy->steering();
    Mask foreign = 0;
    if constexpr (kTranslates && kInbound) {
      if (steering.translates())
        foreign = resolve_inbound(batch_, context_.public_map(), mappings_);
    }
    if (steering.workers() == 1) return 0;
    for (const size_t i : SetBits(foreign)) {
      batch_.packets[i].owner = steering.owner_of_port(batch_.keys[i].inside_port.value());
    }
    for (const size_t i : SetBits(batch_.plain & ~(foreign | batch_.pooled | batch_.unmapped))) {
      const uint8_t owner = steering.owner_of(batch_.keys[i].inside, batch_.keys[i].remote);
      foreign |= Mask{owner != context_.worker} << i;
      batch_.packets[i].owner = owner;
    }
    for (const size_t i : SetBits(foreign)) batch_.packets[i].verdict = Verdict::hand_off;
    context_.counters[Verdict::hand_off] += std::popcount(foreign);
    return foreign;
  }

  Mask find(Mask wanted) {
    const FlowTable<Ip>& table = flows_.table();
    const auto* keys = batch_.keys.data();
    const size_t count = std::bit_width(wanted);
    table.hash_batch(keys, count, batch_.hashes.data());
    return wanted == cuckoopp::first_n(count)
               ? table.find_batch(keys, batch_.hashes.data(), count, batch_.slots.data())
               : table.find_masked(keys, batch_.hashes.data(), wanted, batch_.slots.data());
  }

  // A flow exists only for addresses that passed the screen under the rules of its epoch, so a
  // packet that finds one need not be screened for them again.
  Mask routine_among(Mask found) const {
    const FlowTable<Ip>& table = flows_.table();
    for (const size_t i : SetBits(found)) {
      const Flow& flow = table.value(batch_.slots[i]);
      if (flow.epoch != context_.epoch || flow.hairpin) [[unlikely]]
        found ^= bit(i);
    }
    return found;
  }

  template <Protocol kProtocol>
  void forward_all(Mask which) {
    while ((which = forward_some<kProtocol>(which)) != 0) {
      general_.handle(batch_.packets[std::countr_zero(which)]);
      which &= which - 1;
    }
  }

  // Stops at a packet that needs the general path, and returns it and those after it.
  template <Protocol kProtocol>
  [[gnu::noinline, gnu::flatten]] Mask forward_some(const Mask which) {
    FlowTable<Ip>& table = flows_.table();
    const uint16_t lifetime = context_.lifetimes.of(kProtocol, TcpPhase::established);
    const uint8_t hops = context_.policy->is_router() ? 1 : 0;
    Mask rest = which;
    for (; rest != 0; rest &= rest - 1) {
      const size_t i = std::countr_zero(rest);
      uint8_t* network = batch_.networks[i];
      const Slot slot = batch_.slots[i];
      Flow& flow = table.value(slot);
      if (!follow<kProtocol>(table, flow, network)) [[unlikely]]
        break;
      table.refresh(slot, lifetime);
      if constexpr (!kTranslates) {
        header_at<Ipv6Header>(network).hop_limit -= hops;
      } else if constexpr (kInbound) {
        const FlowKey<Ip>& key = batch_.keys[i];
        rewrite_plain<kProtocol, End::destination>(network, key.inside, key.inside_port, hops);
      } else {
        rewrite_plain<kProtocol, End::source>(network, flow.external.address, flow.external.port,
                                              hops);
      }
      Packet& packet = batch_.packets[i];
      packet.verdict = Verdict::forward;
      packet.reason = DropReason::none;
      packet.egress = opposite(kFrom);
    }
    context_.counters[Verdict::forward] += std::popcount(which ^ rest);
    return rest;
  }

  // Checks a packet against its flow, and notes it there. If it returns false it changed nothing.
  template <Protocol kProtocol>
  static bool follow(FlowTable<Ip>& table, Flow& flow, const uint8_t* network) {
    const auto& ip = header_at<IpHeader<Ip>>(network);
    const uint8_t* payload = network + sizeof ip;
    const uint32_t size = ip_length(ip) - sizeof ip;
    if (!has_sound<kProtocol>(payload, size)) return false;
    if constexpr (kTranslates && kInbound) {
      if (flow.external.address != ip.destination ||
          flow.external.port != header_at<Ports>(payload).destination) {
        return false;
      }
    }
    if constexpr (kProtocol == Protocol::tcp) {
      const auto& tcp = header_at<TcpHeader>(payload);
      return is_plain_ack(tcp) && track_established(flow.tcp, kFrom, plain_ack_of(tcp, size));
    } else {
      if (!flow.answered && flow.opener != kFrom) [[unlikely]]
        table.set_answered(flow, true);
      return true;
    }
  }

  Context& context_;
  Flows<Ip>& flows_;
  const Mappings& mappings_;
  GeneralPath& general_;
  uint32_t version_ = 0;  // of the table, at the lookup
  Mask hits_ = 0;
  Mask strays_ = 0;
  PlainBatch<Ip> batch_;
};

}  // namespace cuckoowall
