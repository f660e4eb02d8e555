#pragma once

// DPDK mostly says no more than that a device is missing. These checks come first, and say why.

#include <filesystem>

#include "app/dataplane/ports/device.h"

namespace cuckoowall {

// Throws an Error, with the cause and the fix, if the device cannot work here with that MTU.
// `root` is where /sys, /proc and /dev are found.
void check_device(const Device& device, uint32_t mtu, const std::filesystem::path& root = "/");

// The NUMA node of a PCI device, or -1.
int numa_node_of(const Device& device, const std::filesystem::path& root = "/");

}  // namespace cuckoowall
