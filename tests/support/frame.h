#pragma once

// Frames for tests. Checksums are computed here from scratch, apart from the product's code.

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "core/net/parser.h"

namespace cuckoowall::test {

// "10.0.0.2", "10.0.0.2:5000", "fd00::2" or "[fd00::2]:5000".
Endpoint endpoint(std::string_view text);

class Frame {
 public:
  Frame() = default;
  explicit Frame(std::vector<uint8_t> bytes) : bytes_(std::move(bytes)), wire_(bytes_.size()) {}

  // Each of these gives a changed copy, with its lengths and checksums right.
  Frame seq(uint32_t number) const;
  Frame ack(uint32_t number) const;
  Frame window(uint16_t size) const;
  Frame options(const std::vector<uint8_t>& tcp_options) const;  // a multiple of four bytes
  Frame scale(uint8_t shift) const { return options({1, 3, 3, shift}); }
  Frame data(size_t size) const;  // appended
  Frame ttl(uint8_t hops) const;
  Frame id(uint16_t identifier) const;
  Frame dont_fragment() const;
  Frame ip_options(const std::vector<uint8_t>& options) const;
  // An IPv6 extension header, whose first byte is filled in.
  Frame extension(Protocol kind, std::vector<uint8_t> header) const;
  Frame vlan(uint16_t id, Be16 type = ether_type::kVlan) const;

  // These leave the rest as it is.
  Frame flip(size_t offset, uint8_t bits = 0xff) const;
  Frame cut(size_t size) const;  // as a snap length does

  // The fragment with these bytes of the IP payload, and the whole datagram in pieces of `size`.
  Frame fragment(size_t offset, size_t size) const;
  std::vector<Frame> fragments(size_t size) const;

  std::vector<uint8_t>& bytes() { return bytes_; }
  const std::vector<uint8_t>& bytes() const { return bytes_; }
  uint32_t wire_length() const { return wire_; }
  View view() const;
  Frame quote() const;  // of an ICMP error
  std::vector<uint8_t> ip_payload() const;

  // "address:port", or the address alone if the packet has no ports.
  std::string source() const;
  std::string destination() const;

  // The IP and transport checksums, and those of a quote as far as it is whole.
  bool checksums_are_right() const;

  bool operator==(const Frame&) const = default;

 private:
  friend Frame ip(std::string_view, std::string_view, Protocol, const std::vector<uint8_t>&);

  Frame edited(auto&& edit) const;
  Frame spliced(const uint8_t* at, const std::vector<uint8_t>& extra, auto&& edit) const;
  void seal();

  std::vector<uint8_t> bytes_;
  uint32_t wire_ = 0;
};

inline constexpr Mac kSenderMac{2, 0, 0, 0, 0, 1};
inline constexpr Mac kReceiverMac{2, 0, 0, 0, 0, 2};

Frame ip(std::string_view source, std::string_view destination, Protocol protocol,
         const std::vector<uint8_t>& payload = {1, 2, 3, 4, 5, 6, 7, 8});
Frame udp(std::string_view source, std::string_view destination);
Frame tcp(std::string_view source, std::string_view destination, uint8_t flags = tcp_flag::kSyn);
Frame icmp(std::string_view source, std::string_view destination, uint8_t type, uint16_t id = 0);

// The requester's port is the identifier.
Frame ping(std::string_view source, std::string_view destination);
Frame pong(std::string_view source, std::string_view destination);

// An error from `source` to the sender of `offender`, which quotes `quoted` bytes after its IP
// header. The default is "time exceeded".
struct ErrorShape {
  uint8_t type = 0;
  uint8_t code = 0;
  uint16_t mtu = 0;
  size_t quoted = 512;
};
Frame icmp_error(std::string_view source, const Frame& offender, ErrorShape shape = {});

Frame arp_request(std::string_view sender, std::string_view target);

// The datagram that these fragments, in any order, make up.
Frame reassemble(std::vector<Frame> fragments);

}  // namespace cuckoowall::test
