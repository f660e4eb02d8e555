#pragma once

#include "conntrack/flow.h"
#include "core/net/address.h"

namespace cuckoowall::bench {

// A flow that a benchmark has opened.
struct KnownFlow {
  uint32_t number = 0;
  PerDirection<uint32_t> sent;  // the bytes of TCP data
  WireEndpoint external{};      // zeros until the box has forwarded its first packet
};

// One packet, and what must become of it.
struct Probe {
  static constexpr uint16_t kSmallest = 60;  // 64 bytes on the wire

  KnownFlow* flow = nullptr;  // null: it must be dropped
  Direction direction = Direction::outbound;
  Protocol protocol{};
  uint8_t flags = 0;
  uint16_t data = 0;  // bytes after the transport header, all zero
  uint32_t sequence = 0;
  uint32_t acknowledgement = 0;
  Endpoint inside;  // its two ends, as the inside sees them,
  Endpoint remote;
  Endpoint external;  // and the first as the outside does

  PortId ingress() const { return egress_for(reverse(direction)); }
};

inline constexpr size_t kProbeHeaders = 80;

// Writes the first kProbeHeaders bytes of the frame as it is at one port of the box, and returns
// the frame's length. The bytes after those must be zero.
uint16_t write_probe(const Probe& probe, PortId port, uint8_t* frame);

// The bytes of data that make a frame this long, or as short as it can be.
uint16_t data_for_length(const Probe& probe, uint16_t length);

}  // namespace cuckoowall::bench
