#pragma once

#include <chrono>
#include <vector>

#include "app/dataplane/link/neighbour_table.h"
#include "app/dataplane/link/output.h"
#include "app/dataplane/link/plan.h"
#include "conntrack/clock.h"

namespace cuckoowall {

// What one worker knows of the neighbours on one link, the questions that it has open, and the
// packets that wait for the answers. An entry that is used when no longer fresh goes on being
// used while the neighbour is asked again, and is removed if there is no answer.
class Neighbours {
 public:
  // The times are those of RFC 4861 section 10, for ARP too.
  static constexpr std::chrono::seconds kFreshFor{30};
  static constexpr std::chrono::seconds kAskEvery{1};
  static constexpr uint32_t kAttempts = 3;
  static constexpr std::chrono::seconds kUsableFor{600};  // after it was last fresh

  static constexpr size_t kMaxQuestions = 256;
  static constexpr size_t kMaxHeldForOne = 128;
  static constexpr size_t kMaxHeld = 2 * kMaxQuestions;

  // `interface` must outlive it, or last until the next `move_to`.
  Neighbours(PortId port, const Interface& interface, LinkOutput& output);
  void move_to(const Interface& interface);

  // The packet path's lookup. Null: use `deliver`.
  template <class Ip>
  const Mac* find_fresh(Ip address) {
    const auto* entry = table<Ip>().find(address);
    return entry != nullptr && second_ < entry->fresh_until ? &entry->mac : nullptr;
  }

  // Forwards the packet to `hop`, now or when that has answered, or else drops it.
  void deliver(Packet& packet, const Address& hop);

  void ask(const Address& neighbour);
  void learn(const Sighting& sighting);

  // Sets the clock, asks again and gives up.
  void tick(Time now);

  void drop_held();

 private:
  struct Question {
    Address neighbour;
    Time opened;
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
  const Mac* record(Ip address, const Sighting& sighting);

  Question* find_question(const Address& neighbour);
  Question* open_question(const Address& neighbour);
  void put(Question& question);
  void close(Question& question, const Mac* answer);

  NeighbourTable<Ipv4> table_v4_;
  NeighbourTable<Ipv6> table_v6_;
  Second second_ = 0;
  PortId port_;
  Time now_{};
  const Interface* interface_;
  LinkOutput* output_;
  std::vector<Question> questions_;  // oldest first; these two never outgrow their first capacity
  std::vector<Held> held_;
};

}  // namespace cuckoowall
