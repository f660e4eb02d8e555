#pragma once

// Turns the frames of any supported link type into Ethernet, which is all that the pipeline reads.

#include <cstdint>

#include "app/tools/capture/format.h"

namespace cuckoowall {

// What a capture's frames start with (tcpdump.org/linktypes.html). Any number can occur.
enum class LinkType : uint16_t {
  bsd_loopback = 0,
  ethernet = 1,
  ppp = 9,
  raw_ip_native = 12,  // DLT_RAW's own numbers, which some programs wrote in place of 101
  raw_ip_openbsd = 14,
  ppp_serial = 50,
  pppoe = 51,  // DLT_PPP_ETHER: it starts at the PPPoE header
  raw_ip = 101,
  cisco_hdlc = 104,
  openbsd_loopback = 108,
  netbsd_hdlc = 112,
  linux_cooked = 113,
  ppp_pppd = 166,  // the direction takes the place of the address byte
  ppp_with_direction = 204,
  cisco_hdlc_with_direction = 205,
  raw_ipv4 = 228,
  raw_ipv6 = 229,
  nflog = 239,
  linux_cooked_v2 = 276,
};

// A frame as it stands in the file.
struct CaptureRecord {
  Timestamp time;
  LinkType link = LinkType::ethernet;
  uint32_t wire_length = 0;
  ConstBytes bytes;
};

// Throws a BadCapture that names the link type, unless `to_ethernet` knows it.
void require_supported(LinkType link);

// Replaces the record's link header by an Ethernet one, making up the addresses that it lacks.
void to_ethernet(const CaptureRecord& record, CapturedFrame& frame);

// Removes the PPPoE and PPP headers from an Ethernet frame that carries IP in a PPPoE session, and
// keeps its addresses and VLAN tags. Any other frame stays as it is.
void strip_pppoe(CapturedFrame& frame);

}  // namespace cuckoowall
