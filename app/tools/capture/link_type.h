#pragma once

#include <cstdint>
#include <vector>

#include "app/tools/capture/format.h"

namespace cuckoowall {

// What a capture's frames start with (tcpdump.org/linktypes.html). Any number can occur.
enum class LinkType : uint16_t {
  bsd_loopback = 0,
  ethernet = 1,
  raw_ip_native = 12,  // DLT_RAW's own numbers, which some programs wrote in place of 101
  raw_ip_openbsd = 14,
  raw_ip = 101,
  openbsd_loopback = 108,
  linux_cooked = 113,
  raw_ipv4 = 228,
  raw_ipv6 = 229,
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

}  // namespace cuckoowall
