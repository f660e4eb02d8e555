#include "app/dataplane/host/preflight.h"

#include <gmock/gmock.h>
#include <linux/capability.h>

#include <cstdio>
#include <initializer_list>

#include "app/dataplane/ports/footprint.h"
#include "tests/app/dataplane/host/made_up_machine.h"

namespace cuckoowall {
namespace {

using testing::AllOf;
using testing::ElementsAre;
using testing::EndsWith;
using testing::Field;
using testing::HasSubstr;
using testing::IsEmpty;

constexpr const char* kNic = "0000:3b:00.0";
constexpr const char* kTwin = "0000:3b:00.1";
constexpr uint32_t kUser = 1000;
constexpr uint32_t kSata = 0x010601;
constexpr uint64_t kTwoMegabytes = 2 << 20;

template <class Commands>
auto is_finding(Finding::Severity severity, const std::string& words, const Commands& commands) {
  return AllOf(Field(&Finding::severity, severity), Field(&Finding::text, HasSubstr(words)),
               Field(&Finding::commands, commands));
}

// An error with these words, and just these commands.
template <class... Commands>
auto error(const std::string& words, const Commands&... commands) {
  return is_finding(Finding::Severity::error, words, ElementsAre(commands...));
}

template <class... Commands>
auto warning(const std::string& words, const Commands&... commands) {
  return is_finding(Finding::Severity::warning, words, ElementsAre(commands...));
}

// An error whose commands move a NIC from its present driver to this one.
auto rebinding(const std::string& words, const std::string& address, const std::string& driver) {
  const std::string folder = "/sys/bus/pci/devices/" + address;
  return error(words, "modprobe " + driver, "echo " + driver + " > " + folder + "/driver_override",
               "echo " + address + " > " + folder + "/driver/unbind",
               "echo " + address + " > /sys/bus/pci/drivers_probe");
}

}  // namespace

void PrintTo(const Finding& finding, std::ostream* out) { *out << '\n' << to_string(finding); }

namespace {

// The machine starts ready for kNic.
class Preflight : public testing::Test {
 protected:
  Preflight() { machine_.plug(kNic, {.group = "7"}); }

  std::vector<Finding> findings(std::initializer_list<std::string> devices = {kNic}) {
    needs_.ports.clear();
    for (const std::string& text : devices) {
      const std::string name = fmt::format("port{}", needs_.ports.size());
      const Device device = Device::parse(text, "[" + name + "]", name);
      needs_.ports.push_back(
          {.device = device, .mtu = mtu_, .numa_node = numa_node_of(device, root_.path())});
    }
    return examine(machine_, needs_);
  }

  // What the last devices need, with the workers on `[system] cores`.
  uint64_t pages_needed_on(int node) {
    return footprint_of(needs_.system, needs_.ports, machine_.locate(needs_.system.cores))
               .hugepage_bytes.at(node) /
           kTwoMegabytes;
  }

  void route_ipv4(std::string_view interface, std::string_view mask = "00000000") {
    machine_.write("/proc/net/route",
                   fmt::format("Iface\tDestination\tGateway\tFlags\tRefCnt\tUse\tMetric\tMask\n"
                               "{}\t00000000\t010200C0\t0003\t0\t0\t0\t{}\t0\t0\t0\n",
                               interface, mask));
  }

  void route_ipv6(std::string_view interface, std::string_view flags = "00000003") {
    machine_.write("/proc/net/ipv6_route",
                   fmt::format("{0:032} 00 {0:032} 00 {0:032} 00000400 00000001 00000000 {1} {2}\n",
                               0, flags, interface));
  }

  TemporaryFolder root_;
  MadeUpMachine machine_{root_};
  HostNeeds needs_{.rules = "my rules.ini"};
  uint32_t mtu_ = 1500;
};

TEST_F(Preflight, FindsNothingOnAReadyHost) {
  machine_.plug(kTwin, {.group = "7"});
  EXPECT_THAT(findings({kNic, "3b:00.1", "tap:lan", "net_null0"}), IsEmpty());
}

TEST_F(Preflight, ReportsEveryFindingOfEveryDevice) {
  machine_.plug(kNic, {.driver = "ixgbe", .group = "7"});
  machine_.reserve(0, 2048, 0, 0);
  needs_.system.cores = {1, 9};
  EXPECT_THAT(findings({kNic, "0000:3c:00.0", "af_packet:eth9"}),
              ElementsAre(rebinding("[port0] device = 0000:3b:00.0: it is bound to ixgbe", kNic,
                                    "vfio-pci"),
                          error("[port1] device = 0000:3c:00.0: there is no such PCI device"),
                          error("[port2] device = af_packet:eth9: there is no such interface"),
                          error("CPU 9 is not there"), error("huge pages", testing::_)));
}

TEST_F(Preflight, ListsTheNicsInsteadOfAdvisingToBindADisk) {
  machine_.plug("0000:00:1f.2", {.driver = "ahci", .group = "3", .class_code = kSata});
  machine_.plug(kTwin, {.driver = "ixgbe", .group = "8", .interface = "eth1"});
  EXPECT_THAT(findings({"00:1f.2"}),
              ElementsAre(error("it is a disk controller, not a NIC. This machine's NICs are "
                                "0000:3b:00.0, 0000:3b:00.1 (eth1)")));
}

TEST_F(Preflight, HasNothingToUnbindFromANicWithNoDriver) {
  machine_.plug(kNic, {.driver = "", .group = "7"});
  EXPECT_THAT(findings(), ElementsAre(error("bound to no driver", "modprobe vfio-pci",
                                            EndsWith("driver_override"), EndsWith("probe"))));
}

TEST_F(Preflight, GivesAnotherUserCommandsWithSudoAndTheGroupsFile) {
  machine_.plug(kNic, {.driver = "", .group = "7"});
  machine_.become(kUser, 1U << CAP_IPC_LOCK);
  EXPECT_THAT(findings(),
              ElementsAre(error("bound to no driver", "sudo modprobe vfio-pci", testing::_,
                                "echo 0000:3b:00.0 | sudo tee /sys/bus/pci/drivers_probe",
                                "sudo chown 1000 /dev/vfio/7")));
}

TEST_F(Preflight, NeedsTheGroupsFileAndSaysSoOnceForTwoNics) {
  machine_.plug(kTwin, {.group = "7"});
  machine_.become(kUser, 1U << CAP_IPC_LOCK);
  machine_.locked = {"/dev/vfio/7"};
  EXPECT_THAT(findings({kNic, kTwin}),
              ElementsAre(error("no permission to open", "sudo chown 1000 /dev/vfio/7")));
  machine_.remove("/dev/vfio/7");
  EXPECT_THAT(findings(), ElementsAre(error("there is no /dev/vfio/7")));
}

TEST_F(Preflight, AdvisesUioWhereThereIsNoIommu) {
  machine_.plug(kNic, {.driver = "ixgbe"});
  EXPECT_THAT(findings(), ElementsAre(rebinding("intel_iommu=on", kNic, "uio_pci_generic")));
  machine_.plug(kNic, {.driver = "uio_pci_generic"});
  EXPECT_THAT(findings(), IsEmpty());
  machine_.become(kUser, 0);  // and no locked memory is asked for
  EXPECT_THAT(findings(), ElementsAre(error("without an IOMMU; run as root")));
}

TEST_F(Preflight, DoesNotAdviseUioUnderLockdown) {
  machine_.plug(kNic, {.driver = "ixgbe", .interface = "eth0"});
  machine_.write("/sys/kernel/security/lockdown", "none [integrity] confidentiality\n");
  EXPECT_THAT(findings(), ElementsAre(error("or set device = af_xdp:eth0")));
  machine_.write("/sys/kernel/security/lockdown", "[none] integrity confidentiality\n");
  EXPECT_THAT(findings(), ElementsAre(rebinding("no IOMMU", kNic, "uio_pci_generic")));
}

TEST_F(Preflight, AcceptsVfiosNoIommuModeWhereTheKernelHasIt) {
  machine_.write("/sys/module/vfio/parameters/enable_unsafe_noiommu_mode", "Y\n");
  machine_.plug(kNic, {.driver = "ixgbe"});
  EXPECT_THAT(findings(), ElementsAre(rebinding("bound to ixgbe", kNic, "vfio-pci")));
  machine_.plug(kNic, {.group = "0"});
  machine_.write("/sys/kernel/iommu_groups/0/name", "vfio-noiommu\n");
  machine_.remove("/dev/vfio/0");
  machine_.write("/dev/vfio/noiommu-0", "");
  EXPECT_THAT(findings(), IsEmpty());
}

TEST_F(Preflight, AcceptsUioBehindAnIommuOnlyInPassThrough) {
  machine_.plug(kNic, {.driver = "igb_uio", .group = "7"});
  machine_.write("/sys/kernel/iommu_groups/7/type", "identity\n");
  EXPECT_THAT(findings(), IsEmpty());
  machine_.write("/sys/kernel/iommu_groups/7/type", "DMA-FQ\n");
  EXPECT_THAT(findings(), ElementsAre(rebinding("the IOMMU blocks", kNic, "vfio-pci")));
}

TEST_F(Preflight, AdvisesBindingAnotherNicOfTheGroupAndWarnsOfItsRoute) {
  machine_.plug(kTwin, {.driver = "ixgbe", .group = "7", .interface = "eth1"});
  route_ipv4("eth1");
  EXPECT_THAT(findings(),
              ElementsAre(warning("eth1 carries this machine's default route"),
                          rebinding("also has the NIC 0000:3b:00.1 (eth1)", kTwin, "vfio-pci")));
}

TEST_F(Preflight, AdvisesNoBindingAtAllInAGroupWithADisk) {
  machine_.plug(kNic, {.driver = "ixgbe", .group = "7", .interface = "eth0"});
  machine_.plug(kTwin, {.driver = "ixgbe", .group = "7"});
  machine_.plug("0000:3b:00.2", {.driver = "ahci", .group = "7", .class_code = kSata});
  EXPECT_THAT(findings(), ElementsAre(error("also has 0000:3b:00.2 (a disk controller). Move the "
                                            "NIC to another slot, or set device = af_xdp:eth0")));
}

TEST_F(Preflight, DoesNotMindBridgesAndIdleDevicesInTheGroup) {
  machine_.plug("0000:3a:00.0", {.driver = "pcieport", .group = "7", .class_code = 0x060400});
  machine_.plug(kTwin, {.driver = "", .group = "7", .class_code = kSata});
  machine_.plug("0000:3b:00.2", {.driver = "pci-stub", .group = "7", .class_code = kSata});
  EXPECT_THAT(findings(), IsEmpty());
}

TEST_F(Preflight, NamesTheProcessThatHoldsANic) {
  machine_.busy = {"/dev/vfio/7"};
  EXPECT_THAT(findings(), ElementsAre(error("another process is using it",
                                            "find /proc -maxdepth 3 -lname /dev/vfio/7")));
  machine_.start_process(41, "qemu", "qemu.service", "/dev/vfio/70");
  machine_.start_process(42, "dpdk-testpmd", "ssh.service", "/dev/vfio/7");
  EXPECT_THAT(findings(), ElementsAre(error("process 42 (dpdk-testpmd) is using it", "kill 42")));
  machine_.start_process(42, "vpp", "vpp.service", "/dev/vfio/7");
  EXPECT_THAT(findings(), ElementsAre(error("process 42", "systemctl stop vpp.service")));
}

TEST_F(Preflight, NamesTheProcessThatHoldsANicThroughUio) {
  machine_.plug(kNic, {.driver = "uio_pci_generic"});
  machine_.write("/sys/bus/pci/devices/0000:3b:00.0/uio/uio3/name", "");
  machine_.write("/dev/uio3", "");
  machine_.start_process(42, "cuckoowall", "session-1.scope", "/dev/uio3");
  EXPECT_THAT(findings(), ElementsAre(error("process 42 (cuckoowall)", "kill 42")));
}

TEST_F(Preflight, WarnsOfADefaultRouteOfEitherVersionAndNoOther) {
  machine_.plug(kNic, {.driver = "ixgbe", .group = "7", .interface = "eth0"});
  const auto binding = rebinding("bound to ixgbe", kNic, "vfio-pci");
  const auto route = warning("eth0 carries this machine's default route. ");
  route_ipv4("eth0");
  EXPECT_THAT(findings(), ElementsAre(route, binding));
  route_ipv4("eth0", "000000FF");
  route_ipv6("eth0", "00200200");  // unreachable
  EXPECT_THAT(findings(), ElementsAre(binding));
  route_ipv4("eth1");
  EXPECT_THAT(findings(), ElementsAre(binding));
  route_ipv6("eth0");
  EXPECT_THAT(findings(), ElementsAre(route, binding));
}

TEST_F(Preflight, FollowsTheDefaultRouteUpFromAVirtioNicThroughABondAVlanAndABridge) {
  machine_.plug(kNic, {.driver = "virtio-pci", .group = "7"});
  machine_.write("/sys/bus/pci/devices/0000:3b:00.0/virtio2/net/eth0/mtu", "");
  machine_.link("/sys/class/net/eth0/upper_bond0", "../bond0");
  machine_.link("/sys/class/net/bond0/upper_bond0.5", "../bond0.5");
  machine_.link("/sys/class/net/bond0/upper_bond0.9", "../bond0.9");
  machine_.link("/sys/class/net/bond0.5/upper_br0", "../br0");
  route_ipv6("br0");
  EXPECT_THAT(findings(),
              ElementsAre(warning("eth0 carries this machine's default route, through br0"),
                          rebinding("virtio-pci", kNic, "vfio-pci")));
}

TEST_F(Preflight, LeavesANicWithTheKernelIfDpdkHasNoDriverForIt) {
  machine_.plug(kNic, {.driver = "r8169", .group = "7", .vendor = 0x10ec, .id = 0x8168});
  EXPECT_THAT(findings(),
              ElementsAre(error("knows this NIC, 10ec:8168", "apt install librte-meta-net")));
  needs_.eal_arguments = {"-d", "/opt/librte_net_r8169.so"};
  EXPECT_THAT(findings(), ElementsAre(rebinding("r8169", kNic, "vfio-pci")));
}

TEST_F(Preflight, NamesThePackageOfAMissingDpdkLibraryUnlessItIsLinkedIn) {
  machine_.remove(MadeUpMachine::library("net_tap"));
  EXPECT_THAT(findings(), IsEmpty());
  EXPECT_THAT(findings({"tap:a", "tap:b"}),
              ElementsAre(error("librte_net_tap",
                                testing::MatchesRegex("apt install librte-net-tap[2-9][0-9]"))));
  machine_.write("/proc/self/maps", "7f00-7f10 r-xp 0 fe:00 9 /usr/lib/librte_net_tap.so.23.0\n");
  EXPECT_THAT(findings({"tap:a"}), IsEmpty());
}

TEST_F(Preflight, IceNeedsItsFirmwareExceptInSafeMode) {
  machine_.install_driver("net_ice", 0x8086, 0x1592);
  machine_.plug(kNic, {.group = "7", .id = 0x1592});
  machine_.plug(kTwin, {.group = "8", .id = 0x1592});
  machine_.write("/etc/debian_version", "12.11\n");
  EXPECT_THAT(findings({kNic, kTwin}),
              ElementsAre(error("ice.pkg", "apt install firmware-misc-nonfree")));
  machine_.write("/etc/debian_version", "13.1\n");
  EXPECT_THAT(findings(), ElementsAre(error("ice.pkg", "apt install firmware-intel-misc")));
  EXPECT_THAT(findings({"3b:00.0,safe-mode-support=1"}), IsEmpty());
  machine_.write("/lib/firmware/updates/intel/ice/ddp/ice.pkg.xz", "");
  EXPECT_THAT(findings(), IsEmpty());
}

TEST_F(Preflight, AMellanoxNicStaysWithItsKernelDriver) {
  machine_.install_driver("net_mlx5", 0x15b3, 0x1017);
  machine_.plug(kNic, {.group = "7", .vendor = 0x15b3, .id = 0x1017});
  EXPECT_THAT(findings(), ElementsAre(rebinding("bound to vfio-pci", kNic, "mlx5_core")));
  machine_.plug(kNic, {.driver = "mlx5_core", .vendor = 0x15b3, .id = 0x1017});
  EXPECT_THAT(findings(), ElementsAre(warning("no RDMA device", "modprobe -a ib_uverbs mlx5_ib")));
  machine_.write("/sys/bus/pci/devices/0000:3b:00.0/infiniband_verbs/uverbs0/dev", "");
  EXPECT_THAT(findings(), IsEmpty());
}

TEST_F(Preflight, AHyperVNicNeedsItsOwnUioDriverAndNoOtherVmbusDeviceGetsIt) {
  const std::string uuid = "000d3a00-0000-4000-8000-000000000001";
  const std::string folder = "/sys/bus/vmbus/devices/" + uuid;
  for (const char* name : {"bus_vmbus", "net_netvsc"}) {
    machine_.write(MadeUpMachine::library(name), "");
  }
  machine_.write(folder + "/class_id", "{ba6163d9-04a1-4d29-b605-72e2ffb1dc7f}\n");  // a disk
  EXPECT_THAT(findings({uuid}), ElementsAre(error("no such Hyper-V NIC")));
  machine_.write(folder + "/class_id", "{f8615163-df3e-46c5-913f-f2d2f965ed0e}\n");
  machine_.link(folder + "/driver", "../hv_netvsc");
  EXPECT_THAT(findings({uuid}),
              ElementsAre(error("bound to hv_netvsc", "modprobe uio_hv_generic",
                                EndsWith(folder + "/driver_override"), EndsWith("/unbind"),
                                "echo " + uuid + " > /sys/bus/vmbus/drivers_probe")));
  machine_.link(folder + "/driver", "../uio_hv_generic");
  EXPECT_THAT(findings({uuid}), IsEmpty());
}

TEST_F(Preflight, ChecksEachMemberOfABond) {
  machine_.plug(kTwin, {.driver = "ixgbe", .group = "8"});
  EXPECT_THAT(findings({"net_bonding0,mode=1,slave=3b:00.0,slave=3b:00.1,slave=3b:00.2"}),
              ElementsAre(rebinding("member 0000:3b:00.1: it is bound to", kTwin, "vfio-pci"),
                          error("member 0000:3b:00.2: there is no such PCI device")));
}

TEST_F(Preflight, CountsHugePagesOnEachNodeAndAddsJustWhatIsMissing) {
  machine_.plug(kNic, {.group = "7", .numa_node = 1});
  machine_.reserve(1, 2048, 100, 3);
  needs_.system.cores = {5};
  const std::vector<Finding> found = findings();
  const int needed = static_cast<int>(pages_needed_on(1));
  EXPECT_THAT(found, ElementsAre(error("on NUMA node 1, which has 6.0 MiB free",
                                       fmt::format("echo {} > /sys/devices/system/node/node1/"
                                                   "hugepages/hugepages-2048kB/nr_hugepages",
                                                   97 + needed))));
  machine_.reserve(1, 2048, 100, needed - 1);
  EXPECT_THAT(findings(), testing::SizeIs(1));
  machine_.reserve(1, 2048, 100, needed);
  machine_.reserve(0, 2048, 0, 0);
  EXPECT_THAT(findings(), IsEmpty());
}

TEST_F(Preflight, NeedsNoSmallHugePagesWithLargeOnesOrVirtualDevicesOrNoHuge) {
  machine_.reserve(0, 2048, 0, 0);
  EXPECT_THAT(findings({"tap:lan"}), IsEmpty());
  needs_.eal_arguments = {"--no-huge"};
  EXPECT_THAT(findings(), IsEmpty());
  needs_.eal_arguments = {};
  machine_.reserve(0, 1048576, 1, 1);
  EXPECT_THAT(findings(), IsEmpty());
}

TEST_F(Preflight, FindsHugePagesOnAKernelWithoutNuma) {
  machine_.remove("/sys/devices/system/node");
  EXPECT_THAT(findings(), ElementsAre(error("the kernel offers none")));
  machine_.write("/sys/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages", "0\n");
  EXPECT_THAT(findings(), ElementsAre(error("Reserve more", HasSubstr("> /sys/kernel/mm/"))));
}

TEST_F(Preflight, VfioNeedsAMemlockLimitAsLargeAsTheBuffersOrTheCapability) {
  needs_.system.cores = {1};
  machine_.become(kUser, 0);
  const auto too_low = error("memlock limit is", "sudo prlimit --memlock=unlimited --pid $$");
  EXPECT_THAT(findings(), ElementsAre(too_low));
  machine_.limit_memlock(std::to_string(pages_needed_on(0) * kTwoMegabytes));
  EXPECT_THAT(findings(), IsEmpty());
  machine_.limit_memlock("unlimited");
  EXPECT_THAT(findings(), IsEmpty());
  machine_.limit_memlock("65536");
  machine_.become(kUser, 1U << CAP_IPC_LOCK);
  machine_.write("/proc/self/uid_map", "         0          0 4294967295\n");
  EXPECT_THAT(findings(), IsEmpty());
  machine_.write("/proc/self/uid_map", "         0     100000      65536\n");
  EXPECT_THAT(findings(), ElementsAre(too_low));
}

TEST_F(Preflight, NamesCoresThatAreOfflineOrMissingOrFarFromTheNic) {
  machine_.cpus = {0, 1, 5};
  machine_.write("/sys/devices/system/cpu/cpu2/online", "0\n");
  machine_.write("/sys/devices/system/node/node0/cpulist", "0-3\n");
  needs_.system.workers = 3;
  needs_.system.cores = {2, 5, 64};
  EXPECT_THAT(
      findings(),
      ElementsAre(error("CPU 2 is offline", "echo 1 > /sys/devices/system/cpu/cpu2/online"),
                  error("CPU 64 is not there, or not open to this process; choose from 0, 1, 5"),
                  warning("on CPU 5 is not, which slows it; choose [system] cores from 0-3")));
}

TEST_F(Preflight, WarnsIfWorkersOutnumberTheCpus) {
  machine_.cpus = {0, 1};
  needs_.system.workers = 3;
  EXPECT_THAT(findings(), ElementsAre(warning("3 workers will share 2 CPUs")));
}

TEST_F(Preflight, ATapNeedsPermissionAndTheTunDevice) {
  machine_.become(kUser, 1U << CAP_NET_RAW);
  machine_.remove("/dev/net/tun");
  EXPECT_THAT(findings({"tap:lan"}), ElementsAre(error("run as root, or with CAP_NET_ADMIN",
                                                       "sudo cuckoowall run 'my rules.ini'"),
                                                 error("no /dev/net/tun", "sudo modprobe tun")));
  machine_.become(kUser, 1U << CAP_NET_ADMIN);
  machine_.write("/dev/net/tun", "");
  EXPECT_THAT(findings({"tap:lan"}), IsEmpty());
}

TEST_F(Preflight, ChecksAKernelInterfaceAndQuotesItsName) {
  machine_.interfaces["a;$(b)'"] = {.is_ethernet = true, .mtu = 1500, .merges_frames = true};
  machine_.interfaces["tun0"] = {.mtu = 9000};
  mtu_ = 2000;
  EXPECT_THAT(findings({"af_packet:a;$(b)'", "af_packet:tun0"}),
              ElementsAre(error("its MTU is 1500", R"(ip link set dev 'a;$(b)'\''' mtu 2000)"),
                          warning("merges frames", R"(ethtool -K 'a;$(b)'\''' gro off lro off)"),
                          error("not an Ethernet interface")));
}

TEST_F(Preflight, WarnsThatLinuxReadsAnAfPacketDevicePastTheLocalRules) {
  machine_.interfaces["eth0"] = {.is_ethernet = true, .mtu = 1500};
  for (const char* file :
       {"ipv4/conf/all/rp_filter", "ipv4/conf/eth0/rp_filter", "ipv6/conf/eth0/disable_ipv6"}) {
    machine_.write(std::string("/proc/sys/net/") + file, "0\n");
  }
  EXPECT_THAT(findings({"af_packet:eth0"}), IsEmpty());
  needs_.has_taps = true;
  const std::string ipv4 = "echo 1 > /proc/sys/net/ipv4/conf/eth0/rp_filter";
  const std::string ipv6 = "echo 1 > /proc/sys/net/ipv6/conf/eth0/disable_ipv6";
  EXPECT_THAT(findings({"af_packet:eth0"}), ElementsAre(warning("local rules", ipv4, ipv6)));
  machine_.write("/proc/sys/net/ipv4/conf/all/rp_filter", "2\n");
  EXPECT_THAT(findings({"af_packet:eth0"}), ElementsAre(warning("local rules", ipv6)));
  machine_.write("/proc/sys/net/ipv6/conf/eth0/disable_ipv6", "1\n");
  EXPECT_THAT(findings({"af_packet:eth0"}), IsEmpty());
}

TEST_F(Preflight, AfXdpTakesTheDefaultRouteAndNeedsBpfAndLockedMemory) {
  machine_.interfaces["eth0"] = {.is_ethernet = true, .mtu = 9000};
  route_ipv4("eth0");
  machine_.become(0, 1U << CAP_NET_ADMIN | 1U << CAP_NET_RAW);
  EXPECT_THAT(findings({"af_packet:eth0"}), IsEmpty());
  EXPECT_THAT(findings({"af_xdp:eth0"}),
              ElementsAre(error("or with CAP_BPF"), warning("default route"),
                          error("af_xdp needs more than", testing::_)));
  machine_.become(0, 1U << CAP_NET_ADMIN | 1U << CAP_NET_RAW | 1U << CAP_SYS_ADMIN);
  mtu_ = 9000;
  EXPECT_THAT(findings({"af_xdp:eth0"}),
              ElementsAre(warning("default route"), error("fit a page")));
}

TEST_F(Preflight, NeedsFoldersToWriteInAndNeverGivesAwayOneThatExists) {
  machine_.become(kUser, 1U << CAP_IPC_LOCK);
  machine_.locked = {"/run"};
  needs_.system.state_file = "/run/flows.state";
  needs_.log.file = "/run/utmp";  // which is there, and may be written
  EXPECT_THAT(findings(),
              ElementsAre(error("control_socket = /run/cuckoowall/control.sock: no permission",
                                "sudo install -d -o 1000 /run/cuckoowall"),
                          error("state_file = /run/flows.state: no permission to write in /run")));
}

TEST_F(Preflight, NoticesARunningInstance) {
  machine_.busy = {needs_.system.control_socket};
  EXPECT_THAT(findings(), ElementsAre(error("belongs to a running instance")));
}

TEST(Findings, PrintsCommandsOnLinesOfTheirOwnAndNoControlCharacter) {
  EXPECT_EQ(to_string({Finding::Severity::warning, "a\x1b[2J", {"b", "c"}}),
            "cuckoowall: warning: a\\x1b[2J:\n    b\n    c");
}

TEST(Findings, AShellReadsEachWordBackAsItWas) {
  for (const std::string word :
       {"plain", "", "a b", "$HOME`id`", "it's", "*?[a]{b,c}", "~", "#!;&|<>", "back\\slash\"",
        "line\nbreak'\x1b", "caf\xc3\xa9", "\xff"}) {
    const TemporaryFolder folder;
    const std::string quoted = shell_word(word);
    folder.write("script", fmt::format("printf '<%s>' {} > \"$0.out\"", quoted));
    // NOLINTNEXTLINE(bugprone-command-processor): the shell is what is tested
    ASSERT_EQ(std::system(("bash " + (folder / "script").native()).c_str()), 0);
    EXPECT_EQ(folder.read("script.out"), '<' + word + '>');
    EXPECT_EQ(quoted.find_first_of("\n\x1b\xff"), std::string::npos);
  }
}

}  // namespace
}  // namespace cuckoowall
