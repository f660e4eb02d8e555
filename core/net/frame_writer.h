#pragma once

#include "core/net/address.h"
#include "core/net/bytes.h"
#include "core/net/protocol.h"

namespace cuckoowall {

// Writes an IP packet in an Ethernet frame, front to back. The buffer must be large enough.
class FrameWriter {
 public:
  static constexpr uint8_t kHopLimit = 64;

  explicit FrameWriter(Bytes buffer) : buffer_(buffer) {}

  FrameWriter& append_bytes(ConstBytes bytes);

  template <class Header>
  FrameWriter& append(const Header& header) {
    return append_bytes({reinterpret_cast<const uint8_t*>(&header), sizeof header});
  }

  // The EtherType and the IP header, after the MAC addresses and any tags.
  FrameWriter& ip(const Address& source, const Address& destination, Protocol protocol);

  // Fills in the IP and UDP lengths and the checksums, and returns the frame.
  Bytes finish();

 private:
  Bytes buffer_;
  size_t size_ = 0;
  size_t network_ = 0;  // where the IP header starts
  Family family_ = Family::ipv4;
  Protocol protocol_{};
};

}  // namespace cuckoowall
