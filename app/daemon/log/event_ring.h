#pragma once

#include <algorithm>
#include <atomic>
#include <vector>

#include "pipeline/event.h"

namespace cuckoowall {

// Carries one worker's events to the thread that writes them. When it is full it loses the new
// event, and counts it.
class EventRing final : public EventSink {
 public:
  static constexpr size_t kCapacity = 32 << 10;

  enum class Intake : uint8_t { ignore, queue };

  void record(const Event& event) override {
    if (intake_.load(std::memory_order_relaxed) == Intake::ignore) return;
    const uint64_t added = added_.load(std::memory_order_relaxed);
    if (added - taken_.load(std::memory_order_acquire) == kCapacity) {
      lost_.store(lost() + 1, std::memory_order_relaxed);
      return;
    }
    slots_[added % kCapacity] = event;
    added_.store(added + 1, std::memory_order_release);
  }

  bool is_congested() const override {
    const uint64_t first = taken();
    return added() - first > kCapacity / 2 && first != stuck_at_.load(std::memory_order_relaxed);
  }

  // Appends up to `limit` of the oldest events.
  void take(std::vector<Event>& events, size_t limit) {
    const uint64_t first = taken_.load(std::memory_order_relaxed);
    const uint64_t end = std::min(added_.load(std::memory_order_acquire), first + limit);
    for (uint64_t i = first; i != end; ++i) events.push_back(slots_[i % kCapacity]);
    taken_.store(end, std::memory_order_release);
  }

  // Any thread may call the rest.
  void set_intake(Intake intake) { intake_ = intake; }
  void give_up_waiting() { stuck_at_ = taken(); }  // not congested, until more is taken
  uint64_t added() const { return added_.load(std::memory_order_acquire); }
  uint64_t taken() const { return taken_.load(std::memory_order_acquire); }
  uint64_t lost() const { return lost_.load(std::memory_order_relaxed); }

 private:
  std::vector<Event> slots_{kCapacity};
  std::atomic<Intake> intake_ = Intake::ignore;
  std::atomic<uint64_t> stuck_at_ = UINT64_MAX;
  alignas(64) std::atomic<uint64_t> added_ = 0;  // the worker writes this cache line,
  std::atomic<uint64_t> lost_ = 0;
  alignas(64) std::atomic<uint64_t> taken_ = 0;  // and the writing thread this one
};

}  // namespace cuckoowall
