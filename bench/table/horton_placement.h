#pragma once

#include <cuckoopp/store.h>
#include <cuckoopp/types.h>

#include <array>
#include <bit>
#include <cstdint>

namespace cuckoowall::bench {

/// Horton tables (Breslow and others, USENIX ATC 2016) as the Cuckoo++ paper adapts them to CPUs:
/// every bucket has eight slots and a remap array. For tables without timers.
///
/// A tag picks one of the array's 21 elements. The entries that have left a bucket through the same
/// element are a *group*: they all lie in one bucket, which the element names by one of seven
/// functions. Zero means that the group is empty.
class HortonPlacement {
  using Hash = cuckoopp::Hash;
  using LaneMask = cuckoopp::LaneMask;
  using SetBits = cuckoopp::SetBits;
  using Slot = cuckoopp::Slot;

 public:
  struct Hint {
    uint64_t remap;
    std::array<uint8_t, 8> brought_by;  ///< For each guest here, its group's function.
  };

  static constexpr cuckoopp::Fetch kFetch = cuckoopp::Fetch::secondary_with_guests;

  static bool may_be_guest(const auto& store, Hash hash) {
    return function_of(store, group_of(hash)) != 0;
  }

  static uint32_t secondary(const auto& store, Hash hash) {
    return target(store, group_of(hash), function_of(store, group_of(hash)));
  }

  static void forget_guest(auto& store, Slot slot) {
    const Group group = group_of_guest(store, slot);
    if (std::has_single_bit(members(store, group))) set_function(store, group, 0);
  }

  [[gnu::always_inline]] static void prefetch_room(const auto& store, Hash hash) {
    if (!may_be_guest(store, hash)) prefetch_targets(store, group_of(hash));
  }

  /// A bucket's own keys come before its guests. Failing that, the new key or a resident leaves.
  static Slot make_room(auto& store, Hash hash, auto& /*reclaim*/) {
    if (evict_guests(store, hash.bucket)) return first_free(store, hash.bucket);
    for (const Effort effort : {Effort::free_slots_only, Effort::evict_guests}) {
      const Slot slot = join(store, group_of(hash), effort);
      if (slot != cuckoopp::kNoSlot) return slot;
      for (const unsigned lane : SetBits(uint8_t(~store.bucket(hash.bucket).guests))) {
        const Slot resident = cuckoopp::detail::slot_at(hash.bucket, lane);
        const Slot away = join(store, group_of({store.tag(resident), hash.bucket}), effort);
        if (away == cuckoopp::kNoSlot) continue;
        store.move(resident, away);
        return resident;
      }
    }
    return cuckoopp::kNoSlot;
  }

 private:
  static constexpr unsigned kElements = 21;
  static constexpr unsigned kFunctions = 7;

  enum class Effort { free_slots_only, evict_guests };

  struct Group {
    uint32_t home;
    unsigned element;
  };

  static Group group_of(Hash hash) { return {hash.bucket, (hash.tag * kElements) >> 16}; }

  static Group group_of_guest(const auto& store, Slot slot) {
    const uint32_t here = cuckoopp::detail::bucket_of(slot);
    const unsigned element = group_of({store.tag(slot), here}).element;
    const unsigned function = store.bucket(here).hint.brought_by[cuckoopp::detail::lane_of(slot)];
    const uint32_t back = distance(store, element, function);
    return {here - back + (here < back ? store.bucket_count() : 0), element};
  }

  static unsigned function_of(const auto& store, Group group) {
    return (store.bucket(group.home).hint.remap >> (3 * group.element)) & 7;
  }

  static void set_function(auto& store, Group group, uint64_t function) {
    uint64_t& remap = store.bucket(group.home).hint.remap;
    remap = (remap & ~(uint64_t{7} << (3 * group.element))) | function << (3 * group.element);
  }

  static uint32_t distance(const auto& store, unsigned element, unsigned function) {
    const uint32_t seed = (element * 8 + function) * 0x9e3779b1U;
    return (uint64_t{(seed ^ (seed >> 15)) * 0x85ebca6bU} * store.bucket_count()) >> 32;
  }

  static uint32_t target(const auto& store, Group group, unsigned function) {
    const uint32_t sum = group.home + distance(store, group.element, function);
    return sum - (sum >= store.bucket_count() ? store.bucket_count() : 0);
  }

  [[gnu::always_inline]] static void prefetch_targets(const auto& store, Group group) {
    for (unsigned function = 1; function <= kFunctions; ++function) {
      store.prefetch_bucket(target(store, group, function));
    }
  }

  static Slot first_free(const auto& store, uint32_t bucket) {
    return cuckoopp::detail::first_slot(bucket, store.free(bucket));
  }

  static LaneMask members(const auto& store, Group group) {
    const unsigned function = function_of(store, group);
    if (function == 0) return 0;
    const auto& bucket = store.bucket(target(store, group, function));
    LaneMask lanes = 0;
    for (const unsigned lane : SetBits(bucket.guests)) {
      const bool same = bucket.hint.brought_by[lane] == function &&
                        group_of({bucket.tags[lane], group.home}).element == group.element;
      lanes |= LaneMask{same} << lane;
    }
    return lanes;
  }

  static Slot admit(auto& store, Group group, unsigned function) {
    const uint32_t bucket = target(store, group, function);
    const Slot slot = cuckoopp::detail::last_slot(bucket, store.free(bucket));
    store.mark_guest(slot);
    store.bucket(bucket).hint.brought_by[cuckoopp::detail::lane_of(slot)] = function;
    return slot;
  }

  // Moves a group to the emptiest of its other buckets, if that leaves `spare` slots free there.
  static bool relocate(auto& store, Group group, int spare) {
    prefetch_targets(store, group);
    const LaneMask lanes = members(store, group);
    const uint32_t from = target(store, group, function_of(store, group));
    unsigned best = 0;
    int most_free = std::popcount(lanes) + spare - 1;
    for (unsigned function = 1; function <= kFunctions; ++function) {
      const uint32_t bucket = target(store, group, function);
      const int free = std::popcount(store.free(bucket));
      if (free <= most_free || bucket == group.home || (lanes != 0 && bucket == from)) continue;
      best = function;
      most_free = free;
    }
    if (best == 0) return false;
    for (const unsigned lane : SetBits(lanes)) {
      store.move(cuckoopp::detail::slot_at(from, lane), admit(store, group, best));
    }
    set_function(store, group, best);
    return true;
  }

  static bool evict_guests(auto& store, uint32_t bucket) {
    for (const unsigned lane : SetBits(store.bucket(bucket).guests)) {
      const Slot guest = cuckoopp::detail::slot_at(bucket, lane);
      if (relocate(store, group_of_guest(store, guest), 0)) return true;
    }
    return false;
  }

  // A vacant slot for one more member of the group, or kNoSlot.
  static Slot join(auto& store, Group group, Effort effort) {
    const auto has_room = [&] {
      const unsigned function = function_of(store, group);
      return (function != 0 && store.free(target(store, group, function)) != 0) ||
             relocate(store, group, 1);
    };
    bool room = has_room();
    for (unsigned function = 1; effort == Effort::evict_guests && function <= kFunctions && !room;
         ++function) {
      const uint32_t bucket = target(store, group, function);
      room = bucket != group.home && evict_guests(store, bucket) && has_room();
    }
    return room ? admit(store, group, function_of(store, group)) : cuckoopp::kNoSlot;
  }
};

}  // namespace cuckoowall::bench
