#include "app/ports/device.h"

#include <gmock/gmock.h>

#include "tests/app/ports/failure.h"

namespace cuckoowall {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;

std::vector<std::string> arguments_of(const std::string& text) {
  return eal_arguments_for(Device::parse(text, Side::outside), 2, 2048);
}

TEST(Device, BecomesEalArguments) {
  EXPECT_THAT(arguments_of("0000:3b:00.0"), ElementsAre("--allow=0000:3b:00.0"));
  EXPECT_THAT(arguments_of("tap:wan"), ElementsAre("--vdev=net_tap_outside,iface=wan"));
  EXPECT_THAT(arguments_of("af_xdp:eth1"),
              ElementsAre("--vdev=net_af_xdp_outside,iface=eth1,queue_count=2"));
  EXPECT_THAT(arguments_of("af_packet:eth1"), ElementsAre(HasSubstr("iface=eth1,qpairs=2,")));
  EXPECT_THAT(arguments_of("net_pcap0,rx_pcap=a"), ElementsAre("--vdev=net_pcap0,rx_pcap=a"));
}

TEST(Device, HasTheNameThatDpdkWillGiveIt) {
  EXPECT_EQ(Device::parse("3B:00.0,rxq_cqe_comp_en=0", Side::inside).name, "0000:3b:00.0");
  EXPECT_EQ(Device::parse("net_pcap0,rx_pcap=a", Side::inside).name, "net_pcap0");
}

TEST(Device, RefusesWhatIsNoDevice) {
  EXPECT_THAT(failure_of([] { arguments_of("eth0"); }), HasSubstr("did you mean af_xdp:eth0?"));
  for (const char* text :
       {"tap:", "tap:a,remote=eth0", "af_xdp:sixteen-letters-x", "tun:a", "3b:00"}) {
    EXPECT_THAT(failure_of([&] { arguments_of(text); }), HasSubstr(text));
  }
}

TEST(Device, EveryFrameFitsOneBuffer) {
  const PerSide<Device> nics{
      {Device::parse("3b:00.0", Side::inside), Device::parse("3b:00.1", Side::outside)}};
  EXPECT_EQ(frame_room_for(nics, 1500), 2048);
  for (uint32_t mtu = 68; mtu <= 9216; ++mtu) ASSERT_GE(frame_room_for(nics, mtu), mtu + 26);
}

}  // namespace
}  // namespace cuckoowall
