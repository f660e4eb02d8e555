#pragma once

#include <atomic>
#include <new>
#include <variant>

#include "conntrack/storage.h"

namespace cuckoowall {

// Carries records of several types and sizes from one thread to one other, in order. Neither ever
// waits. Each record lies whole in memory: one that starts near the end runs on into some slack.
template <class... Records>
class RecordRing {
 public:
  using Any = std::variant<Records...>;

  // `bytes` is a power of two.
  RecordRing(size_t bytes, const TableSetup& setup)
      : capacity_(bytes), memory_(bytes + std::max({kSize<Records>...}), setup) {}

  size_t capacity() const { return capacity_; }

  // ---- The writer's side

  // Whether at least this many bytes are free.
  bool has_room(size_t bytes) {
    if (room_until_ - written_ >= bytes) [[likely]]
      return true;
    room_until_ = read_.load(std::memory_order_acquire) + capacity_;
    return room_until_ - written_ >= bytes;
  }

  // Adds the record that `make` returns, unless that would leave fewer than `spare` bytes free.
  bool emplace(auto&& make, size_t spare = 0) {
    using Record = decltype(make());
    if (!has_room(kSize<Record> + spare)) [[unlikely]]
      return false;
    std::byte* const place = at(written_);
    *place = static_cast<std::byte>(kind_of<Record>());
    new (place + kHeader) Record(make());
    written_ += kSize<Record>;
    published_.store(written_, std::memory_order_release);
    // The reader has had these lines since they were last written.
    __builtin_prefetch(at(written_ + 512), 1);
    __builtin_prefetch(at(written_ + 576), 1);
    return true;
  }
  bool push(const auto& record, size_t spare = 0) {
    return emplace([&] { return record; }, spare);
  }

  // The reader has finished with a record once `read` reaches what `written` was after it.
  uint64_t written() const { return written_; }
  uint64_t read() const { return read_.load(std::memory_order_acquire); }

  // ---- The reader's side

  bool is_empty() const {
    return published_.load(std::memory_order_relaxed) == read_.load(std::memory_order_relaxed);
  }

  // Gives `take` each record that is there now, until it returns false. That one stays in the ring.
  void drain(auto&& take) {
    const uint64_t end = published_.load(std::memory_order_acquire);
    uint64_t position = read_.load(std::memory_order_relaxed);
    const auto take_as = [&]<class Record>(const Record* /*type*/, std::byte* place) {
      if (static_cast<size_t>(*place) != kind_of<Record>() ||
          !take(*std::launder(reinterpret_cast<const Record*>(place + kHeader)))) {
        return false;
      }
      position += kSize<Record>;
      if (end - position > 256) prefetch(at(position + 256));
      return true;
    };
    while (position != end && (take_as(static_cast<Records*>(nullptr), at(position)) || ...)) {
    }
    read_.store(position, std::memory_order_release);
  }

 private:
  static constexpr size_t kHeader = 8;  // the record's kind, and padding

  template <class Record>
  static constexpr size_t kSize = kHeader + ((sizeof(Record) + 7) & ~size_t{7});

  static_assert(((std::is_trivially_copyable_v<Records> && alignof(Records) <= kHeader) && ...));

  template <class Record>
  static constexpr size_t kind_of() {
    static_assert((std::is_same_v<Record, Records> || ...));
    size_t kind = 0;
    (void)((std::is_same_v<Record, Records> || (++kind, false)) || ...);
    return kind;
  }

  std::byte* at(uint64_t position) const { return &memory_[position & (capacity_ - 1)]; }

  size_t capacity_;
  cuckoowall::Records<std::byte> memory_;
  alignas(64) uint64_t written_ = 0;
  uint64_t room_until_ = 0;
  alignas(64) std::atomic<uint64_t> published_ = 0;
  alignas(64) std::atomic<uint64_t> read_ = 0;
};

}  // namespace cuckoowall
