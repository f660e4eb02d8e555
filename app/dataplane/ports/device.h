#pragma once

// A device before DPDK opens it: what its setting means, and whether it can work on this machine.

#include <cstdint>
#include <filesystem>
#include <optional>
#include <string>

#include "app/support/file.h"
#include "core/net/side.h"

namespace cuckoowall {

// A port's `device` setting, parsed.
struct Device {
  enum class Kind : uint8_t { pci, tap, af_xdp, af_packet, vdev };

  // Throws an Error if the text is none of these.
  static Device parse(const std::string& text, PortId port);

  // Whether it attaches to an interface that the kernel drives, and that the user sets up.
  bool uses_kernel_interface() const { return kind == Kind::af_xdp || kind == Kind::af_packet; }

  // True for af_xdp:NAME, and for a vdev string that names that driver.
  bool uses_xdp() const { return name.starts_with("net_af_xdp"); }

  std::string text;
  PortId port = kInsidePort;
  Kind kind = Kind::vdev;
  std::string name;       // DPDK's name for it
  std::string interface;  // the kernel's, for tap, af_xdp and af_packet, however written
};

// Throws an Error if both are one device, or one interface.
void require_different(const PerPort<Device>& devices);

// The bytes that each packet buffer must hold so that a frame fits one. Throws an Error if af_xdp
// cannot have so many.
uint16_t frame_room_for(const PerPort<Device>& devices, uint32_t mtu);

// The argument that makes EAL open the device. XDP takes only the frames of queues that have a
// socket, so af_xdp needs one for each of the interface's `channels`.
std::string eal_argument_for(const Device& device, uint32_t channels, uint16_t frame_room);

// What the kernel says of one of its network interfaces.
struct KernelInterface {
  // Nothing if this network namespace has none of that name.
  static std::optional<KernelInterface> find(const std::string& name);

  int index = 0;
  bool is_ethernet = false;
  bool has_carrier = false;
  uint32_t mtu = 0;
  uint32_t channels = 1;       // pairs of RX and TX queues
  bool merges_frames = false;  // GRO or LRO is on
};

// af_xdp and af_packet attach to an interface once. If that is deleted, or moved to another network
// namespace, they stay detached even from a new one of the same name. This notices when that has
// happened. The index alone would not tell, since the new interface may get the old one's.
class InterfaceWatch {
 public:
  // Watches the interface that has this name now. Throws an Error.
  explicit InterfaceWatch(const std::string& name);

  // Whether `present`, which has that name now, is still the same interface.
  bool is_original(const KernelInterface& present);

 private:
  File netlink_;
  int index_;  // 0 once it has been deleted
};

// Throws an Error, with the cause and the fix, if the device cannot work here with that MTU. Call
// it before DPDK starts, which would only say that the device is missing. `root` is where /sys,
// /proc and /dev are found.
void check_device(const Device& device, uint32_t mtu, const std::filesystem::path& root = "/");

// The NUMA node of a PCI device, or -1.
int numa_node_of(const Device& device, const std::filesystem::path& root = "/");

}  // namespace cuckoowall
