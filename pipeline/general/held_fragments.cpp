#include "pipeline/general/held_fragments.h"

namespace cuckoowall {

HeldFragments::HeldFragments(Context& context, size_t capacity)
    : context_(context), ring_(capacity) {
  released_.reserve(capacity + kMaxPackets);
}

Fate HeldFragments::hold(const Packet& packet, const DatagramKey& key) {
  if (next_ - oldest_ == ring_.size()) drop_oldest(DropReason::fragment_limit);
  at(next_++) = {State::waiting, context_.now, key, packet};
  ++size_;
  return Verdict::held;
}

void HeldFragments::wake(const DatagramKey& key) {
  for (uint64_t position = oldest_; size_ != 0 && position != next_; ++position) {
    Place& place = at(position);
    if (place.state != State::waiting || place.key.id != key.id || place.key != key) continue;
    place.state = State::woken;
    ++woken_;
  }
}

std::optional<Packet> HeldFragments::take_woken() {
  for (uint64_t position = oldest_; woken_ != 0; ++position) {
    Place& place = at(position);
    if (place.state != State::woken) continue;
    place.state = State::vacant;
    --woken_;
    if (--size_ == 0) oldest_ = next_;
    return place.packet;
  }
  return {};
}

void HeldFragments::drop_held_before(Time time) {
  while (oldest_ != next_ && at(oldest_).since < time) drop_oldest(DropReason::fragment_timeout);
}

void HeldFragments::drop_oldest(DropReason reason) {
  Place& place = at(oldest_++);
  if (place.state == State::vacant) return;
  woken_ -= place.state == State::woken;
  place.state = State::vacant;
  --size_;
  conclude(place.packet, reason, context_.counters);
  release(place.packet);
}

}  // namespace cuckoowall
