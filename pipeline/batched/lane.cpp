#include "pipeline/batched/lane.h"

#include "pipeline/batched/plain_forward.h"
#include "pipeline/batched/plain_gather.h"
#include "pipeline/batched/plain_misses.h"
#include "pipeline/batched/resolve.h"

namespace cuckoowall {

template <class Ip>
Mask Lane<Ip>::start(Packet* packets, Mask which, HopLimits limits) {
  hits_ = strays_ = openers_ = batch_.plain = batch_.pooled = batch_.foreign = batch_.unmapped = 0;
  if (which == 0) return 0;
  batch_.packets = packets;
  batch_.from = side_of(packets->ingress);
  if (batch_.from == Side::inside) {
    gather<Side::inside>(batch_, which, limits);
  } else {
    gather<Side::outside>(batch_, which, limits);
    if constexpr (kTranslates) {
      if (context_.config().nat) locate_ports(batch_, context_.public_map(), mappings_);
    }
  }
  if (context_.policy->steering().workers() > 1) steer();
  return batch_.plain;
}

template <class Ip>
void Lane<Ip>::fetch_buckets() {
  if (batch_.plain == 0) return;
  complete_keys();
  flows_.table().fetch_buckets(batch_.hashes.data(), wanted());
}

template <class Ip>
void Lane<Ip>::search_primaries() {
  if (batch_.plain == 0) return;
  candidates_ =
      flows_.table().search_primaries(batch_.hashes.data(), wanted(), batch_.slots.data());
}

template <class Ip>
void Lane<Ip>::search_secondaries() {
  if (batch_.plain == 0) return;
  candidates_.possible =
      flows_.table().search_secondaries(batch_.hashes.data(), candidates_, batch_.slots.data());
}

template <class Ip>
Mask Lane<Ip>::finish_lookup() {
  if (batch_.plain == 0) return 0;
  if (version_ != flows_.table().version()) {
    // An earlier burst opened or ended a flow. What was fetched meanwhile is still in cache.
    complete_keys();
    search_primaries();
    search_secondaries();
  }
  const Mask found = flows_.table().compare_keys(batch_.keys.data(), batch_.hashes.data(),
                                                 candidates_.possible, batch_.slots.data());
  hits_ = routine_among(found);
  if (const Mask misses = batch_.plain & ~(batch_.foreign | found)) {
    if (batch_.from == Side::outside) {
      strays_ = find_strays(*context_.policy, batch_, misses);
    } else {
      openers_ = find_openers(*context_.policy, batch_, misses);
    }
    if (const Mask opening = misses & wanted() & ~strays_) {
      flows_.prefetch_openings(batch_.keys.data(), batch_.hashes.data(), opening);
    }
  }
  return batch_.foreign;
}

template <class Ip>
bool Lane<Ip>::confirm(Mask run) {
  if ((run & ready()) == 0 || version_ == flows_.table().version()) return true;
  const Mask before = ready();
  const Mask found = flows_.table().find_masked(batch_.keys.data(), batch_.hashes.data(),
                                                run & hits_, batch_.slots.data());
  hits_ = (hits_ & ~run) | routine_among(found);
  strays_ &= ~run;
  return ready() == before;
}

template <class Ip>
void Lane<Ip>::serve(Mask run) {
  if ((run & ready()) == 0) return;
  // Each protocol has its own loop, so that a mix of them costs no mispredicted branches.
  const Mask tcp = run & hits_ & ~batch_.udp;
  const Mask udp = run & hits_ & batch_.udp;
  if (batch_.from == Side::inside) {
    forward_all<Side::inside, Protocol::tcp>(tcp);
    forward_all<Side::inside, Protocol::udp>(udp);
    return;
  }
  forward_all<Side::outside, Protocol::tcp>(tcp);
  forward_all<Side::outside, Protocol::udp>(udp);
  const Mask strays = run & strays_;
  for (const size_t i : SetBits(strays)) {
    batch_.packets[i].verdict = Verdict::drop;
    batch_.packets[i].reason = DropReason::unsolicited;
  }
  context_.counters[Verdict::drop] += std::popcount(strays);
  context_.counters[DropReason::unsolicited] += std::popcount(strays);
}

template <class Ip>
bool Lane<Ip>::open(size_t position) {
  if ((openers_ & bit(position)) == 0) return false;
  Packet& packet = batch_.packets[position];
  const View view = view_of_plain<Ip>(batch_.networks[position]);
  const DropReason reason =
      path_.track_outbound(packet, view, batch_.keys[position], batch_.hashes[position]);
  if (reason == DropReason::none) path_.count_hop(packet, view);
  conclude(packet, reason, context_.counters);
  return true;
}

// So far `foreign` holds the packets for other workers' ports. The rest go by inside address.
template <class Ip>
void Lane<Ip>::steer() {
  const Steering& steering = context_.policy->steering();
  const uint8_t self = context_.worker;
  Packet* packets = batch_.packets;
  Mask foreign = batch_.foreign;
  for (const size_t i : SetBits(foreign)) {
    packets[i].owner = steering.owner_of_port(batch_.keys[i].inside_port.value());
  }
  for (const size_t i : SetBits(wanted() & ~batch_.pooled)) {
    const uint8_t owner = steering.owner_of(batch_.keys[i].inside, batch_.keys[i].remote);
    foreign |= Mask{owner != self} << i;
    packets[i].owner = owner;
  }
  for (const size_t i : SetBits(foreign)) packets[i].verdict = Verdict::hand_off;
  context_.counters[Verdict::hand_off] += std::popcount(foreign);
  batch_.foreign = foreign;
}

template <class Ip>
void Lane<Ip>::complete_keys() {
  if constexpr (kTranslates) read_ports(batch_);
  flows_.table().hash_batch(batch_.keys.data(), std::bit_width(wanted()), batch_.hashes.data());
  version_ = flows_.table().version();
}

// A flow exists only for addresses that passed the screen under the rules of its epoch, so a
// packet that finds one need not be screened for them again.
template <class Ip>
Mask Lane<Ip>::routine_among(Mask found) const {
  if (!flows_.is_rechecking() && !flows_.has_hairpins()) return found;
  const FlowTable<Ip>& table = flows_.table();
  for (const size_t i : SetBits(found)) {
    const Flow& flow = table.value(batch_.slots[i]);
    if (flow.epoch != context_.epoch || flow.hairpin) [[unlikely]]
      found ^= bit(i);
  }
  return found;
}

template <class Ip>
template <Side kFrom, Protocol kProtocol>
void Lane<Ip>::forward_all(Mask which) {
  for (; which != 0; which &= which - 1) {
    which = forward_plain<kFrom, kProtocol>(context_, flows_.table(), batch_, which);
    if (which == 0) return;
    general_.handle(batch_.packets[std::countr_zero(which)]);
  }
}

template class Lane<Ipv4>;
template class Lane<Ipv6>;

}  // namespace cuckoowall
