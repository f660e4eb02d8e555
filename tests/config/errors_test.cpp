#include "tests/config/loading.h"

namespace cuckoowall {
namespace {

// The text starts on line 3.
std::string nat_with(std::string_view text) {
  return with_inside("[nat]\npool = 192.0.2.1\n" + std::string(text));
}

std::string forward(const std::string& name, const std::string& protocol,
                    const std::string& external, const std::string& internal) {
  return "[forward " + name + "]\nprotocol = " + protocol + "\nexternal = " + external +
         "\ninternal = " + internal + '\n';
}

std::string one_to_one(const std::string& name, const std::string& external,
                       const std::string& internal) {
  return "[static " + name + "]\nexternal = " + external + "\ninternal = " + internal + '\n';
}

// The inside's extra keys are on line 4, and the outside's on line 7.
std::string sides_with(const std::string& inside, const std::string& outside) {
  return "[inside]\ndevice = tap:a\nnetworks = 10.0.0.0/8\n" + inside +
         "\n[outside]\ndevice = tap:b\n" + outside;
}

TEST(Errors, AllComeAtOnceInFileOrder) {
  const Loaded loaded =
      load_text(rule_with("source = @nobody\ndestination = 1.2.3, 1.2.3.4/8\nlg = 1"));
  EXPECT_THAT(loaded.errors,
              ElementsAre(HasSubstr(":4: there is no set"), HasSubstr(":5: destination: '1.2.3'"),
                          HasSubstr(":5: destination: '1.2.3.4/8'"), HasSubstr(":6: unknown key")));
}

TEST(Errors, AMisspellingGivesOneErrorWithItsFix) {
  expect_errors({
      {rule_with("protocol = tcp\ndestinaton_port = 22"), 5, "did you mean destination_port?"},
      {rule_with("protocol = tcp\ndport = 22"), 5, "did you mean destination_port?"},
      {rule_with("proto = tcp\ndestination_port = 22"), 4, "did you mean protocol?"},
      {rule_with("protocol = tpc\ndestination_port = 22"), 4, "did you mean tcp?"},
      {rule_with("protocol = icmp\nicmp_type = ping"), 5, "did you mean echo-request?"},
      {rule_with("tcp_mss = 1400"), 4, "it belongs in [firewall]"},
      {rule_with("source = @gests\n[set guests]"), 4, "did you mean @guests?"},
      {rule_with("source = guests\n[set guests]"), 4, "write @NAME"},
      {with_inside("[rule r]\ndirection = inbound\nactoin = drop"), 3, "did you mean action?"},
      {with_inside("[firewall]\ninbound = deny"), 2, "did you mean drop?"},
      {with_inside("[nat]\npol = 192.0.2.1"), 2, "did you mean pool?"},
      {with_inside("[dhcp]\nrange = 1\nlease = 2"), 1, "unknown section 'dhcp'"},
      {"[insde]\nnetworks = 10.0.0.0/8", 1, "did you mean inside?"},
      {"[inside]\nnetwork = 10.0.0.0/8", 2, "did you mean networks?"},
      {with_inside("[outside]\nnetworks = 10.0.0.0/8"), 2, "it belongs in [inside]"},
  });
}

TEST(Errors, DuplicatesAndOmissions) {
  expect_errors({
      {"", 1, "the inside networks are missing"},
      {rule_with("source = 10.0.0.1\nSOURCE = any"), 5, "already set on line 4"},
      {with_inside("[set a]\n[set A]"), 2, "already on line 1"},
      {with_inside("[log]\n[log]"), 2, "merge the two"},
      {with_inside("[rule r]\naction = drop"), 1, "[rule r] needs 'direction = ...'"},
      {with_inside("[rule r]\ndirection = inbound"), 1, "[rule r] needs 'action = ...'"},
      {with_inside("[set]"), 1, "needs a name"},
      {with_inside("[set a b]"), 1, "could not be used in a list"},
      {with_inside("[set " + std::string(64, 'a') + ']'), 1, "limit of 63 bytes"},
      {with_inside("[log main]"), 1, "takes none"},
  });
}

TEST(Errors, ANameThatASpreadsheetWouldRun) {
  for (const std::string name : {"=1+1", "+1", "-1", "@a", "\"=1\"", "\"\t=1\""}) {
    expect_errors({{with_inside("[rule " + name + "]\ndirection = outbound\naction = drop"), 1,
                    "must start with a letter or digit"}});
  }
}

TEST(Errors, PortsAndTypesNeedTheirProtocol) {
  expect_errors({
      {rule_with("destination_port = 22"), 4, "needs a protocol"},
      {rule_with("protocol = any\nsource_port = 22"), 5, "needs a protocol"},
      {rule_with("protocol = tcp, gre\ndestination_port = 22"), 5, "only with protocol tcp or udp"},
      {rule_with("icmp_type = 8"), 4, "add protocol = icmp"},
      {rule_with("protocol = icmp, udp\nicmp_type = 8"), 5, "only with protocol icmp"},
      {rule_with("protocol = 262"), 4, "0 to 255"},
  });
}

TEST(Errors, ValuesOutOfRange) {
  expect_errors({
      {with_inside("[system]\nworkers = 0"), 2, "1 to 64"},
      {with_inside("[system]\nmax_flows = 1025M"), 2, "limit of 1G"},
      {with_inside("[system]\ncores = 1-3, 2"), 2, "core 2 a second time"},
      {with_inside("[outside]\nvlan = 4095"), 2, "1 to 4094"},
      {with_inside("[metrics]\nlisten = 127.0.0.1:0"), 2, "1 to 65535"},
      {"[inside]\naddress = 10.0.0.1", 2, "needs a prefix length"},
      {"[inside]\naddress = 10.0.0.0/24", 2, "such as 10.0.0.1/24"},
      {with_inside("[outside]\ngateway = 192.0.2.1, 192.0.2.2"), 2, "one for each IP version"},
  });
}

TEST(Errors, InThePool) {
  expect_errors({
      {with_inside("[nat]"), 1, "no public address"},
      {with_inside("[nat]\npool = 10.1.0.0/24"), 2, "10.1.0.0 is in the inside networks"},
      {with_inside("[nat]\npool = 2001:db8::1"), 2, "IPv4 only"},
      {with_inside("[nat]\npool = 224.0.0.1"), 2, "not routable"},
      {with_inside("[nat]\npool = 0.0.0.0/0"), 2, "limit of 65536"},
      {with_inside("[nat]\npool = 198.18.0.0/16, 192.0.2.1"), 2, "limit of 65536"},
      {nat_with("[outside]\ngateway = 192.0.2.1"), 2, "the outside gateway's"},
      {nat_with("ports = 0-9"), 3, "port 0"},
  });
}

TEST(Errors, InForwards) {
  const std::string first = forward("a", "tcp, udp", "192.0.2.1:80-89", "10.0.0.1:80-89");
  expect_errors({
      {with_inside(first), 1, "add a [nat] section"},
      {nat_with(forward("a", "tcp", "192.0.2.1", "10.0.0.1:80")), 5, "needs an address and a port"},
      {nat_with(forward("a", "tcp", "192.0.2.1:80", "10.0.0.1")), 6, "needs an address and a port"},
      {nat_with(forward("a", "gre", "192.0.2.1:80", "10.0.0.1:80")), 4, "use tcp or udp"},
      {nat_with(forward("a", "tcp", "192.0.2.1:80-81", "10.0.0.1:80")), 6, "one length"},
      {nat_with(forward("a", "tcp", "10.0.0.1:80", "192.0.2.1:80")), 5, "swap them"},
      {nat_with(forward("a", "tcp", "192.0.2.1:80", "11.0.0.1:80")), 6, "not in [inside] networks"},
      {nat_with(first + forward("b", "udp", "192.0.2.1:89", "10.0.0.2:1")), 9, "udp port 89"},
      {nat_with(first + forward("b", "tcp, udp", "192.0.2.1:1-99", "10.0.0.2:1-99")), 9,
       "overlaps [forward a] on line 3"},
  });
}

TEST(Errors, NoneForForwardsThatOnlyComeClose) {
  const Config config = valid(nat_with(forward("a", "tcp", "192.0.2.1:80-89", "10.0.0.1:80-89") +
                                       forward("b", "udp", "192.0.2.1:80", "10.0.0.2:80") +
                                       forward("c", "tcp", "192.0.2.1:90", "10.0.0.1:80") +
                                       forward("d", "tcp", "192.0.2.2:80", "10.0.0.2:80") +
                                       one_to_one("s", "192.0.2.2", "10.0.0.3")));
  EXPECT_EQ(config.forwards.size(), 4U);
}

TEST(Errors, InStatics) {
  const std::string first = one_to_one("a", "192.0.2.2", "10.0.0.2");
  expect_errors({
      {with_inside(first), 1, "add a [nat] section"},
      {nat_with(one_to_one("a", "192.0.2.1", "10.0.0.2")), 4, "in the NAT's pool"},
      {nat_with(one_to_one("a", "10.0.0.3", "10.0.0.2")), 4, "in the inside networks"},
      {nat_with(first + one_to_one("b", "192.0.2.2", "10.0.0.3")), 7, "belongs to [static a]"},
      {nat_with(first + one_to_one("b", "192.0.2.3", "10.0.0.2")), 8, "belongs to [static a]"},
  });
}

TEST(Limits, ThatCannotBeReachedAreAWarning) {
  const std::string small = "\n[system]\nworkers = 3\nmax_flows = 1000";
  expect_warnings({
      {with_inside("[firewall]\nmax_flows_per_host = 335" + small), 2, "of max_flows is 334 flows"},
      {with_inside("[firewall]\nmax_flows_per_host = 256K"), 2, "of max_flows_v6 is 128K flows"},
      {nat_with("max_ports_per_host = 64K"), 3, "more than the 64512 ports of a public address"},
      {nat_with("max_ports_per_host = 101\nports = 2000-2099"), 3, "more than the 100 ports"},
      {nat_with("max_ports_per_host = 65\n[firewall]\nmax_flows_per_host = 64"), 3,
       "max_flows_per_host is 64"},
      {nat_with("max_ports_per_host = 335" + small), 3, "of max_flows is 334 flows"},
      {with_inside("[firewall]\ntcp_mss = 1461"), 2, "at most 1460 bytes"},
      {with_inside("[firewall]\ntcp_mss = 1492"), 2, "give the path's MTU as tcp_mtu"},
      {with_inside("[firewall]\ntcp_mtu = 1501"), 2, "tcp_mtu has no effect: no side has an mtu"},
      {with_inside("[firewall]\ntcp_mtu = 1492\ntcp_mss = 1453"), 3, "tcp_mtu = 1492 clamps lower"},
      {with_inside("[firewall]\ntcp_mtu = 1492\ntcp_mss = 1431"), 2, "tcp_mss = 1431 clamps lower"},
  });
}

TEST(Limits, ThatCanJustBeReachedAreNoWarning) {
  expect_no_messages(
      nat_with("max_ports_per_host = 334\nports = 2000-2333\n[system]\nworkers = 3\n"
               "max_flows = 1000\n[firewall]\nmax_flows_per_host = 334\ntcp_mss = 1460"));
  expect_no_messages("[inside]\nnetworks = 10.0.0.0/8\n[firewall]\nmax_flows_per_host = 256K");
  expect_no_messages(with_inside("[firewall]\ntcp_mtu = 1500"));
  expect_no_messages(with_inside("[firewall]\ntcp_mtu = 1492\ntcp_mss = 1440"));
}

TEST(Limits, WorkersMayOutnumberPorts) {
  expect_no_messages(nat_with("ports = 2000-2001\n[system]\nworkers = 3"));
}

TEST(Purposes, WhatOnlyMattersLiveStopsRunAndWarnsCheck) {
  const std::string inside = "address = 10.0.0.1/24";
  const std::string outside = "address = 192.0.2.2/24";
  const std::initializer_list<Mistake> mistakes = {
      {sides_with(inside, ""), 4, "only [inside] has an address"},
      {sides_with(inside, "address = 10.0.0.2/30"), 7, "overlaps the inside's"},
      {sides_with(inside, outside + "\ngateway = 192.0.3.1"), 8, "in no subnet"},
      {sides_with(inside, outside + "\ngateway = fe80::1"), 8, "in no subnet"},
      {sides_with(inside, outside + "\ngateway = 192.0.2.2"), 8, "the box's own address"},
      {sides_with(inside, "address = 2001:db8::2/64\nmtu = 1279"), 8, "1280 or more"},
      {sides_with("", "[log]\nfile = ./rules.ini"), 8, "also a rule or set file"},
      {sides_with("", "[log]\nfile = x\n[system]\nstate_file = x"), 8, "also the state file"},
      {sides_with("", "[system]\ncontrol_socket = /" + std::string(107, 'x')), 8, "107 bytes"},
      {"[inside]\nnetworks = 10.0.0.0/8\ndevice = tap:a\n[outside]\ndevice = tap:a", 5,
       "same device"},
  };
  expect_errors(mistakes, Purpose::run);
  expect_warnings(mistakes);
  for (const Mistake& mistake : mistakes) expect_no_messages(mistake.text, Purpose::replay);
}

TEST(Purposes, RouterKeysNeverPassSilentlyOnABridge) {
  for (const char* key : {"vlan = 5", "gateway = 10.0.0.1"}) {
    const Mistake mistake{sides_with(key, ""), 4, "means nothing to a bridge"};
    expect_errors({mistake}, Purpose::run);
    expect_warnings({mistake});
    expect_only(load_text(mistake.text, {}, Purpose::replay).warnings, mistake);
  }
}

TEST(Purposes, OnlyRunNeedsDevices) {
  const std::string text = with_inside("[outside]\ndevice = tap:b");
  expect_errors({{text, 3, "[inside] needs a device"}}, Purpose::run);
  expect_no_messages(text);
}

TEST(Purposes, CoresThatDoNotMatchTheWorkersAreAWarning) {
  expect_warnings({{with_inside("[system]\nworkers = 2\ncores = 1"), 3, "share a CPU"}});
}

}  // namespace
}  // namespace cuckoowall
