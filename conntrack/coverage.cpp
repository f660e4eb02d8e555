#include "conntrack/coverage.h"

namespace cuckoowall {

Coverage::Piece Coverage::piece_of(const View& fragment) {
  const uint32_t end = fragment.fragment_offset + fragment.fragment_lead + fragment.payload_length;
  return {fragment.fragment_offset, static_cast<uint16_t>(end)};
}

Coverage::Fit Coverage::check(const View& fragment) const {
  const Piece piece = piece_of(fragment);
  const bool last = !fragment.more_fragments;
  if (total_ != 0 && (last ? piece.end != total_ : piece.end >= total_)) return Fit::overlap;
  for (const Piece& seen : std::span(pieces_).first(count_)) {
    if (seen.begin == piece.begin && seen.end == piece.end) {
      return last && total_ == 0 ? Fit::overlap : Fit::duplicate;
    }
    if (seen.end > piece.begin && (last || seen.begin < piece.end)) return Fit::overlap;
  }
  return count_ == kMaxFragments ? Fit::too_many : Fit::fresh;
}

void Coverage::add(const View& fragment) {
  const Piece piece = piece_of(fragment);
  pieces_[count_++] = piece;
  covered_ += piece.end - piece.begin;
  if (!fragment.more_fragments) total_ = piece.end;
}

}  // namespace cuckoowall
