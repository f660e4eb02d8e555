#pragma once

// The parts of capture files: Ethernet, little-endian, with times in nanoseconds. Each function
// appends to `out`, which leaves writing, and noticing a full disk, to the caller.

#include <cstdint>
#include <string>
#include <string_view>

#include "app/tools/capture/format.h"

namespace cuckoowall {

inline constexpr size_t kPcapRecordHeaderSize = 16;

void append_pcap_header(std::string& out);
void append_pcap_record(std::string& out, Timestamp time, ConstBytes bytes, uint32_t wire_length);

// Interfaces are numbered from 0, in the order they are appended.
void append_pcapng_header(std::string& out);
void append_pcapng_interface(std::string& out, std::string_view name);
void append_pcapng_packet(std::string& out, uint32_t interface, const CapturedFrame& frame,
                          std::string_view comment);

}  // namespace cuckoowall
