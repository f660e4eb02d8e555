#include "app/daemon/sync/messages.h"

#include <gtest/gtest.h>

namespace cuckoowall::sync_format {
namespace {

using namespace std::chrono_literals;

std::vector<uint8_t> from_hex(std::string text) {
  std::erase(text, ' ');
  std::vector<uint8_t> bytes;
  for (size_t at = 0; at < text.size(); at += 2)
    bytes.push_back(std::stoi(text.substr(at, 2), nullptr, 16));
  return bytes;
}

std::vector<uint8_t> encoded(const Message& message) {
  std::vector<uint8_t> bytes;
  encode(bytes, message);
  return bytes;
}

Decoded outcome_of(ConstBytes bytes) {
  Message message;
  const size_t before = bytes.size();
  const Decoded outcome = decode(bytes, message);
  EXPECT_EQ(bytes.size(), outcome == Decoded::whole ? 0 : before);
  return outcome;
}

template <class Kind>
Kind round_trip(const Kind& sent) {
  const std::vector<uint8_t> bytes = encoded(sent);
  ConstBytes rest = bytes;
  Message message;
  EXPECT_EQ(decode(rest, message), Decoded::whole);
  return std::get<Kind>(message);
}

Endpoint at(std::string_view address, uint16_t port) {
  return {Address::parse(address).value_or(Address()), port};
}

FlowInfo udp_flow() {
  return {.tuple = {Protocol::udp, at("10.0.0.2", 5000), at("198.51.100.1", 53)},
          .external = at("203.0.113.1", 1024),
          .mapped = true,
          .answered = true,
          .standing = Standing::live,
          .time_left = 300s};
}

constexpr PublicPort kPort{Ipv4::of(0xcb007101), 1024, Protocol::tcp};

// Peers of every release rely on these bytes.
std::vector<std::pair<Message, std::string>> version_1() {
  const std::string flow = "00 1411 0000012c 00 0a0000021388 cb0071010400 c63364010035 05";
  return {
      {Welcome{true}, "01 0001 01"},
      {Settings{{{"nat", NodeSet::first(2), 0x0102030405060708}}},
       "02 000d 0102030405060708 03 03 6e6174"},
      {Heartbeat{258}, "03 0008 0000000000000102"},
      {Applied{258}, "04 0008 0000000000000102"},
      {CopyBegin{}, "05 0000"},
      {CopyEnd{}, "06 0000"},
      {CopyWanted{}, "07 0000"},
      {FlowUpdate{udp_flow(), 7, false}, "08 001f 00000007" + flow},
      {FlowUpdate{udp_flow(), 7, true}, "09 001f 00000007" + flow},
      {FlowEnd{udp_flow().tuple}, "0a 000e 00 11 0a0000021388 c63364010035"},
      {FlowEnd{{Protocol::icmp, at("2001:db8::2", 9), at("198.51.100.1", 0), Direction::inbound}},
       "0a 001a 05 01 20010db8000000000000000000000002 0009 c63364010000"},
      {FlowEnd{udp_flow().tuple, Ending::handed_over}, "0a 000e 20 11 0a0000021388 c63364010035"},
      {FlowEnd{udp_flow().tuple, Ending::killed}, "0a 000e 40 11 0a0000021388 c63364010035"},
      {PortInUse{kPort}, "0b 0007 cb007101 0400 06"},
      {PortQuestion{kPort}, "0c 0007 cb007101 0400 06"},
      {PortAnswer{true}, "0d 0001 01"},
      {BlockResting{kPort, 120s}, "0e 0009 cb007101 0400 06 0078"},
      {Goodbye{}, "0f 0000"},
  };
}

TEST(SyncMessages, AreWrittenAsVersion1Says) {
  for (const auto& [message, hex] : version_1()) EXPECT_EQ(encoded(message), from_hex(hex)) << hex;
}

TEST(SyncMessages, AreReadBackFromOneStream) {
  std::vector<uint8_t> stream;
  for (const auto& [message, hex] : version_1()) encode(stream, message);
  ConstBytes rest = stream;
  Message read;
  for (const auto& [message, hex] : version_1()) {
    ASSERT_EQ(decode(rest, read), Decoded::whole) << hex;
    EXPECT_EQ(encoded(read), from_hex(hex)) << hex;
  }
  EXPECT_TRUE(rest.empty());
}

TEST(SyncMessages, AreIncompleteUntilTheirLastByte) {
  for (const auto& [message, hex] : version_1()) {
    const std::vector<uint8_t> bytes = encoded(message);
    for (size_t size = 0; size < bytes.size(); ++size)
      EXPECT_EQ(outcome_of(ConstBytes(bytes).first(size)), Decoded::incomplete) << hex;
  }
}

TEST(SyncMessages, AreMalformedWithAByteTooFewOrTooMany) {
  for (const auto& [message, hex] : version_1()) {
    for (const int change : {-1, 1}) {
      std::vector<uint8_t> bytes = encoded(message);
      if (bytes[2] + change < 0) continue;
      bytes[2] += change;
      bytes.resize(bytes.size() + change);
      EXPECT_EQ(outcome_of(bytes), Decoded::malformed) << hex << change;
    }
  }
}

TEST(SyncMessages, AreMalformedWithAnImpossibleField) {
  const std::string ipv6 = "20010db8000000000000000000000002 0009";
  const std::vector<std::pair<std::string, std::string>> cases{
      {"type 0", "00 0000"},
      {"an unknown type that may not be passed over", "7f 0000"},
      {"a flag of 2", "01 0001 02"},
      {"a subject beyond the end", "02 000b 0102030405060708 03 02 6e"},
      {"a port of GRE", "0c 0007 cb007101 0400 2f"},
      {"an unknown realm", "0a 000e 18 11 0a0000021388 c63364010035"},
      {"an unknown ending", "0a 000e 60 11 0a0000021388 c63364010035"},
      {"IPv4 inside and IPv6 outside", "0a 001a 02 11 0a0000021388" + ipv6},
      {"NAT64 between inside interfaces", "0a 001a 09 11" + ipv6 + "c63364010035"},
      {"TCP without its state",
       "08 001f 00000007 00 1406 0000012c 00 0a0000021388 cb0071010400 c63364010035 05"},
      {"a block for a flow",
       "08 001b 00000007 01 00 0000000000000000 cb007101 0400 04ff 20 0a000002"},
  };
  for (const auto& [fault, hex] : cases)
    EXPECT_EQ(outcome_of(from_hex(hex)), Decoded::malformed) << fault;
}

TEST(SyncMessages, OfALaterReleaseArePassedOver) {
  const std::vector<uint8_t> stream = from_hex("80 0002 ffff  ff 0000  0f 0000");
  ConstBytes rest = stream;
  Message message;
  for (const bool is_known : {false, false, true}) {
    ASSERT_EQ(decode(rest, message), Decoded::whole);
    EXPECT_EQ(std::holds_alternative<Ignorable>(message), !is_known);
  }
}

TEST(SyncMessages, CarryATcpFlowWithItsOffsets) {
  FlowInfo flow = udp_flow();
  flow.tuple.protocol = Protocol::tcp;
  flow.tcp.windows.values[1].end = {12345};
  flow.splice = Splice{.cookie = 1, .sequence = 2};
  flow.ftp.emplace().shift = 5;
  const FlowUpdate read = round_trip(FlowUpdate{flow, UINT32_MAX, true});
  EXPECT_EQ(read.term, UINT32_MAX);
  EXPECT_TRUE(read.copied);
  EXPECT_EQ(read.flow.tuple, flow.tuple);
  EXPECT_EQ(read.flow.tcp.windows.values[1].end.value, 12345U);
  EXPECT_EQ(read.flow.splice.value_or(Splice()).sequence, 2U);
  EXPECT_EQ(read.flow.ftp.value_or(FtpState()).shift, 5U);
}

TEST(SyncMessages, CarryTheRealmOfAFlowThatEnds) {
  const Tuple tuple{Protocol::tcp, at("fd00::1", 1), at("fd00::2", 2), Direction::outbound,
                    Realm::internal};
  EXPECT_EQ(round_trip(FlowEnd{tuple}).tuple, tuple);
}

TEST(SyncMessages, CutWhatIsTooLongForThem) {
  EXPECT_EQ(round_trip(BlockResting{kPort, 100'000s}).time_left, 65'535s);
  const Settings read =
      round_trip(Settings{std::vector(1000, Fingerprint{std::string(300, 'a'), kAllNodes, 1})});
  EXPECT_EQ(read.fingerprints, std::vector(247, Fingerprint{std::string(255, 'a'), kAllNodes, 1}));
}

TEST(SyncMessages, TakeTheDocumentedBytesForATcpConnection) {
  FlowInfo flow = udp_flow();
  flow.tuple.protocol = Protocol::tcp;
  std::vector<uint8_t> bytes;
  for (const Message& message :
       std::vector<Message>{FlowUpdate{flow}, FlowUpdate{flow}, FlowEnd{flow.tuple},
                            PortQuestion{kPort}, PortAnswer{}})
    encode(bytes, message);
  EXPECT_EQ(bytes.size(), 187U);
}

}  // namespace
}  // namespace cuckoowall::sync_format
