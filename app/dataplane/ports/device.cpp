#include "app/dataplane/ports/device.h"

#include <fmt/core.h>
#include <net/if.h>
#include <rte_mbuf_core.h>
#include <rte_pci.h>

#include <algorithm>
#include <array>
#include <numeric>
#include <string_view>

#include "app/support/error.h"

namespace cuckoowall {
namespace {

struct Scheme {
  std::string_view name;
  Device::Kind kind;
};

constexpr std::array kSchemes{Scheme{"tap", Device::Kind::tap},
                              Scheme{"af_xdp", Device::Kind::af_xdp},
                              Scheme{"af_packet", Device::Kind::af_packet}};

constexpr uint32_t kPageSize = 4096;

// af_xdp gives the kernel the mempool as one array, taking its length to be the number of buffers
// times their size. But DPDK leaves a gap wherever a buffer would straddle two pages, so the last
// ones would lie outside, and reception would stop once they came round. Buffers of exactly one
// page leave no gaps.
constexpr uint16_t kXdpFrameRoom =
    kPageSize - RTE_CACHE_LINE_SIZE - sizeof(rte_mbuf) - RTE_PKTMBUF_HEADROOM;

// The kernel's rules, and nothing that DPDK would take for a further argument.
bool is_interface_name(std::string_view text) {
  return !text.empty() && text.size() < IFNAMSIZ &&
         text.find_first_of("/:,=[]% \t") == std::string_view::npos;
}

}  // namespace

Device Device::parse(const std::string& text, PortId port) {
  const auto refusal = [&](std::string_view why) {
    return Error::bad_input(
        fmt::format("[{}] device = {}: {}", cuckoowall::name(side_of(port)), text, why));
  };
  for (const auto& [scheme, kind] : kSchemes) {
    if (!text.starts_with(std::string(scheme) + ':')) continue;
    const std::string interface = text.substr(scheme.size() + 1);
    if (!is_interface_name(interface)) {
      throw refusal("an interface's name has 1 to 15 characters, none of them a space or /:,=[]%");
    }
    return {text, port, kind, fmt::format("net_{}_{}", scheme, cuckoowall::name(side_of(port))),
            interface};
  }
  const std::string head = text.substr(0, text.find(','));
  if (rte_pci_addr address{}; rte_pci_addr_parse(head.c_str(), &address) == 0) {
    std::array<char, PCI_PRI_STR_SIZE> canonical{};
    rte_pci_device_name(&address, canonical.data(), canonical.size());
    return {text, port, Kind::pci, canonical.data()};
  }
  if (head.starts_with("net_") || head.starts_with("eth_") || head.starts_with("virtio_user")) {
    return {text, port, Kind::vdev, head};
  }
  throw refusal(fmt::format(
      "expected a PCI address, tap:NAME, af_xdp:NAME, af_packet:NAME or a DPDK vdev string{}",
      is_interface_name(text) ? fmt::format("; did you mean af_xdp:{}?", text) : ""));
}

void require_different(const PerPort<Device>& devices) {
  const auto& [inside, outside] = devices.values;
  const bool one_interface = !inside.interface.empty() && inside.interface == outside.interface;
  if (one_interface || inside.name == outside.name) {
    throw Error::bad_input(fmt::format("both sides name the device {}; each needs its own",
                                       one_interface ? inside.interface : inside.name));
  }
}

uint16_t frame_room_for(const PerPort<Device>& devices, uint32_t mtu) {
  constexpr uint32_t kOverhead = 160;  // link headers, and what af_packet and XDP put in front
  constexpr uint32_t kGrain = 1024;    // many NICs count buffer sizes in these
  if (std::ranges::any_of(devices.values, &Device::uses_xdp)) {
    if (mtu + kOverhead <= kXdpFrameRoom) return kXdpFrameRoom;
    throw Error::failed(
        fmt::format("mtu = {}: with af_xdp a frame must fit a page, which allows at most {}", mtu,
                    kXdpFrameRoom - kOverhead));
  }
  // The kernel reassembles IPv4 datagrams for af_packet. Those that fit are fragmented again.
  const bool gets_datagrams = std::ranges::all_of(
      devices.values, [](const Device& device) { return device.kind == Device::Kind::af_packet; });
  return std::max((mtu + kOverhead + kGrain - 1) / kGrain, gets_datagrams ? 16U : 2U) * kGrain;
}

std::string eal_argument_for(const Device& device, uint32_t channels, uint16_t frame_room) {
  std::string attached = fmt::format("--vdev={},iface={}", device.name, device.interface);
  switch (device.kind) {
    case Device::Kind::pci: return "--allow=" + device.text;
    case Device::Kind::tap: return attached;
    case Device::Kind::af_xdp: return fmt::format("{},queue_count={}", attached, channels);
    case Device::Kind::af_packet:
      // One queue: with more, the kernel moves a flow between them whenever one fills, and reorders
      // it by hundreds of frames. A block is a whole number of both frames and pages.
      return fmt::format("{},framesz={},blocksz={},framecnt=1024", attached, frame_room,
                         std::lcm(uint32_t{frame_room}, kPageSize));
    case Device::Kind::vdev: break;
  }
  return "--vdev=" + device.text;
}

}  // namespace cuckoowall
