#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "core/net/side.h"

namespace cuckoowall {

// A side's `device` setting, taken apart.
struct Device {
  enum class Kind : uint8_t { pci, tap, af_xdp, af_packet, vdev };

  // Throws an Error if the text is none of these.
  static Device parse(const std::string& text, Side side);

  // Whether it attaches to an interface that the kernel drives, and that the user sets up.
  bool borrows_interface() const { return kind == Kind::af_xdp || kind == Kind::af_packet; }

  std::string text;
  Side side = Side::inside;
  Kind kind = Kind::vdev;
  std::string name;       // DPDK's name for it
  std::string interface;  // the kernel's, for tap, af_xdp and af_packet
};

// The bytes that each packet buffer must hold so that a frame fits one.
uint16_t frame_room_for(const PerSide<Device>& devices, uint32_t mtu);

// The arguments that make EAL open the device. `queues` counts for af_xdp and af_packet, which
// fix them this early.
std::vector<std::string> eal_arguments_for(const Device& device, uint32_t queues,
                                           uint16_t frame_room);

}  // namespace cuckoowall
