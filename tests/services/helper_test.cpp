// The FTP and TFTP helpers in a whole box.

#include "tests/services/ftp_session.h"

namespace cuckoowall::test {
namespace {

// ---- FTP

// The port in an EPRT or a 229.
unsigned port_in(const std::string& line) {
  return std::stoi(line.substr(line.rfind('|', line.rfind('|') - 1) + 1));
}

const std::string kFtpServer = kRemote + ":21";
const std::string kFtpData = kRemote + ":20";
const std::string kOwnPort = "PORT 10,0,0,2,19,137\r\n";
const std::string kOwnData = "10.0.0.2:5001";
const std::string kOnlyControl =
    "outbound = drop\n" + rule("control", "outbound", "protocol = tcp\ndestination_port = 21\n");

class FtpHelper : public BoxTest {
 protected:
  void SetUp() override { start(gateway_rules() + kHelpers); }

  FtpSession dial(const std::string& client = kA, const std::string& server = kFtpServer) {
    return {box(), Side::inside, client, server};
  }
  std::string active(FtpSession& session, const std::string& command = kOwnPort) {
    const std::string told = session.command(box(), command);
    session.reply(box(), "200 OK\r\n");
    return endpoint_in(told);
  }
  std::string passive(FtpSession& session, const std::string& numbers) {
    session.command(box(), "PASV\r\n");
    return endpoint_in(session.reply(box(), "227 Passive (" + numbers + ")\r\n"));
  }
  unsigned extended(FtpSession& session) {
    session.command(box(), "EPSV\r\n");
    return port_in(session.reply(box(), "229 Passive (|||5001|)\r\n"));
  }
  bool transfers(Side side, const std::string& from, const std::string& to) {
    Connection data(side, from, to);
    return data.open(box()) && data.talk(box()) && data.close(box());
  }
};
ON_ONE_TO_FIVE_WORKERS(FtpHelper);

TEST_P(FtpHelper, OpensOneDoorForAnActiveClient) {
  start(gateway_rules("203.0.113.8/29") + kHelpers);
  for (unsigned i = 0; i < 6; ++i) {
    FtpSession session = dial(at(host(i), 5000));
    const std::string door = active(session, "PORT 10,0,1," + std::to_string(i) + ",19,137\r\n");
    EXPECT_EQ(address_of(door), address_of(session.last_command().source()));
    EXPECT_TRUE(meets(inbound(tcp(kStranger, door)), "unsolicited"));
    EXPECT_TRUE(meets(inbound(udp(kFtpData, door)), "unsolicited"));
    EXPECT_TRUE(goes(inbound(tcp(kFtpData, door).seq(1000)), kFtpData, at(host(i), 5001)));
    EXPECT_TRUE(transfers(Side::outside, kFtpData, door));
    EXPECT_TRUE(meets(inbound(tcp(at(kRemote, 2020), door)), "unsolicited"));
    session.command(box(), "QUIT\r\n");
  }
  EXPECT_EQ(box().counters().helper_pinholes, 6);
}

TEST_P(FtpHelper, FollowsManyTransfers) {
  FtpSession session = dial();
  for (unsigned i = 0; i < 40; ++i) {
    const std::string door = active(session, "PORT 10,0,0,2,20," + std::to_string(i) + "\r\n");
    ASSERT_TRUE(transfers(Side::outside, kFtpData, door));
  }
}

TEST_P(FtpHelper, DoesNothingUnlessItIsNamed) {
  start(gateway_rules() + "[firewall]\nhelpers = tftp\n");
  EXPECT_EQ(dial().command(box(), kOwnPort), kOwnPort);
  start(gateway_rules() + kHelpers);
  EXPECT_EQ(dial(kA, kServer).command(box(), kOwnPort), kOwnPort);
  // A stranger that calls from port 21 is no server.
  start(gateway_rules() + kHelpers + kWebForward);
  FtpSession reversed(box(), Side::outside, kFtpServer, kPublicWeb);
  EXPECT_EQ(reversed.reply(box(), "PORT 10,0,0,5,19,137\r\n"), "PORT 10,0,0,5,19,137\r\n");
}

TEST_P(FtpHelper, ClosesADoorThatIsNotUsed) {
  FtpSession session = dial();
  const std::string door = active(session);
  let_pass(box(), 33s);
  EXPECT_TRUE(meets(inbound(tcp(kFtpData, door)), "unsolicited"));
  EXPECT_EQ(box().usage().mappings, 1);
}

TEST_P(FtpHelper, LetsAPassiveClientPastTheDefaultPolicy) {
  start(gateway_rules() + kHelpers + kOnlyControl);
  FtpSession session = dial();
  const std::string door = passive(session, "198,51,100,1,19,137");
  EXPECT_TRUE(meets(outbound(tcp(kB, door)), "default_policy"));
  EXPECT_TRUE(meets(outbound(tcp(kOwnData, at(kRemote, 5002))), "default_policy"));
  EXPECT_TRUE(transfers(Side::inside, kOwnData, door));
  EXPECT_TRUE(meets(outbound(tcp("10.0.0.2:5002", door)), "default_policy"));
  EXPECT_TRUE(transfers(Side::outside, kFtpData, active(session, "PORT 10,0,0,2,20,0\r\n")));
}

TEST_P(FtpHelper, YieldsToARuleThatDrops) {
  start(gateway_rules() + kHelpers + tcp_rule("inbound", 5001, "drop") +
        tcp_rule("outbound", 5001, "drop"));
  FtpSession session = dial();
  EXPECT_TRUE(meets(inbound(tcp(kFtpData, active(session))), "rule"));
  EXPECT_TRUE(meets(outbound(tcp(kOwnData, passive(session, "198,51,100,1,19,137"))), "rule"));
}

TEST_P(FtpHelper, ServesAForwardedServer) {
  for (const std::string& address : {kPublic, std::string("203.0.113.21")}) {
    for (const char* proxy : {"", "syn_proxy = yes\n"}) {
      SCOPED_TRACE(address + ' ' + proxy);
      start(gateway_rules() + kHelpers + "outbound = drop\n" +
            forward_to("tcp", at(address, 21), "10.0.0.5:21") + proxy);
      FtpSession session(box(), Side::outside, kStranger, at(address, 21));
      const std::string door = passive(session, "10,0,0,5,20,0");
      EXPECT_EQ(address_of(door), address);
      EXPECT_TRUE(transfers(Side::outside, "198.51.100.99:4445", door));
      EXPECT_TRUE(transfers(Side::outside, "198.51.100.99:4446", at(address, extended(session))));

      // A client accepts a data connection only from the address that it dialled.
      Connection data(Side::inside, "10.0.0.5:20", active(session, "PORT 198,51,100,99,20,0\r\n"));
      EXPECT_TRUE(data.open(box()));
      EXPECT_EQ(address_of(data.client_as_seen()), address);
    }
  }
}

TEST_P(FtpHelper, ServesAForwardedServerThatAlsoUsesThePool) {
  start(gateway_rules() + kHelpers + forward_to("tcp", "203.0.113.21:2121", "10.0.0.5:21"));
  EXPECT_EQ(address_of(outbound(udp("10.0.0.5:123", kServer)).source()), kPublic);
  FtpSession session(box(), Side::outside, kStranger, "203.0.113.21:2121");
  EXPECT_TRUE(
      transfers(Side::outside, "198.51.100.99:4445", at("203.0.113.21", extended(session))));
  Connection data(Side::inside, "10.0.0.5:20", active(session, "PORT 198,51,100,99,20,0\r\n"));
  EXPECT_TRUE(data.open(box()));
  EXPECT_EQ(address_of(data.client_as_seen()), "203.0.113.21");
  EXPECT_EQ(address_of(outbound(udp("10.0.0.5:124", kServer)).source()), kPublic);
}

TEST_P(FtpHelper, ServesAStatic) {
  start(gateway_rules() + kHelpers + kMailStatic);
  FtpSession session = dial("10.0.0.25:5000");
  EXPECT_EQ(active(session, "PORT 10,0,0,25,19,137\r\n"), "203.0.113.30:5001");
  EXPECT_TRUE(transfers(Side::outside, kFtpData, "203.0.113.30:5001"));
}

TEST_P(FtpHelper, ServesAHairpin) {
  start(gateway_rules() + kHelpers + forward_to("tcp", at(kPublic, 21), "10.0.0.5:21"));
  FtpSession session = dial(kA, at(kPublic, 21));
  const std::string to_server = passive(session, "10,0,0,5,20,0");
  EXPECT_EQ(outbound(tcp("10.0.0.2:6000", to_server)).destination(), "10.0.0.5:5120");
  EXPECT_EQ(outbound(tcp("10.0.0.5:20", active(session))).destination(), kOwnData);
}

TEST_P(FtpHelper, WorksWithoutNat) {
  start(firewall_rules() + kHelpers + kOnlyControl);
  FtpSession session = dial();
  EXPECT_EQ(active(session), kOwnData);
  EXPECT_TRUE(transfers(Side::outside, kFtpData, kOwnData));
  for (unsigned i = 0; i < 6; ++i) {
    const std::string client = "fd00::" + std::to_string(i + 2);
    FtpSession over_ipv6 = dial('[' + client + "]:5000", "[2001:db8::1]:21");
    over_ipv6.command(box(), "EPRT |2|" + client + "|6000|\r\n");
    EXPECT_TRUE(transfers(Side::outside, "[2001:db8::1]:20", '[' + client + "]:6000"));
    EXPECT_TRUE(
        transfers(Side::inside, '[' + client + "]:6001", at("[2001:db8::1]", extended(over_ipv6))));
  }
}

TEST_P(FtpHelper, WorksThroughNat64) {
  start(gateway_rules() + kNat64 + kHelpers + kOnlyControl +
        forward_to("tcp", at(kPublic, 21), "[fd00::5]:21"));
  FtpSession client = dial(kA6, kRemote64 + ":21");
  const std::string told = client.command(box(), "EPRT |2|fd00::2|6000|\r\n");
  EXPECT_THAT(told, testing::StartsWith("EPRT |1|203.0.113.1|"));
  EXPECT_TRUE(goes(inbound(tcp(kFtpData, at(kPublic, port_in(told)))), kRemote64 + ":20",
                   "[fd00::2]:6000"));
  EXPECT_TRUE(transfers(Side::inside, "[fd00::2]:6001", at(kRemote64, extended(client))));

  FtpSession visitor(box(), Side::outside, kStranger, at(kPublic, 21));
  EXPECT_TRUE(transfers(Side::outside, "198.51.100.99:4445", at(kPublic, extended(visitor))));
}

TEST_P(FtpHelper, TranslatesAnErrorAboutAShiftedSegment) {
  FtpSession session = dial();
  active(session);
  const uint32_t own_number = session.next_of_client();
  session.command(box(), "LIST\r\n");
  const Result& error = inbound(icmp_error("198.51.100.200", session.last_command()));
  ASSERT_TRUE(meets(error, kForward));
  EXPECT_EQ(sequence_of(error.frame.quote()), own_number);
  EXPECT_TRUE(error.frame.checksums_are_right());
}

TEST_P(FtpHelper, TellsTheServerWhenAShiftedSegmentIsTooBig) {
  start(gateway_rules() + kHelpers, Traffic::live);
  FtpSession session = dial();
  session.command(box(), kOwnPort);
  const Frame& last = session.last_command();
  const Result& result = inbound(tcp(kFtpServer, last.source(), kAck)
                                     .seq(last.view().tcp().acknowledgement.value())
                                     .ack(sequence_of(last) + data_of(last).size())
                                     .data(1500)
                                     .dont_fragment());
  EXPECT_TRUE(meets(result, "too_big"));
  EXPECT_EQ(error_for(result), std::pair(3, 4));
}

// Such a capture has the inside host's own numbers both ways, and often no checksums yet.
TEST_P(FtpHelper, FollowsACaptureOfTheInside) {
  start(nat_rules() + kHelpers, Traffic::inside_capture);
  outbound(tcp(kA, kFtpServer).seq(1000));
  inbound(tcp(kFtpServer, kA, kSyn | kAck).seq(5000).ack(1001));
  const Frame command = carrying(tcp(kA, kFtpServer, kAck).seq(1001).ack(5001), kOwnPort);
  EXPECT_EQ(address_of(endpoint_in(data_of(outbound(command.flip(50)).frame))), kPublic);
  const Frame answer = tcp(kFtpServer, kA, kAck).seq(5001).ack(1001 + kOwnPort.size());
  EXPECT_EQ(inbound(answer).frame, answer);
  EXPECT_TRUE(goes(inbound(tcp(kFtpData, kOwnData)), kFtpData, kOwnData));
}

TEST_P(FtpHelper, FollowsAConnectionPickedUpMidstream) {
  start(gateway_rules() + kHelpers + "tcp_midstream = yes\n");
  const Frame first = carrying(tcp(kA, kFtpServer, kAck).seq(1000).ack(5000), "NOOP\r\n");
  ASSERT_TRUE(meets(outbound(first), kForward));
  const std::string door =
      endpoint_in(data_of(outbound(carrying(first.seq(1006), kOwnPort)).frame));
  EXPECT_TRUE(goes(inbound(tcp(kFtpData, door)), kFtpData, kOwnData));
}

TEST_P(FtpHelper, OpensNothingForARetransmissionOrAFragment) {
  FtpSession session = dial();
  const uint32_t first = session.next_of_client();
  const std::string door = active(session);
  ASSERT_TRUE(transfers(Side::outside, kFtpData, door));
  const Frame sent = session.last_command();
  const Frame own = tcp(kA, kFtpServer, kAck).ack(sent.view().tcp().acknowledgement.value());
  EXPECT_EQ(data_of(outbound(carrying(own.seq(first), kOwnPort)).frame), data_of(sent));
  const Frame next = carrying(own.seq(session.next_of_client()), "XX\r\n" + kOwnPort);
  for (const Frame& part : next.fragments(24)) EXPECT_TRUE(meets(outbound(part), kForward));
  EXPECT_EQ(box().counters().helper_pinholes, 1);
}

TEST_P(FtpHelper, StaysWithinTheHostsLimit) {
  start(gateway_rules() + "max_ports_per_host = 2\n" + kHelpers);
  FtpSession session = dial();
  active(session);
  EXPECT_EQ(session.try_command(box(), "PORT 10,0,0,2,20,0\r\n").verdict, Verdict::drop);
  EXPECT_EQ(box().usage().mappings, 2);
}

TEST_P(FtpHelper, GoesOnAfterAReloadAndARestart) {
  const std::string rules = gateway_rules() + kHelpers + kOnlyControl;
  start(rules);
  FtpSession session = dial();
  Connection running(Side::outside, kFtpData, active(session));
  ASSERT_TRUE(running.open(box()));
  Connection fetching(Side::inside, "10.0.0.2:7000", passive(session, "198,51,100,1,20,0"));
  ASSERT_TRUE(fetching.open(box()));
  const std::string inward = active(session, "PORT 10,0,0,2,20,1\r\n");
  const std::string outward = passive(session, "198,51,100,1,20,2");
  reload_and_recheck(box(), rules);
  restart(rules);
  EXPECT_TRUE(running.talk(box()) && fetching.talk(box()));
  EXPECT_TRUE(transfers(Side::outside, kFtpData, inward));
  EXPECT_TRUE(transfers(Side::inside, "10.0.0.2:7001", outward));
  EXPECT_TRUE(transfers(Side::outside, kFtpData, active(session, "PORT 10,0,0,2,20,3\r\n")));
}

TEST_P(FtpHelper, KeepsItsOffsetsButOpensNothingOnceItIsTurnedOff) {
  FtpSession session = dial();
  const std::string door = active(session);
  reload_and_recheck(box(), gateway_rules());
  EXPECT_TRUE(meets(inbound(tcp(kFtpData, door)), "unsolicited"));
  EXPECT_EQ(session.command(box(), kOwnPort), kOwnPort);
  session.reply(box(), "500 No\r\n");
}

// ---- TFTP

using TftpHelper = BoxTest;
ON_ONE_TO_FIVE_WORKERS(TftpHelper);

Frame read_request(const std::string& client, const std::string& server) {
  return carrying(udp(client, server), tftp_request());
}

TEST_P(TftpHelper, AdmitsTheServersAnswerFromANewPort) {
  start(gateway_rules() + kHelpers);
  for (unsigned i = 0; i < 6; ++i) {
    const std::string client = at(host(i), 5000);
    const std::string transfer = at(kRemote, 3000);
    const std::string external = outbound(read_request(client, at(kRemote, 69))).source();
    EXPECT_TRUE(meets(inbound(udp(kStranger, external)), "unsolicited"));
    EXPECT_TRUE(goes(inbound(udp(transfer, external)), transfer, client));
    EXPECT_TRUE(goes(outbound(udp(client, transfer)), external, transfer));
    EXPECT_TRUE(meets(inbound(udp(at(kRemote, 3001), external)), "unsolicited"));

    // A boot loader asks for its next file from the same port.
    outbound(read_request(client, at(kRemote, 69)));
    EXPECT_TRUE(meets(inbound(udp(at(kRemote, 3002), external)), kForward));
  }
}

TEST_P(TftpHelper, OpensNothingForOtherDatagramsOrPastARule) {
  const auto answer_to = [&](const Frame& request) {
    return inbound(udp(at(kRemote, 3000), outbound(request).source())).fate();
  };
  start(gateway_rules() + kHelpers + rule("no", "inbound", "destination = 10.0.0.3\n", "drop"));
  EXPECT_EQ(answer_to(udp(kA, at(kRemote, 69)).data(20)), "unsolicited");
  EXPECT_EQ(answer_to(read_request(kA, at(kRemote, 70))), "unsolicited");
  EXPECT_EQ(answer_to(read_request(kB, at(kRemote, 69))), "rule");
  start(gateway_rules() + "[firewall]\nhelpers = ftp\n");
  EXPECT_EQ(answer_to(read_request(kA, at(kRemote, 69))), "unsolicited");
}

TEST_P(TftpHelper, LetsAForwardedServerAnswerFromTheAddressThatWasAsked) {
  for (const std::string& address : {kPublic, std::string("203.0.113.69")}) {
    start(gateway_rules() + kHelpers + "outbound = drop\n" +
          forward_to("udp", at(address, 69), "10.0.0.5:69"));
    ASSERT_TRUE(meets(inbound(read_request(kStranger, at(address, 69))), kForward));
    EXPECT_TRUE(meets(outbound(udp("10.0.0.5:3000", kServer)), "default_policy"));
    const Result& data = outbound(udp("10.0.0.5:3000", kStranger));
    ASSERT_TRUE(meets(data, kForward));
    EXPECT_EQ(address_of(data.source()), address);
    EXPECT_TRUE(goes(inbound(udp(kStranger, data.source())), kStranger, "10.0.0.5:3000"));
    EXPECT_TRUE(meets(outbound(udp("10.0.0.5:3001", kStranger)), "default_policy"));
  }
}

TEST_P(TftpHelper, FollowsACaptureOfTheInside) {
  start(nat_rules() + kHelpers, Traffic::inside_capture);
  outbound(read_request(kA, at(kRemote, 69)));
  EXPECT_TRUE(goes(inbound(udp(at(kRemote, 3000), kA)), at(kRemote, 3000), kA));
}

TEST_P(TftpHelper, WorksForIpv6AndThroughNat64) {
  start(gateway_rules() + kNat64 + kHelpers);
  for (unsigned i = 0; i < 6; ++i) {
    const std::string client = "[fd00::" + std::to_string(i + 2) + "]:5000";
    outbound(read_request(client, "[2001:db8::1]:69"));
    EXPECT_TRUE(meets(inbound(udp("[2001:db8::9]:3000", client)), "unsolicited"));
    EXPECT_TRUE(meets(inbound(udp("[2001:db8::1]:3000", client)), kForward));
    const std::string external = outbound(read_request(client, kRemote64 + ":69")).source();
    EXPECT_TRUE(goes(inbound(udp(at(kRemote, 3000), external)), kRemote64 + ":3000", client));
  }
}

}  // namespace
}  // namespace cuckoowall::test
