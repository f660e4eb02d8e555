#include "pipeline/nat/port_space.h"

#include <numeric>

namespace cuckoowall {
namespace {

size_t after(const PortSpace::Supply& supply, size_t count) {
  const size_t next = supply.position + supply.stride;
  return next >= count ? next - count : next;
}

}  // namespace

uint16_t PortSpace::next_free(unsigned parity, std::mt19937_64& random) {
  for (const unsigned choice : {parity, parity ^ 1}) {
    if (const auto port = next_unused(choice, random)) return port;
    if (const uint16_t oldest = supplies_[choice].ends.older) return oldest;
  }
  return kNoPort;
}

uint16_t PortSpace::next_unused(unsigned parity, std::mt19937_64& random) {
  Supply& supply = supplies_[parity];
  const auto order = layout_->shuffled(parity);
  if (supply.walked == order.size()) return kNoPort;
  if (supply.stride == 0) {
    // A stride that shares no factor with the count visits every port once.
    supply.position = random() % order.size();
    supply.stride = 1 + random() % order.size();
    while (std::gcd(size_t{supply.stride}, order.size()) != 1) --supply.stride;
  }
  while (supply.walked < order.size()) {
    const uint16_t port = order[supply.position];
    supply.position = after(supply, order.size());
    ++supply.walked;
    if ((*this)[port].use == Use::never) return port;
  }
  return kNoPort;
}

void PortSpace::foresee_asking(uint16_t wanted, PrefetchList& list) const {
  list.add(&(*this)[wanted]);
  if (const uint16_t oldest = supplies_[wanted % 2].ends.older) list.add(&(*this)[oldest]);
}

void PortSpace::foresee_taking(uint16_t wanted, PrefetchList& list) const {
  const auto add = [&](uint16_t port) { list.add(&(*this)[port != 0 ? port : wanted]); };
  const Port& place = (*this)[wanted];
  Supply supply = supplies_[wanted % 2];
  const auto order = layout_->shuffled(wanted % 2);
  if (place.use == Use::freed) {
    add(place.list.older);
    add(place.list.newer);
  } else if (place.use != Use::never && supply.walked == order.size()) {
    // The one after the oldest, in case two packets of the burst draw on this supply.
    if (supply.ends.older != 0) add((*this)[supply.ends.older].list.newer);
  } else if (place.use != Use::never) {
    // Several, because some will have gone to hosts that kept their own ports.
    for (size_t step = 0; step < kMostForeseen; ++step) {
      add(order[supply.position]);
      supply.position = after(supply, order.size());
    }
  }
}

// The oldest port's `older` is left stale, so that taking the oldest touches no other port.
void PortSpace::take(uint16_t port, Use use) {
  Port& taken = (*this)[port];
  if (taken.use == Use::freed) {
    Neighbours& ends = supplies_[port % 2].ends;
    const auto [older, newer] = taken.list;
    if (port == ends.older) {
      ends.older = newer;
      if (newer == 0) ends.newer = 0;
    } else {
      (*this)[older].list.newer = newer;
      (newer != 0 ? (*this)[newer].list.older : ends.newer) = older;
    }
  }
  taken.use = use;
}

void PortSpace::free(uint16_t port) {
  Neighbours& ends = supplies_[port % 2].ends;
  (*this)[port].use = Use::freed;
  (*this)[port].list = {.older = ends.newer, .newer = 0};
  (ends.newer != 0 ? (*this)[ends.newer].list.newer : ends.older) = port;
  ends.newer = port;
}

}  // namespace cuckoowall
