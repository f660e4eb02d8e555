// Which box of a pair answers ARP for the public addresses that both have.

#include <map>

#include "tests/app/dataplane/link/link_fixture.h"

namespace cuckoowall::test {
namespace {

using namespace std::chrono_literals;
using testing::IsEmpty;

// By the last byte of an address in 203.0.113.0/24.
using Macs = std::map<int, Mac>;

constexpr Mac kVirtualMac{0, 0, 0x5e, 0, 1, 7};
constexpr const char* kStaticOutside = "address = 203.0.113.2/24\nkernel = wan0\n";
constexpr const char* kSync =
    "[sync]\nnode = 1\nlisten = 198.19.0.1:4740\npeers = 198.19.0.2:4740\nkey_file = sync.key\n";

KernelAddress held(InterfaceId interface, std::string_view text, std::optional<Mac> mac = {}) {
  return {interface, {address(text), 24}, mac};
}

// The pool's address, the static's and the forward's are shared. 203.0.113.9 is this box's alone.
Macs shared_at(const Mac& mac) { return {{8, mac}, {9, kOutsideMac}, {30, mac}, {40, mac}}; }

class SharedAddresses : public LinkTest {
 protected:
  void hold(const std::vector<KernelAddress>& virtual_addresses) {
    const Loaded loaded = parse_config(
        "[inside]\naddress = 10.0.0.2/16\n" + inside_ + "[outside]\n" + outside_ + sync_ +
            "[nat]\npool = 203.0.113.8\n"
            "[static s]\nexternal = 203.0.113.30\ninternal = 10.0.0.25\n"
            "[forward f]\nprotocol = tcp\nexternal = 203.0.113.40:80\ninternal = 10.0.0.5:80\n"
            "[pool own]\naddresses = 203.0.113.9\nhosts = 10.0.9.0/24\n" +
            (sync_.empty() ? "" : "nodes = 1\n"),
        "test.ini", Purpose::check);
    if (!loaded.config) throw std::invalid_argument(loaded.errors.front());
    auto plan =
        std::make_unique<LinkPlan>(with_kernel_addresses(*loaded.config, virtual_addresses, {}),
                                   std::array{Attachment{kReceiverMac}, Attachment{kOutsideMac}},
                                   std::set<Address>(), virtual_addresses);
    link_->set_plan(*plan);
    plan_ = std::move(plan);
  }

  Macs answers() {
    for (int host = 1; host < 100; ++host) {
      receive_local(kOutside, arp_request("203.0.113.254", "203.0.113." + std::to_string(host)));
    }
    return senders();
  }

  Macs senders() {
    wait(1ms);
    Macs macs;
    for (const Frame& frame : take_sent()) {
      EXPECT_EQ(ethernet_of(frame).source, kOutsideMac);  // RFC 5798 section 8.1.2
      macs[static_cast<uint8_t>(arp_in(frame).sender.number())] = arp_in(frame).sender_mac;
    }
    return macs;
  }

  Macs announcements() {
    link_->announce({kOutside});
    return senders();
  }

  // What the box adds to a frame that Linux sends.
  Macs beside(const Frame& frame) {
    Packet packet = packet_of(frame, kOutside);
    packet.egress = kOutside;
    packet.next_hop = NextHopId::as_addressed;
    EXPECT_TRUE(link_->try_address(packet));
    return senders();
  }

  std::string inside_ = "kernel = lan0\n";
  std::string outside_ = kStaticOutside;
  std::string sync_ = kSync;
};

TEST_F(SharedAddresses, AStandbyNeitherAnswersForThemNorAnnouncesThem) {
  hold({});
  EXPECT_EQ(answers(), (Macs{{9, kOutsideMac}}));
  EXPECT_EQ(announcements(), (Macs{{9, kOutsideMac}}));
}

TEST_F(SharedAddresses, TheMasterHasThemUntilItStandsDown) {
  hold({held(kOutside, "203.0.113.4")});
  EXPECT_EQ(answers(), shared_at(kOutsideMac));
  EXPECT_EQ(announcements(), shared_at(kOutsideMac));
  hold({});
  EXPECT_EQ(answers(), (Macs{{9, kOutsideMac}}));
}

TEST_F(SharedAddresses, TheyAreAtTheVirtualMacAddressOfTheirLink) {
  hold({held(kInside, "10.0.0.1", kPeerMac), held(kOutside, "203.0.113.4", kVirtualMac)});
  EXPECT_EQ(answers(), shared_at(kVirtualMac));
  EXPECT_EQ(announcements(), shared_at(kVirtualMac));
}

TEST_F(SharedAddresses, BeingMasterOfAnotherLinkIsNotEnough) {
  hold({held(kInside, "10.0.0.1")});
  EXPECT_EQ(answers(), (Macs{{9, kOutsideMac}}));
}

TEST_F(SharedAddresses, ALinkWithoutATapFollowsTheOthers) {
  outside_ = "address = 203.0.113.2/24\n";
  hold({});
  EXPECT_EQ(answers(), (Macs{{2, kOutsideMac}, {9, kOutsideMac}}));
  hold({held(kInside, "10.0.0.1", kVirtualMac)});
  Macs expected = shared_at(kOutsideMac);
  expected[2] = kOutsideMac;
  EXPECT_EQ(answers(), expected);
}

TEST_F(SharedAddresses, LinuxAnswersForOneThatIsTheVirtualAddress) {
  hold({held(kOutside, "203.0.113.8")});
  EXPECT_EQ(answers(), (Macs{{9, kOutsideMac}, {30, kOutsideMac}, {40, kOutsideMac}}));
}

TEST_F(SharedAddresses, TheMasterAnnouncesThemWhereLinuxDecidesTheAddresses) {
  outside_ = "address = kernel\nkernel = wan0\n";
  hold({});
  EXPECT_THAT(announcements(), IsEmpty());
  hold({held(kOutside, "203.0.113.4")});
  EXPECT_EQ(announcements(), shared_at(kOutsideMac));
}

TEST_F(SharedAddresses, TheMasterAnnouncesThemWheneverLinuxAnnounces) {
  hold({held(kOutside, "203.0.113.4")});
  EXPECT_THAT(beside(arp_request("203.0.113.4", "203.0.113.254")), IsEmpty());
  EXPECT_THAT(beside(udp("203.0.113.4:1", "203.0.113.254:1")), IsEmpty());
  EXPECT_EQ(beside(arp_request("203.0.113.4", "203.0.113.4")), shared_at(kOutsideMac));
}

TEST_F(SharedAddresses, ABoxWithoutSyncSharesNone) {
  sync_.clear();
  hold({});
  EXPECT_EQ(answers(), shared_at(kOutsideMac));
  EXPECT_THAT(beside(arp_request("203.0.113.2", "203.0.113.2")), IsEmpty());
}

TEST_F(SharedAddresses, ABoxWithoutATapCannotBeElectedAndAlwaysAnswers) {
  inside_.clear();
  outside_ = "address = 203.0.113.2/24\n";
  hold({});
  Macs expected = shared_at(kOutsideMac);
  expected[2] = kOutsideMac;
  EXPECT_EQ(answers(), expected);
}

}  // namespace
}  // namespace cuckoowall::test
