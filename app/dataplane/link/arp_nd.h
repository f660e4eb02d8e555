#pragma once

// Reads and writes ARP and neighbour discovery (ND) messages. It keeps no state. `solicitation` and
// `announcement` exist for both IP versions, so that their callers are written once.

#include <algorithm>
#include <array>
#include <optional>

#include "app/dataplane/link/interface.h"
#include "core/net/parser.h"

namespace cuckoowall {

// A short frame that the link layer makes.
class ControlFrame {
 public:
  ControlFrame(const Interface& from, const Mac& to, Be16 type) : length_(from.header_size()) {
    write_header(data_.data(), from, to);
    store(end() - sizeof type, type);
  }

  template <class Part>
  Part& append(const Part& part) {
    length_ += sizeof part;
    return header_at<Part>(end() - sizeof part) = part;
  }

  uint8_t* end() { return data_.data() + length_; }

  ConstBytes bytes() const { return {data_.data(), std::max(length_, kShortestFrame)}; }

 private:
  static constexpr uint32_t kShortestFrame = 60;

  std::array<uint8_t, 96> data_{};  // the longest is a listener report with a VLAN tag
  uint32_t length_;
};

// ARP for IPv4 over Ethernet (RFC 826).

inline constexpr Be16 kArpRequest = Be16::of(1);
inline constexpr Be16 kArpReply = Be16::of(2);

bool is_valid(const ArpPacket& arp);

ControlFrame solicitation(const Interface& from, Ipv4 neighbour);
ControlFrame announcement(const Interface& from, Ipv4 own);
ControlFrame reply_to(const ArpPacket& request, const Interface& from);

// IPv6 neighbour discovery (RFC 4861), and the multicast listener reports that it needs on a
// switch with MLD snooping (RFC 3810).

// A neighbour solicitation or advertisement.
struct NdMessage {
  Ipv6 target{};
  std::optional<Mac> mac;  // the sender's in a solicitation, the target's in an advertisement
  bool overrides = false;
};

// Nothing if it fails the checks of RFC 4861 section 7.1. The caller verifies the checksum.
std::optional<NdMessage> read_nd(const View& view);

ControlFrame solicitation(const Interface& from, const Ipv6& neighbour);
ControlFrame announcement(const Interface& from, const Ipv6& own);
ControlFrame advertisement(const Interface& from, const Ipv6& own, const Ipv6& asker,
                           const Mac& to);

// Joins the multicast group that solicitations for `own` are sent to.
ControlFrame listener_report(const Interface& from, const Ipv6& own);

}  // namespace cuckoowall
