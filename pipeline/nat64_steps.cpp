// What NAT64 adds to the steps of pipeline.cpp. flows/nat64.h draws it.

#include "pipeline/parts.h"

namespace cuckoowall {

// Packets for the NAT64 prefix go on as IPv4. They are translated in order, so that each gets the
// identifier that it would get alone. Returns those that are still to be parsed in full.
[[gnu::noinline]] Mask Pipeline::Parts::enter_nat64(Burst& burst) {
  Mask posing = 0;
  for (const size_t i : SetBits(v4.packets & ~burst.inbound))
    posing |= Mask{is_alias(v4.keys[i].inside)} << i;
  v4.packets ^= posing;
  burst.uncommon |= posing;
  common_inbound = v4.packets & burst.inbound;
  Mask undecided = 0;
  for (Mask rest = burst.uncommon | (v6.packets & ~burst.inbound); rest != 0;) {
    const Mask run = before_first(rest, rest & burst.uncommon);
    const auto [translated, left] =
        nat64->enter_common(burst.packets, networks.data(), v6.keys.data(), run, v4.keys.data());
    v4.packets |= translated;
    v6.packets ^= translated | left;
    rest ^= run;
    const Mask uncommon = left | before_first(rest, rest & ~burst.uncommon);
    for (const size_t i : SetBits(uncommon)) {
      descriptors[i].decision = nat64->enter(burst.packets[i]);
      undecided |= Mask{!descriptors[i].decision} << i;
    }
    burst.uncommon |= left;
    rest &= ~uncommon;
  }
  return undecided;
}

// Starts to fetch the IPv6 address behind each inbound packet's alias. A forward has yet to name
// one.
[[gnu::noinline]] void Pipeline::Parts::locate_aliases(Burst& burst) {
  const Mask located = v4.packets & burst.inbound & ~burst.unmapped & ~burst.foreign;
  for (const size_t i : SetBits(context.config().forwards.empty() ? 0 : located)) {
    if (locate_alias(context, bounds[i], v4.keys[i])) continue;
    v4.slots[i] = kNoSlot;
    burst.unmapped |= bit(i);
  }
  const AliasRecord* records = &(*context.aliases)[{}];
  for (const size_t i : SetBits(located)) {
    if (is_alias(v4.keys[i].inside)) prefetch(records + alias_number(v4.keys[i].inside));
  }
}

[[gnu::noinline]] void Pipeline::Parts::leave_nat64(std::span<Packet> packets) {
  const Mask all = cuckoopp::first_n(packets.size());
  const Mask done = nat64->leave_common(packets.data(), networks.data(), all & common_inbound);
  for (const size_t i : SetBits(all ^ done)) nat64->leave(packets[i]);
  for (Packet& fragment : held.released()) nat64->leave(fragment);
  if (!replier.replies().empty()) nat64->translate_replies();
}

}  // namespace cuckoowall
