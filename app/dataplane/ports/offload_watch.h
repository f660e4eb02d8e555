#pragma once

#include <atomic>
#include <cstdint>
#include <optional>
#include <string>

#include "core/net/bytes.h"

namespace cuckoowall {

// Over veth, a host leaves checksums and segmentation to hardware that is not there, and then
// ping works but TCP does not. The sender's settings cannot be read from here, so this looks for
// the signs in its frames.
class OffloadWatch {
 public:
  explicit OffloadWatch(uint32_t mtu) : mtu_(mtu) {}

  // Any worker may call it.
  void inspect(Bytes frame);

  // What to tell the user, once for each thing found. One thread at a time calls it.
  std::optional<std::string> take_advice();

 private:
  enum Sign : uint8_t { unfinished_checksum = 1, merged_segments = 2 };

  void note(Sign sign);

  uint32_t mtu_;
  std::atomic<uint8_t> seen_ = 0;
  uint8_t reported_ = 0;
};

}  // namespace cuckoowall
