#pragma once

// The neighbour cache: the ARP table and its IPv6 twin, and address resolution.

#include <algorithm>
#include <array>
#include <chrono>
#include <cstdint>
#include <vector>

#include "app/dataplane/link/interface.h"
#include "conntrack/clock.h"
#include "core/net/address.h"

namespace cuckoowall {

// Whole seconds of the worker's clock.
using Second = uint32_t;

// The MAC addresses of one family's neighbours on one link. It is set-associative, so it is
// bounded and a lookup reads one set. Nothing sweeps it: whoever uses an entry looks at its age.
template <class Ip>
class NeighbourTable {
 public:
  struct Entry {
    Ip address{};  // all zeros: the entry is free
    Second fresh_until = 0;
    Mac mac{};
    uint8_t failed_probes = 0;  // since the last answer
  };
  static_assert(sizeof(Entry) == (Ip::kFamily == Family::ipv4 ? 16 : 28));

  // Every host of an IPv4 /16 fits.
  static constexpr size_t kWays = 4;
  static constexpr size_t kSets = Ip::kFamily == Family::ipv4 ? 16384 : 4096;

  Entry* find(Ip address) {
    for (Entry& entry : set_of(address).ways) {
      if (entry.address == address) return &entry;
    }
    return nullptr;
  }

  // Replaces the stalest entry of its set, but never that of `gateway`.
  Entry& insert(Ip address, Ip gateway) {
    Entry& entry = *std::ranges::min_element(set_of(address).ways, {}, [&](const Entry& way) {
      return way.address == gateway && gateway != Ip{} ? ~Second{0} : way.fresh_until;
    });
    entry = {.address = address};
    return entry;
  }

  void clear() { std::ranges::fill(sets_, Set{}); }

 private:
  struct alignas(64) Set {
    std::array<Entry, kWays> ways;
  };

  Set& set_of(Ipv4 address) { return sets_[address.number() % kSets]; }
  Set& set_of(const Ipv6& address) {
    constexpr uint64_t kGoldenRatio = 0x9e3779b97f4a7c15;
    return sets_[((address.high.value() ^ address.low.value()) * kGoldenRatio >> 48) % kSets];
  }

  std::vector<Set> sets_ = std::vector<Set>(kSets);
};

// One worker's neighbours on one link, its open probes, and the packets that wait for them.
//
// An overloaded link loses ARP and ND like any other frames, so a stale entry stays in use while
// the neighbour is probed again. It is removed only after kMaxFailedProbes, or kUsableFor without
// use, and a gateway's never is. Probes are broadcast or multicast, so they find a new MAC address
// too.
class Neighbours {
 public:
  // The times are those of RFC 4861 section 10, for ARP too.
  static constexpr std::chrono::seconds kFreshFor{30};
  static constexpr std::chrono::seconds kRetransmitAfter{1};
  static constexpr uint32_t kAttempts = 3;
  static constexpr std::chrono::seconds kUsableFor{600};  // after it was last fresh
  static constexpr uint8_t kMaxFailedProbes = 20;         // a minute of asking

  static constexpr size_t kMaxProbes = 256;
  static constexpr size_t kMaxHeldForOne = 128;
  static constexpr size_t kMaxHeld = 2 * kMaxProbes;

  // `interface` must outlive it, or last until the next `set_interface`.
  Neighbours(PortId port, const Interface& interface, LinkOutput& output);
  void set_interface(const Interface& interface);

  // The fast path's lookup. If it returns null, use `deliver`.
  template <class Ip>
  const Mac* find_fresh(Ip address) {
    const auto* entry = table<Ip>().find(address);
    return entry != nullptr && second_ < entry->fresh_until ? &entry->mac : nullptr;
  }

  // Forwards the packet to `hop`, now or when that has answered, or else drops it.
  void deliver(Packet& packet, const Address& hop);

  // Starts a probe for a neighbour that no packet needs yet.
  void resolve(const Address& neighbour);
  void learn(const NeighbourUpdate& update);

  // Sets the clock, repeats unanswered probes, and ends those that have had all their attempts.
  void tick(Time now);

  void drop_held();

 private:
  // An ARP request or neighbour solicitation that has not been answered yet.
  struct Probe {
    Address neighbour;
    Time started;
    uint32_t attempts = 0;
    uint32_t held = 0;
  };
  struct Held {
    Packet packet;
    Address hop;
  };

  template <class Ip>
  NeighbourTable<Ip>& table() {
    if constexpr (Ip::kFamily == Family::ipv4) {
      return table_v4_;
    } else {
      return table_v6_;
    }
  }

  template <class Ip>
  const Mac* use_stale(Ip address);
  template <class Ip>
  const Mac* record(Ip address, const NeighbourUpdate& update);

  template <class Ip>
  void note_failed_probe(Ip address);
  template <class Ip>
  bool is_gateway(Ip address) const {
    return address == interface_->routes<Ip>().gateway;
  }

  Probe* find_probe(const Address& neighbour);
  Probe* start_probe(const Address& neighbour);
  void solicit(Probe& probe);
  void end_probe(Probe& probe, const Mac* answer);

  NeighbourTable<Ipv4> table_v4_;
  NeighbourTable<Ipv6> table_v6_;
  Second second_ = 0;
  PortId port_;
  Time now_{};
  const Interface* interface_;
  LinkOutput* output_;
  std::vector<Probe> probes_;  // oldest first. Both vectors are reserved in full at the start
  std::vector<Held> held_;
};

}  // namespace cuckoowall
