#pragma once

#include <array>
#include <cstdint>

#include "core/net/parser.h"

namespace cuckoowall {

// Which bytes of a fragmented datagram have been seen. Start with `Coverage{}`.
class Coverage {
 public:
  // 64 KB in fragments for an MTU of 576 are 119.
  static constexpr size_t kMaxFragments = 128;

  enum class Fit : uint8_t { fresh, duplicate, overlap, too_many };

  Fit check(const View& fragment) const;
  void add(const View& fragment);  // one that is fresh
  bool is_complete() const { return total_ != 0 && covered_ == total_; }

 private:
  struct Piece {
    uint16_t begin;
    uint16_t end;
  };

  static Piece piece_of(const View& fragment);

  uint16_t count_;
  uint16_t covered_;
  uint16_t total_;  // 0 until the last fragment is seen
  std::array<Piece, kMaxFragments> pieces_;
};

}  // namespace cuckoowall
