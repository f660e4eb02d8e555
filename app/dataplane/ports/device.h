#pragma once

#include <cstdint>
#include <string>

#include "core/net/side.h"

namespace cuckoowall {

// A side's `device` setting, taken apart.
struct Device {
  enum class Kind : uint8_t { pci, tap, af_xdp, af_packet, vdev };

  // Throws an Error if the text is none of these.
  static Device parse(const std::string& text, PortId port);

  // Whether it attaches to an interface that the kernel drives, and that the user sets up.
  bool borrows_interface() const { return kind == Kind::af_xdp || kind == Kind::af_packet; }

  // Also where a vdev string names that driver.
  bool uses_xdp() const { return name.starts_with("net_af_xdp"); }

  std::string text;
  PortId port = kInsidePort;
  Kind kind = Kind::vdev;
  std::string name;       // DPDK's name for it
  std::string interface;  // the kernel's, for tap, af_xdp and af_packet
};

// Throws an Error if both are one device, or one interface.
void require_different(const PerPort<Device>& devices);

// The bytes that each packet buffer must hold so that a frame fits one. Throws an Error if af_xdp
// cannot have so many.
uint16_t frame_room_for(const PerPort<Device>& devices, uint32_t mtu);

// The argument that makes EAL open the device. XDP takes only the frames of queues that have a
// socket, so af_xdp needs one for each of the interface's `channels`.
std::string eal_argument_for(const Device& device, uint32_t channels, uint16_t frame_room);

}  // namespace cuckoowall
