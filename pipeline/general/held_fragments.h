#pragma once

#include <span>
#include <vector>

#include "conntrack/datagram_table.h"
#include "pipeline/context.h"

namespace cuckoowall {

// The fragments that came before their datagram's first one. Each stays until that comes, its time
// is up, or `capacity` later ones have been held. Nothing allocates after construction.
class HeldFragments {
 public:
  HeldFragments(Context& context, size_t capacity);

  size_t size() const { return size_; }

  Fate hold(const Packet& packet, const DatagramKey& key);

  // Marks a datagram's fragments as ready for `take_woken`.
  void wake(const DatagramKey& key);

  // Takes out the oldest fragment that is ready.
  std::optional<Packet> take_woken();

  void drop_held_before(Time time);

  // Fragments that have left and have their verdict, gathered for the caller.
  void release(const Packet& packet) { released_.push_back(packet); }
  std::span<Packet> released() { return released_; }
  void clear_released() { released_.clear(); }

 private:
  enum class State : uint8_t { vacant, waiting, woken };

  struct Place {
    State state = State::vacant;
    Time since;
    DatagramKey key;
    Packet packet;
  };

  Place& at(uint64_t position) { return ring_[position % ring_.size()]; }
  void drop_oldest(DropReason reason);

  Context& context_;
  std::vector<Place> ring_;
  uint64_t oldest_ = 0;  // positions count up for ever
  uint64_t next_ = 0;
  size_t size_ = 0;
  size_t woken_ = 0;
  std::vector<Packet> released_;
};

}  // namespace cuckoowall
