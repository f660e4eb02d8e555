#pragma once

// A flow or a block of ports as bytes, which docs/state-file.md describes. Nothing here knows where
// the bytes go or how they are framed. Every version that was ever written must stay readable.

#include <optional>
#include <variant>
#include <vector>

#include "core/net/bytes.h"
#include "pipeline/types/flow_info.h"

namespace cuckoowall::state_format {

inline constexpr uint32_t kVersion = 4;  // the one that is written

// A flow's record ends in tagged parts. A reader passes over those with a tag from here up that it
// does not know, so adding one needs no new version.
inline constexpr uint8_t kFirstIgnorableTag = 0x80;

// A block's `since` is UTC here.
using Record = std::variant<FlowInfo, BlockInfo>;

template <class Part>
void append(std::vector<uint8_t>& bytes, const Part& part) {
  static_assert(alignof(Part) == 1, "it could hold padding");
  bytes.resize(bytes.size() + sizeof part);
  store(&bytes[bytes.size() - sizeof part], part);
}

// Moves past the part, unless `bytes` is too short for it.
template <class Part>
bool take(ConstBytes& bytes, Part& part) {
  if (bytes.size() < sizeof part) return false;
  part = load<Part>(bytes.data());
  bytes = bytes.subspan(sizeof part);
  return true;
}

// An address of 4 or 16 bytes, and a port.
void append_endpoint(std::vector<uint8_t>& bytes, const Endpoint& endpoint);
bool take_endpoint(ConstBytes& bytes, Family family, Endpoint& endpoint);

// Each appends one record, without its length.
void encode_record(std::vector<uint8_t>& bytes, const FlowInfo& flow);
void encode_record(std::vector<uint8_t>& bytes, const BlockInfo& block);

// Nothing if the length or a field is impossible.
std::optional<Record> decode_record(ConstBytes record, uint32_t version = kVersion);

}  // namespace cuckoowall::state_format
