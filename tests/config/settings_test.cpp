#include "config/settings.h"

#include "tests/config/loading.h"

namespace cuckoowall {
namespace {

class EverySetting : public testing::Test {
 protected:
  const Config config_ = valid(every_setting(), {{"blocked.txt", "198.19.0.0/16"}});
};

TEST_F(EverySetting, ReachesTheSystemAndTheSides) {
  EXPECT_EQ(config_.system, (SystemConfig{3,
                                          {4, 5, 2},
                                          2097152,
                                          1000,
                                          false,
                                          "/etc/fw/run #1/control.sock",
                                          "/var/lib/flows.state"}));
  const AddressSet networks = config_.networks;
  EXPECT_EQ(config_[kInside],
            (InterfaceConfig{.name = "inside",
                             .id = kInside,
                             .device = "net_pcap0,iface=eth1",
                             .addresses = {{ip("10.0.0.1"), 24}, {ip("fd00::1"), 64}},
                             .gateway_v4 = ip("10.0.0.254").v4(),
                             .gateway_v6 = ip("fe80::1").v6(),
                             .vlan = 100,
                             .mtu = 9000,
                             .listed = networks,
                             .sources = networks}));
  EXPECT_EQ(config_[kOutside], (InterfaceConfig{.name = "outside",
                                                .id = kOutside,
                                                .device = "0000:3b:00.1",
                                                .addresses = {{ip("203.0.113.2"), 24}},
                                                .gateway_v4 = ip("203.0.113.254").v4(),
                                                .metric = 7,
                                                .vlan = 200,
                                                .mtu = 1492}));
  EXPECT_TRUE(config_.networks.contains(ip("10.255.255.255")));
  EXPECT_FALSE(config_.networks.contains(ip("11.0.0.0")));
  EXPECT_EQ(config_.log,
            (LogConfig{"/etc/fw/events.jsonl", false, Endpoint{ip("127.0.0.1"), 4739}}));
  EXPECT_EQ(config_.metrics, (Endpoint{ip("::1"), 9464}));
}

TEST_F(EverySetting, ReachesTheNat) {
  std::string pool;
  for (const Ipv4 address : config_.nat->pool) pool += to_string(address).substr(9);
  EXPECT_EQ(pool, ".20.21.22.8.9");
  EXPECT_EQ(config_.nat->ports, (PortRange{2000, 2999}));
  EXPECT_TRUE(config_.nat->exempt.contains(ip("192.0.2.9")));
  EXPECT_EQ(config_.nat->filtering, Filtering::address);
  EXPECT_EQ(config_.nat->max_ports_per_host, 4096U);

  ASSERT_EQ(config_.forwards.size(), 2U);
  EXPECT_EQ(config_.forwards[0].protocol, Protocol::tcp);
  EXPECT_TRUE(config_.forwards[0].syn_proxy);
  const Forward& udp = config_.forwards[1];
  EXPECT_EQ(udp.protocol, Protocol::udp);
  EXPECT_EQ(udp.name, "media");
  EXPECT_EQ(udp.external, ip("203.0.113.8").v4());
  EXPECT_EQ(udp.external_ports, (PortRange{5000, 5009}));
  EXPECT_EQ(udp.internal, ip("10.0.0.5").v4());
  EXPECT_EQ(udp.internal_ports, (PortRange{6000, 6009}));
  EXPECT_EQ(config_.statics.at(0).external, ip("203.0.113.30").v4());
  EXPECT_EQ(config_.statics.at(0).internal, ip("10.0.0.25").v4());
}

TEST_F(EverySetting, ReachesTheFirewall) {
  EXPECT_THAT(config_.firewall.default_action.values,
              ElementsAre(Action::reject, Action::allow, Action::reject, Action::allow));
  EXPECT_EQ(config_.firewall.tcp_midstream, Midstream::yes);
  EXPECT_EQ(config_.firewall.tcp_mss, 1400);
  EXPECT_EQ(config_.firewall.tcp_mtu, 1452);
  EXPECT_EQ(config_.firewall.max_new_flows_per_host, 500U);
  EXPECT_EQ(config_.firewall.max_flows_per_host, 20000U);
  const Timeouts& t = config_.timeouts;
  EXPECT_THAT((std::array{t.tcp_opening.count(), t.tcp_established.count(), t.tcp_closing.count(),
                          t.udp.count(), t.icmp.count(), t.other.count(), t.address_grace.count()}),
              ElementsAre(1, 86400, 120, 4, 5, 6, 7));
}

TEST_F(EverySetting, ReachesTheRules) {
  using Bits = std::bitset<256>;
  const Rule& mail = config_.rules.at(0);
  EXPECT_EQ(mail.name, "No mail, \"please\"");
  EXPECT_EQ(mail.direction, RuleDirection::outbound);
  EXPECT_EQ(mail.protocols, Bits().set(6).set(17));
  EXPECT_TRUE(mail.source.at(0)->contains(ip("10.1.2.3")));
  EXPECT_TRUE(mail.destination.at(0)->contains(ip("198.18.0.6")));
  EXPECT_TRUE(mail.destination.at(1)->contains(ip("198.19.0.1")));
  EXPECT_TRUE(mail.destination.at(1)->contains(ip("2001:db8:bad::1")));
  EXPECT_EQ(mail.source_ports, PortSet({{1024, 65535}}));
  EXPECT_EQ(mail.destination_ports, PortSet({{25, 25}, {135, 139}}));
  EXPECT_EQ(mail.action, Action::reject);
  EXPECT_TRUE(mail.log);

  const Rule& ping = config_.rules.at(1);
  EXPECT_EQ(ping.direction, RuleDirection::inbound);
  EXPECT_EQ(ping.protocols, Bits().set(1).set(58));
  EXPECT_EQ(ping.icmp_types, Bits().set(8).set(13));
  EXPECT_EQ(ping.icmpv6_types, Bits().set(128));
  EXPECT_THAT(ping.source, IsEmpty());
}

TEST_F(EverySetting, IsInATestFile) {
  const std::string files =
      every_setting() + every_routing_setting() + every_carrier_setting() + every_sync_setting();
  for (const Section& section : all_sections()) {
    for (const Setting& setting : section.settings) {
      EXPECT_THAT(files, HasSubstr('\n' + std::string(setting.key) + " = "));
    }
  }
}

TEST_F(EverySetting, ThatIsFixedAtStartNeedsARestart) {
  const Config other =
      valid("[inside]\naddress = 172.16.0.1/12\n[outside]\naddress = 192.0.2.1/24\n[nat]");
  const std::vector<std::string> expected{
      "[system] workers",      "[system] cores",        "[system] max_flows",
      "[system] max_flows_v6", "[system] idle_backoff", "[system] control_socket",
      "[system] state_file",   "[inside] device",       "[inside] mtu",
      "[outside] device",      "[outside] mtu",         "[nat] ports",
      "[metrics] listen"};
  EXPECT_EQ(settings_needing_restart(config_, other), expected);
  EXPECT_THAT(settings_needing_restart(config_, config_), IsEmpty());
}

TEST(Restart, IsNeededToAddOrRemoveNat) {
  const Config plain = valid(with_inside(""));
  const Config nat = valid(with_inside("[nat]\npool = 192.0.2.1"));
  EXPECT_THAT(settings_needing_restart(plain, nat), ElementsAre("[nat]"));
  EXPECT_THAT(settings_needing_restart(nat, plain), ElementsAre("[nat]"));
  EXPECT_THAT(settings_needing_restart(plain, plain), IsEmpty());
}

TEST(Restart, IsNeededToTurnABridgeIntoARouter) {
  const Config bridge = valid(with_inside(""));
  const Config router = valid("[inside]\naddress = 10.0.0.1/8\n[outside]\naddress = 192.0.2.1/24");
  EXPECT_THAT(settings_needing_restart(bridge, router), ElementsAre(HasSubstr("bridge to router")));
  EXPECT_THAT(settings_needing_restart(router, bridge), ElementsAre(HasSubstr("router to bridge")));
}

TEST(Defaults, ComeFromTheAddresses) {
  const Config config = valid(
      "[inside]\naddress = 10.0.0.1/24, fe80::1/64, fd00::1/64\n"
      "[outside]\naddress = 2001:db8::2/64, 192.0.2.2/24, 192.0.2.3/24\n[nat]");
  EXPECT_THAT(print_config(config), HasSubstr("networks = 10.0.0.0/24, fd00::/64\n"));
  EXPECT_THAT(print_config(config), HasSubstr("pool = 192.0.2.2\n"));
}

TEST(Log, SyslogIsAWordAndNotAPath) {
  EXPECT_EQ(valid(with_inside("[log]\nfile = Syslog")).log, (LogConfig{"", true}));
  EXPECT_FALSE(valid(with_inside("[log]\nfile = ./syslog")).log.syslog);
}

TEST(Examples, LoadForRunningWithNoWarning) {
  int count = 0;
  for (const auto& entry :
       std::filesystem::directory_iterator(CUCKOOWALL_SOURCE_DIR "/config/examples")) {
    if (entry.path().extension() != ".ini") continue;
    ++count;
    for (const Purpose purpose : {Purpose::check, Purpose::replay, Purpose::run}) {
      const Loaded loaded = load_config(entry.path(), purpose);
      EXPECT_THAT(loaded.errors, IsEmpty());
      EXPECT_THAT(loaded.warnings, IsEmpty());
    }
  }
  EXPECT_GE(count, 4);
}

TEST(Manual, HasEveryKeyUnderItsSection) {
  const std::string manual = source_file("docs/rules.md");
  for (const Section& section : all_sections()) {
    size_t heading = manual.find("\n### ");
    while (manual.substr(heading, manual.find('\n', heading + 1) - heading)
               .find("`[" + std::string(section.word)) == std::string::npos) {
      heading = manual.find("\n### ", heading + 1);
      ASSERT_NE(heading, std::string::npos) << section.word;
    }
    const std::string text = manual.substr(heading, manual.find("\n##", heading + 1) - heading);
    for (const Setting& setting : section.settings) {
      const size_t row = text.find("\n| `" + std::string(setting.key) + "` |");
      ASSERT_NE(row, std::string::npos) << setting.key;
      EXPECT_EQ(text.substr(row, text.find('\n', row + 1) - row).ends_with("(restart) |"),
                setting.has(Setting::needs_restart))
          << setting.key;
    }
  }
}

}  // namespace
}  // namespace cuckoowall
